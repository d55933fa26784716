"""Figures read off a spectrum whose frequencies rise: capacitance, and where the phase is 0 and -45 degrees."""

import math
from dataclasses import dataclass, replace

import numpy as np

from caprig_dsp.methods.spectrum_fit import POOR_FIT, Fitted
from caprig_dsp.methods.spectrum_inputs import Complex, Estimate, Real, Spectrum

KNEE = -math.pi / 4
#: Between two points further apart than this ratio, a straight line is off by percents.
_SPARSE = 2.5
_FINE = np.linspace(0, 1, 97)


def capacitances(spectrum: Spectrum, fitted: Fitted | None) -> dict[str, Estimate]:
    """Return -1 / (w Im Z) at the lowest frequency, and the same with the fitted inductance taken out."""
    omega, reactance = 2 * math.pi * spectrum.frequency[0], spectrum.impedance[0].imag
    if reactance >= 0:
        return {}
    gradient = np.zeros(len(spectrum.frequency), complex)
    gradient[0] = -1j

    def of(reactance: float, gradient: Complex) -> Estimate:
        return Estimate(-1 / (omega * reactance), "F", gradient / (omega * reactance**2))

    found = {"differential_capacitance": of(reactance, gradient)}
    if fitted:
        inductive = omega * fitted.model.values["inductance"]
        found["capacitance"] = of(reactance - inductive, gradient - omega * fitted.gradients[0])
    return found


def straddling(impedance: Complex, phase: float) -> int | None:
    """Return the point after which the phase rises through `phase`: the first for the knee, else the last."""
    angles = np.angle(impedance)
    before = np.flatnonzero((angles[:-1] < phase) & (angles[1:] >= phase) & (np.diff(angles) < math.pi))
    return int(before[0 if phase == KNEE else -1]) if before.size else None


@dataclass(frozen=True)
class _Crossing:
    resistance: Estimate
    frequency: Estimate


def _interpolate(frequency: Real, impedance: Complex, point: int, phase: float) -> _Crossing:
    """Interpolate Re Z and log f linearly in phase, between a point and the next."""
    pair = slice(point, point + 2)
    (low, high), (first, second) = frequency[pair].tolist(), impedance[pair].tolist()
    start, end = np.angle(impedance[pair]).tolist()
    share = (phase - start) / (end - start)
    # d(phase) = Im(dZ / Z)
    of_share, direct = np.zeros((2, len(frequency)), complex)
    of_share[pair] = 1j * (1 - share) / first / (end - start), 1j * share / second / (end - start)
    direct[pair] = 1 - share, share
    rise, hertz = second.real - first.real, low * (high / low) ** share
    return _Crossing(
        Estimate(first.real + share * rise, "ohm", direct + rise * of_share),
        Estimate(hertz, "Hz", hertz * math.log(high / low) * of_share),
    )


def _crossing(spectrum: Spectrum, fitted: Fitted | None, phase: float) -> _Crossing | None:
    frequency, impedance = spectrum.frequency, spectrum.impedance
    if (point := straddling(impedance, phase)) is None:
        return None
    straight = _interpolate(frequency, impedance, point, phase)
    low, high = frequency[point : point + 2]
    # Where no model shows the curve, the crossing may lie anywhere between two distant points.
    unknown = (high > _SPARSE * low) / math.sqrt(12)
    errors = [(impedance[point + 1] - impedance[point]).real * unknown, (high - low) * unknown]

    if fitted and fitted.model.residual <= POOR_FIT and high > low:
        grid = low / 1.5 * (2.25 * high / low) ** _FINE
        curve = fitted.model.impedance(grid)
        if (near := straddling(curve, phase)) is not None:
            pair = slice(near, near + 2)
            exact = _interpolate(grid[pair], curve[pair], 0, phase)
            if unknown:
                chain = fitted.model.jacobian(grid[pair])
                resistance, hertz = (
                    Estimate(found.value, found.unit, (found.gradient @ chain).real @ fitted.gradients, True)
                    for found in (exact.resistance, exact.frequency)
                )
                return _Crossing(resistance, hertz)
            ends = frequency[point : point + 2]
            chord = _interpolate(ends, fitted.model.impedance(ends), 0, phase)
            errors = [
                chord.resistance.value - exact.resistance.value,
                chord.frequency.value - exact.frequency.value,
            ]
    return _Crossing(
        replace(straight.resistance, interpolation=errors[0]),
        replace(straight.frequency, interpolation=errors[1]),
    )


def crossings(spectrum: Spectrum, fitted: Fitted | None, capacitor: bool) -> dict[str, Estimate]:
    """Return the zero-phase resistance and, for a capacitor, the knee frequency and dynamic resistance."""
    zero = _crossing(spectrum, fitted, 0.0)
    knee = _crossing(spectrum, fitted, KNEE) if capacitor else None
    found = {}
    if zero and zero.resistance.value > 0:
        found["zero_phase_resistance"] = base = zero.resistance
        if knee:
            top = knee.resistance
            found["dynamic_resistance"] = Estimate(
                top.value - base.value,
                "ohm",
                top.gradient - base.gradient,
                top.fitted or base.fitted,
                math.hypot(top.interpolation, base.interpolation),
            )
    if knee:
        found["knee_frequency"] = knee.frequency
    return found
