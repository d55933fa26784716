"""Uncertainty budgets of the figures of a spectrum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from caprig_bus.errors import CaprigError
from caprig_bus.messages import Quantity
from caprig_dsp.methods.impedance.inputs import Estimate, Real, Spectrum, SpectrumOptions
from caprig_dsp.methods.impedance.readings import KNEE, straddling
from caprig_dsp.methods.uncertainty import Instrument, quantity

_REMEDIES = {
    "scatter": "raise the amplitude, or measure more points",
    "drift": "let the cell settle for longer, or record two periods",
    "model_misfit": "narrow the frequency window, or add the arc",
    "rival_fit": "measure over a wider range of frequencies, or leave the arc out",
    "interpolation": "measure more frequencies",
    "fixture": "measure the standards with less noise",
    "resistor_gain": "use a resistor of closer tolerance",
    "voltage_gain": "calibrate against a known resistor",
    "current_gain": "calibrate against a known resistor",
}


@dataclass(frozen=True, eq=False)
class Errors:
    """All that may be wrong with the points of a spectrum."""

    spectrum: Spectrum
    #: Of either part of each point.
    noise: Real
    misfit: Real

    def budgets(self, estimates: Mapping[str, Estimate]) -> dict[str, Quantity]:
        if not estimates:
            return {}
        gradients = np.array([estimate.gradient for estimate in estimates.values()])
        squares = np.abs(gradients) ** 2
        columns = {"scatter" if self.spectrum.noise is None else "noise": squares @ self.noise**2}
        for source, modes in self.spectrum.shared.items():
            columns[source] = ((gradients @ modes).real ** 2).sum(axis=1)
        rows = np.sqrt([*columns.values(), squares @ self.misfit**2]).T.tolist()
        found = {}
        for (name, estimate), (*row, misfit) in zip(estimates.items(), rows, strict=True):
            terms = dict(zip(columns, row, strict=True))
            if estimate.fitted:
                terms["model_misfit"] = misfit
            terms |= {source: abs(term) for source, term in estimate.terms.items() if term}
            if (u := math.hypot(*terms.values())) > estimate.ceiling > 0:
                terms = {source: term * estimate.ceiling / u for source, term in terms.items()}
            remedy = _REMEDIES.get(max(terms, key=terms.__getitem__), self.spectrum.remedy)
            found[name] = quantity(estimate.value, estimate.unit, terms, remedy)
        return found

    def covariance(self, estimates: Mapping[str, Estimate]) -> Real:
        """Return the covariance of fitted figures, with every term of their budgets in it."""
        gradients = np.array([estimate.gradient for estimate in estimates.values()])
        own = gradients * np.hypot(self.noise, self.misfit)
        shared = [(gradients @ modes).real for modes in self.spectrum.shared.values()]
        roots: Real = np.hstack([own.real, own.imag, *shared])
        return roots @ roots.T


def independent_budgets(
    spectrum: Spectrum, options: SpectrumOptions, instrument: Instrument
) -> dict[str, Quantity]:
    """Take every reading as independent, after Shi et al., Instrum. Mes. Metrol. 14, 31 (2014), eq. 10 to 13."""
    impedance, u_voltage, u_current = spectrum.impedance, instrument.voltage.offset, instrument.current.offset
    modulus, phases = np.abs(impedance), np.angle(impedance)
    if spectrum.current is not None:
        amperes = spectrum.current
    elif options.voltage_amplitude:
        amperes = options.voltage_amplitude / modulus
    else:
        amperes = np.full(len(modulus), options.current_amplitude or math.nan)
    if (u_voltage is None and u_current is None) or np.isnan(amperes[0]):
        raise CaprigError(
            "The independent propagation needs the uncertainty of the voltage or current, and the amplitude of one."
        )
    relative = {"voltage": (u_voltage or 0) / (amperes * modulus), "current": (u_current or 0) / amperes}

    def resistance_at(phase: float) -> tuple[float, dict[str, float]] | None:
        if (pair := straddling(impedance, phase)) is None:
            return None
        real, span = impedance[pair].real, np.ptp(phases[pair])
        weights = np.abs(phases[pair][::-1] - phase) / span
        terms = {name: math.hypot(*(weights * real * u[pair])) for name, u in relative.items()}
        per_radian = math.hypot(*(weights * impedance[pair].imag), *(weights * (real[1] - real[0]) / span))
        return float(weights @ real), terms | {"phase": per_radian * options.u_phase}

    found = {}
    if impedance[0].imag < 0:
        farads = -1 / (2 * math.pi * spectrum.frequency[0] * impedance[0].imag)
        shares = {name: u[0] for name, u in relative.items()}
        shares |= {"phase": options.u_phase / math.tan(phases[0]), "frequency": options.u_frequency}
        found["differential_capacitance"] = quantity(
            farads, "F", {name: farads * u for name, u in shares.items()}
        )
    if zero := resistance_at(0.0):
        found["zero_phase_resistance"] = quantity(zero[0], "ohm", zero[1])
        if knee := resistance_at(KNEE):
            both = {name: math.hypot(term, knee[1][name]) for name, term in zero[1].items()}
            found["dynamic_resistance"] = quantity(knee[0] - zero[0], "ohm", both)
    return found
