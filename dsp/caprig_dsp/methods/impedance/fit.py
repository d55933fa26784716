"""The pore model fitted to a spectrum, with its residual split into noise and misfit."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from caprig_dsp.kernels.pore_fit import PoreFit, fit_pore_model
from caprig_dsp.methods.impedance.inputs import Complex, Real, Spectrum, SpectrumOptions, parts

POOR_FIT = 0.05
#: No point is trusted beyond this fraction of its modulus, so that quiet points keep equal weights.
_LEAST_ERROR = 3e-4


def student(freedom: float) -> float:
    """Return the factor on a scatter from so few degrees of freedom with which 2u covers 95.45 % again."""
    return float(stdtrit(freedom, 0.97725)) / 2


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fit to a spectrum whose frequencies rise."""

    model: PoreFit
    spectrum: Spectrum
    #: What each point's residual was divided by.
    scale: Real
    #: The gradient of each parameter, [parameter, point], as in an `Estimate`.
    gradients: Complex
    #: Scaled residuals, real parts first, and the directions among them that the parameters absorb.
    residuals: Real
    absorbed: Real

    @cached_property
    def residual(self) -> float:
        return self.model.residual

    @cached_property
    def rivals(self) -> dict[str, float]:
        """Return the uncertainty of each parameter that another, equally good fit puts elsewhere."""
        # The search is slow. Rivals come of an arc that trades places with the pores, or of stopping near the knee.
        searched = (
            "arc_resistance" in self.model.values or np.angle(self.spectrum.impedance[0]) > -math.pi / 3
        )
        return {name: self.model.uncertainties[name] for name in self.model.ambiguous} if searched else {}

    @cached_property
    def measured_misfit(self) -> Real | None:
        """Return `misfit` for the spectrum's own noise, if it has one."""
        return None if self.spectrum.noise is None else self.misfit(self.spectrum.noise)

    @property
    def freedom(self) -> int:
        return len(self.residuals) - len(self.gradients)

    @property
    def scatter(self) -> float:
        """Return the noise of either part, in units of `scale`, if noise were all of the residual."""
        return math.sqrt(self.residuals @ self.residuals / self.freedom)

    def misfit(self, noise: Real) -> Real:
        """Return the error of either part of each point that the model makes, beyond what `noise` explains."""
        spectrum, residuals = self.spectrum, self.residuals
        leverage = (self.absorbed**2).sum(axis=1).reshape(2, -1).sum(axis=0)
        left = np.maximum(2 - leverage, 1e-12) / self.scale**2
        expected = left @ noise**2
        for modes in spectrum.shared.values():
            scaled = parts(modes / self.scale[:, None])
            expected += np.sum((scaled - self.absorbed @ (self.absorbed.T @ scaled)) ** 2)
        # Only what lies two standard deviations above the noise's own chi-square counts.
        excess = residuals @ residuals - expected * (1 + 2 * math.sqrt(2 / self.freedom))
        if excess <= 0:
            return np.zeros_like(noise)
        # A misfit runs smoothly from point to point, so a denser spectrum does not average it away.
        rows = residuals.reshape(2, -1)
        lag = max(0.0, float(np.sum(rows[:, 1:] * rows[:, :-1]) / (residuals @ residuals)))
        alike = min((1 + lag) / (1 - lag), len(noise))
        modulus = np.abs(spectrum.impedance)
        return modulus * math.sqrt(alike * excess / (left @ modulus**2))


def _fit(spectrum: Spectrum, options: SpectrumOptions, errors: Real | None = None) -> Fitted:
    weights, scale = (options.weights, weighting(spectrum, options)) if errors is None else (errors, errors)
    model = fit_pore_model(spectrum.frequency, spectrum.impedance, weights=weights, arc=options.arc)
    jacobian = parts(model.jacobian(spectrum.frequency) / scale[:, None])
    residuals = parts((spectrum.impedance - model.impedance(spectrum.frequency)) / scale)
    if model.values["pore_resistance"] < 0.1 * model.values["series_resistance"]:
        scatter = math.sqrt(residuals @ residuals / (len(residuals) - len(model.values)))
        _widen_pore_slope(jacobian, model, spectrum.frequency, scale, scatter)
    inverse, absorbed = _inverted(jacobian)
    gradients = np.asarray((inverse[:, : len(scale)] - 1j * inverse[:, len(scale) :]) / scale, np.complex128)
    return Fitted(model, spectrum, scale, gradients, residuals, absorbed)


def _inverted(jacobian: Real) -> tuple[Real, Real]:
    """Return the parameters' answer to each residual, and the directions that they absorb."""
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-60)
    absorbed, strengths, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    # A direction that the data does not determine gets a huge gradient, not a pseudo-inverse's zero.
    return (directions.T / np.maximum(strengths, 1e-14) / norms[:, None]) @ absorbed.T, absorbed


def _widen_pore_slope(jacobian: Real, model: PoreFit, frequency: Real, scale: Real, scatter: float) -> None:
    """Where Re is lost in its own u, take its slope over that u.

    To first order, pores of no resistance act as Rs does, which would leave both undetermined.
    """
    values = model.values
    admittance = values["cpe_coefficient"] * (2j * np.pi * frequency) ** values["cpe_exponent"]

    def pores(resistance: float) -> Complex:
        root = np.sqrt(resistance * admittance)
        return np.asarray(root / np.tanh(root) / admittance)

    def u() -> float:
        return scatter * float(np.linalg.norm(_inverted(jacobian)[0][2]))

    start, step = max(values["pore_resistance"], 1e-30), 0.01 * values["series_resistance"]
    if u() > start / 4:
        for _ in range(5):
            low = max(start - 2 * step, 1e-30)
            high = max(start, low + step)
            jacobian[:, 2] = parts((pores(high) - pores(low)) / (high - low) / scale)
            step = min(math.sqrt(step * max(u(), 1e-6 * start)), values["series_resistance"])


def weighting(spectrum: Spectrum, options: SpectrumOptions) -> Real:
    """Return what each point's residual is divided by, where nothing is known of its noise."""
    modulus: Real = np.abs(spectrum.impedance)
    return np.ones_like(modulus) if options.weights == "unit" else modulus


def fit_spectrum(spectrum: Spectrum, options: SpectrumOptions) -> Fitted:
    """Fit the model. With modulus weights, a point known to be less certain than the model counts for less."""
    if (u := spectrum.u) is None or options.weights == "unit":
        return _fit(spectrum, options)
    least = _LEAST_ERROR * np.abs(spectrum.impedance)
    fitted = _fit(spectrum, options, np.hypot(u, least))
    if (misfit := fitted.measured_misfit) is not None and misfit[0] > least[0]:
        return _fit(spectrum, options, np.hypot(u, misfit))
    return fitted
