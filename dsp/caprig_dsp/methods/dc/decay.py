"""Finds v = V0 + V1 exp(-t / tau) in a trace, from three points or by least squares."""

import math
from typing import NamedTuple

import numpy as np

from caprig_dsp.methods.dc.smoothing import Fit, fit_near, scatter
from caprig_dsp.methods.dc.trace import Trace, Unavailable
from caprig_dsp.methods.uncertainty import prefixed

#: Equation 15 of Shi et al. 2014 is least at this t1 / tau.
_BEST_T1 = 1.59
#: Among so few, the curve's own bend would pass for noise, so that is taken from the fit's residuals.
_FEW_POINTS = 100
_NO_DECAY = "No time constant: the record shows no decay that levels off. Record for longer."


class Decay(NamedTuple):
    """An exponential. Each pair is that figure's scatter, and its answer to unit error in each reading."""

    time_constant: float
    final: float
    amplitude: float
    time_constant_errors: tuple[float, float]
    final_errors: tuple[float, float]
    method: str


def level_at(trace: Trace, at: float, reach: float) -> Fit:
    """Return the voltage at a time, smoothed over `reach` either way."""
    return fit_near(trace.time, trace.voltage, trace.count, at, reach, trace.voltage_noise)


def three_point(trace: Trace, t1: float) -> Decay:
    """Equations 6 and 15 of Shi et al. 2014."""
    levels = [level_at(trace, at, t1 / 20) for at in (0.0, t1, 2 * t1)]
    start, middle, end = (level.value for level in levels)
    first, second = start - middle, middle - end
    if not (second and first / second > 1 + 1e-6):
        raise Unavailable(_NO_DECAY)
    log, bend = math.log(first / second), first - second
    per_reading = t1 / log**2 * np.array([-second, first + second, -first]) / (first * second)
    final_per_reading = np.array([second**2, -2 * first * second, first**2]) / bend**2
    u = np.array([level.u for level in levels])
    return Decay(
        t1 / log,
        start - first**2 / bend,
        first**2 / bend,
        (math.hypot(*per_reading * u), math.hypot(*per_reading)),
        (math.hypot(*final_per_reading * u), math.hypot(*final_per_reading)),
        f"three points, t1 = {prefixed(t1, 's')}",
    )


def best_three_point(trace: Trace) -> Decay:
    """Choose t1 from a fit: picked from the three readings themselves, it would follow their noise."""
    t1 = trace.duration / 2
    if len(trace) > 3:
        t1 = min(t1, _BEST_T1 * fitted(trace).time_constant)
    return three_point(trace, t1)


def fitted(trace: Trace) -> Decay:
    """Search the time constant on ever finer grids. At each, the other two parameters are linear."""
    weights = trace.count / trace.count.sum()
    voltage = trace.voltage - weights @ trace.voltage
    grid = math.log(trace.duration) + np.linspace(math.log(1e-4), math.log(1e3), 17)
    for refinement in range(7):
        shapes = np.exp(np.maximum(-trace.time / np.exp(grid)[:, None], -50))
        means = shapes @ weights
        shapes -= means[:, None]
        amplitudes = shapes @ (weights * voltage) / (shapes**2 @ weights)
        misfits = voltage - amplitudes[:, None] * shapes
        best = int((misfits**2 @ weights).argmin())
        if not refinement and best in (0, len(grid) - 1):
            raise Unavailable(_NO_DECAY)
        time_constant = math.exp(grid[best])
        grid = np.linspace(grid[max(0, best - 1)], grid[min(len(grid) - 1, best + 1)], len(grid))
    amplitude, residuals = float(amplitudes[best]), misfits[best]
    final = float(weights @ trace.voltage - amplitude * means[best])
    shape = np.exp(-trace.time / time_constant)
    jacobian = np.stack((np.ones(len(trace)), shape, shape * trace.time / time_constant))
    spreads = np.linalg.norm(np.linalg.pinv(jacobian * np.sqrt(trace.count), rtol=1e-14), axis=0)
    noise, freedom = trace.voltage_noise, len(trace) - 3
    if len(trace) <= _FEW_POINTS:
        # The second factor is close to Student's.
        noise = math.sqrt(residuals**2 @ trace.count / freedom) * (1 + 1.3 / freedom + 3 / freedom**2)
    noise = scatter(residuals, trace.count, 3, noise)
    if abs(amplitude) <= 2 * noise * spreads[2]:
        raise Unavailable(_NO_DECAY)
    per_reading = float(time_constant * spreads[2] / abs(amplitude))
    return Decay(
        time_constant,
        final,
        amplitude,
        (noise * per_reading, per_reading),
        (noise * spreads[0], spreads[0]),
        "least-squares exponential over the whole record",
    )
