"""Fit Z = jwL + Rs + sqrt(Re / Y) coth(sqrt(Re Y)), Y = Q (jw)^d, to an impedance spectrum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from caprig_bus.errors import CaprigError
from caprig_dsp.kernels.inputs import Complexes, Floats, numbers
from caprig_dsp.kernels.pore_loops import scale
from caprig_dsp.kernels.pore_search import BOUNDS, Minimum, best_minimum, linearise, rival_shifts

NAMES = (
    *("inductance", "series_resistance", "pore_resistance", "cpe_coefficient", "cpe_exponent"),
    *("arc_resistance", "arc_cpe_coefficient", "arc_cpe_exponent"),
)
_LEAST, _MOST = 1e-15, 1e15  # hertz or ohms: beyond any instrument, yet no square overflows
_SIGMAS = 3.5  # the standard deviations at which a rival fit counts as ruled out


@dataclass(frozen=True, eq=False)
class PoreFit:
    """The fitted pore model. `values` are in SI units, and matrices follow their order."""

    values: Mapping[str, float]
    _minimum: Minimum = field(repr=False)
    _spectrum: Floats = field(repr=False)
    _hertz: float = field(repr=False)  # the units of the scaled spectrum
    _ohms: float = field(repr=False)
    _given_variance: float | None = field(repr=False)  # of a weighted residual, if uncertainties were given

    @property
    def converged(self) -> bool:
        return self._minimum.converged

    @property
    def residual(self) -> float:
        """The root mean square of |Zfit - Z| / |Z|, whatever the weights."""
        _, _, real, imag, weight = self._spectrum
        misses = np.abs(self._minimum.linearisation[-1]) / weight
        return math.sqrt(np.mean((misses / np.hypot(real, imag)) ** 2))

    @property
    def reduced_chi_square(self) -> float | None:
        """About 1 if the given uncertainties explain the misfit; None if none were given."""
        return None if self._given_variance is None else self._scatter / self._given_variance

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The parameters that the data pushes to a limit."""
        places = zip(NAMES, self._minimum.parameters, *BOUNDS, strict=False)
        return tuple(name for name, value, low, high in places if not low < value < high)

    @property
    def ambiguous(self) -> tuple[str, ...]:
        """The parameters that are quite different in another fit, which the data cannot rule out."""
        local = math.sqrt(self._scatter) * np.linalg.norm(self._to_si @ self._spread, axis=1)
        shifted = np.linalg.norm(self._to_si @ self._to_rivals, axis=1) > local
        return tuple(name for name, differs in zip(self.values, shifted, strict=True) if differs)

    @cached_property
    def covariance(self) -> Floats:
        """The covariance if the model is right, widened to reach any rival fit."""
        spread = self._spread * math.sqrt(self._given_variance or self._scatter)
        root = self._to_si @ np.column_stack([spread, self._to_rivals])
        return np.asarray(root @ root.T)

    @property
    def uncertainties(self) -> Mapping[str, float]:
        """The standard uncertainty of each value."""
        return dict(zip(self.values, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def impedance(self, frequency: ArrayLike) -> Complexes:
        """Evaluate the model."""
        return np.reshape(self._linearise(frequency)[-1:], np.shape(frequency))

    def jacobian(self, frequency: ArrayLike) -> Complexes:
        """Return the model's derivative by each value, as [point, parameter]."""
        return np.linalg.solve(self._to_si.T, self._linearise(frequency)[:-1]).astype(np.complex128).T

    @property
    def _scatter(self) -> float:
        return self._minimum.cost / (2 * int(self._spectrum.shape[1]) - len(self.values))

    @cached_property
    def _spread(self) -> Floats:
        """A square root of the scaled parameters' covariance, for residuals of unit variance."""
        rows = self._minimum.linearisation[:-1].view(np.float64)
        norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-30)
        directions, strengths, _ = np.linalg.svd(rows / norms[:, None], full_matrices=False)
        # A direction that the data does not determine gets a huge variance, not a pseudo-inverse's zero.
        return np.asarray(directions / np.maximum(strengths, 1e-15) / norms[:, None])

    @cached_property
    def _to_rivals(self) -> Floats:
        """Half the way to each fit that is nearly as good, though `_spread` rules it out, as columns."""
        reach = _SIGMAS * math.sqrt(self._scatter) * np.linalg.norm(self._spread, axis=1)
        return rival_shifts(self._spectrum, self._minimum, _SIGMAS**2 * self._scatter, reach).T / 2

    @property
    def _to_si(self) -> Floats:
        """The derivative of each value by each scaled parameter."""
        values, log_unit = list(self.values.values()), math.log(2 * math.pi * self._hertz)
        diagonal = [self._ohms / math.exp(log_unit), self._ohms, values[2], values[3], 1, 0, 0, 1]
        matrix = np.diag(diagonal[: len(values)])
        matrix[3, 4] = -values[3] * log_unit
        if len(values) > 5:
            matrix[5, 5] = values[5]
            matrix[6, 5:] = values[6] * np.array([-1, values[7], self._minimum.parameters[6] - log_unit])
        return matrix

    def _linearise(self, frequency: ArrayLike) -> Complexes:
        hertz = numbers("frequency", frequency).ravel().astype(np.float64)
        _require_in_range("frequency", hertz, "Hz")
        spectrum = np.zeros((5, len(hertz)))
        spectrum[0], spectrum[1], spectrum[4] = hertz / self._hertz, np.log(hertz / self._hertz), self._ohms
        return linearise(spectrum, self._minimum.parameters.tolist())


def fit_pore_model(
    frequency: ArrayLike,
    impedance: ArrayLike,
    *,
    weights: Literal["modulus", "unit"] | ArrayLike = "modulus",
    arc: bool = False,
) -> PoreFit:
    """Fit a spectrum in any order, with no starting values. A capacitive imaginary part is negative.

    `weights` may be each point's standard uncertainty in ohms, that of its real and of its imaginary part.
    `arc` adds a resistance in parallel with a constant-phase element, in series with the rest.
    """
    hertz, ohms = numbers("frequency", frequency), numbers("impedance", impedance, "iufc")
    if hertz.ndim != 1 or hertz.shape != ohms.shape:
        raise CaprigError(
            f"frequency has shape {hertz.shape} and impedance {ohms.shape}: give two lists of the same length."
        )
    order = hertz.argsort()
    hertz, ohms = hertz[order].astype(np.float64, copy=False), ohms[order].astype(np.complex128, copy=False)
    modulus = np.abs(ohms)
    if not (len(hertz) and hertz.item(0) >= _LEAST and hertz.item(-1) <= _MOST):  # A NaN sorts last.
        _require_in_range("frequency", hertz, "Hz")
    _require_in_range("modulus of the impedance", modulus, "ohm")
    needed = 5 if arc else 3
    if len(set(hertz[:needed].tolist())) < needed and (distinct := len(set(hertz.tolist()))) < needed:
        raise CaprigError(f"The fit has {distinct} distinct frequencies: give it {needed} or more.")

    unit_hertz, unit_ohms = math.sqrt(hertz.item(0) * hertz.item(-1)), modulus.item(len(hertz) // 2)
    errors, variance = _errors(weights, modulus, order)
    spectrum = np.empty((5, len(hertz)))
    scale(hertz, ohms, errors, unit_hertz, unit_ohms, spectrum)
    best = best_minimum(spectrum, arc)
    values = _in_si(best.parameters.tolist(), 2 * math.pi * unit_hertz, unit_ohms)
    return PoreFit(values, best, spectrum, unit_hertz, unit_ohms, variance)


def _errors(weights: ArrayLike, modulus: Floats, order: NDArray[np.intp]) -> tuple[Floats, float | None]:
    """Return what each residual is divided by and, if uncertainties were given, the variance of the quotient.

    The spectrum so divided has a root mean square of 1, which the search's tolerances assume.
    """
    if isinstance(weights, str):
        if weights == "modulus":
            return modulus, None
        if weights == "unit":
            return np.full_like(modulus, math.sqrt(np.mean(modulus**2))), None
        raise CaprigError(f"weights is {weights!r}: give 'modulus', 'unit' or each point's uncertainty.")
    given = numbers("weights", weights).astype(np.float64)
    if given.shape != modulus.shape:
        raise CaprigError(f"weights has shape {given.shape}: give {len(modulus)} uncertainties, one a point.")
    _require_in_range("uncertainty", given, "ohm", _LEAST**2)
    size = math.sqrt(np.mean((modulus / given[order]) ** 2))
    return given[order] * size, size**-2


def _require_in_range(name: str, values: Floats, unit: str, least: float = _LEAST) -> None:
    if values.size:
        for value in (values.item(values.argmin()), values.item(values.argmax())):  # Either finds a NaN.
            if not least <= value <= _MOST:
                raise CaprigError(
                    f"One {name} is {value:g} {unit}: leave out points that are not from {least:g} to {_MOST:g}."
                )


def _in_si(p: list[float], per_second: float, ohms: float) -> dict[str, float]:
    values = [p[0] * ohms / per_second, p[1] * ohms, math.exp(p[2]) * ohms]
    values += [math.exp(p[3]) / ohms / per_second ** p[4], p[4]]
    if len(p) > 5:
        resistance = math.exp(p[5]) * ohms
        values += [resistance, (math.exp(p[6]) / per_second) ** p[7] / resistance, p[7]]
    return dict(zip(NAMES, values, strict=False))


def warm_up() -> None:
    """Compile now all that any later fit needs."""
    fit_pore_model([1.0, 10.0, 100.0], [2 - 10j, 2 - 1j, 1.5 - 0.3j])
