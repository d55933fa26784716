"""Self-discharge at open circuit: v = V0 + V1 exp(-t / tau), and R = tau / C."""

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from caprig_bus.errors import CaprigError
from caprig_bus.messages import Result
from caprig_dsp.methods.dc.smoothing import Array, Fit, fit_near, scatter
from caprig_dsp.methods.dc.splitting import despiked, noise_in, runs
from caprig_dsp.methods.dc.trace import Trace, Unavailable, checked, coarse, listed, trace_of
from caprig_dsp.methods.uncertainty import UNSPECIFIED, Instrument, Sensitivity, prefixed

Method = Literal["fit", "three-point"]

#: Equation 15 of Shi et al. 2014 is least at this t1 / tau.
_BEST_T1 = 1.59
#: Among so few, the curve's own bend would pass for noise, so that is taken from the fit's residuals.
_FEW_POINTS = 100
_NO_DECAY = "No time constant: the record shows no decay that levels off. Record for longer."


class _Decay(NamedTuple):
    """An exponential. Each pair is that figure's scatter, and its answer to unit error in each reading."""

    time_constant: float
    final: float
    amplitude: float
    time_constant_errors: tuple[float, float]
    final_errors: tuple[float, float]
    method: str


def _level(trace: Trace, at: float, reach: float) -> Fit:
    return fit_near(trace.time, trace.voltage, trace.count, at, reach, trace.voltage_noise)


def _three_point(trace: Trace, t1: float) -> _Decay:
    """Equations 6 and 15 of Shi et al. 2014."""
    levels = [_level(trace, at, t1 / 20) for at in (0.0, t1, 2 * t1)]
    start, middle, end = (level.value for level in levels)
    first, second = start - middle, middle - end
    if not (second and first / second > 1 + 1e-6):
        raise Unavailable(_NO_DECAY)
    log, bend = math.log(first / second), first - second
    per_reading = t1 / log**2 * np.array([-second, first + second, -first]) / (first * second)
    final_per_reading = np.array([second**2, -2 * first * second, first**2]) / bend**2
    u = np.array([level.u for level in levels])
    return _Decay(
        t1 / log,
        start - first**2 / bend,
        first**2 / bend,
        (math.hypot(*per_reading * u), math.hypot(*per_reading)),
        (math.hypot(*final_per_reading * u), math.hypot(*final_per_reading)),
        f"three points, t1 = {prefixed(t1, 's')}",
    )


def _best_three_point(trace: Trace) -> _Decay:
    """Choose t1 from a fit: picked from the three readings themselves, it would follow their noise."""
    t1 = trace.duration / 2
    if len(trace) > 3:
        t1 = min(t1, _BEST_T1 * _fitted(trace).time_constant)
    return _three_point(trace, t1)


def _fitted(trace: Trace) -> _Decay:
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
    return _Decay(
        time_constant,
        final,
        amplitude,
        (noise * per_reading, per_reading),
        (noise * spreads[0], spreads[0]),
        "least-squares exponential over the whole record",
    )


def _open_part(trace: Trace) -> Trace:
    """Drop the first samples if the source was still on, and count time from what is left."""
    late = trace.current[len(trace) // 2 :]
    driven = np.abs(trace.current - late.mean()) > 8 * max(trace.current_noise, float(late.std()), 1e-12)
    trace = trace[int(driven.argmin()) :]
    return replace(trace, time=trace.time - trace.time[0])


def measure_self_discharge(
    trace: Trace,
    capacitance: float | None,
    u_capacitance: float,
    method: Method,
    t1: float | None,
    instrument: Instrument,
) -> Result:
    """Measure one stretch of open circuit."""
    if len(trace) < 3 or (trace := _open_part(trace)).duration <= 0 or len(trace) < 3:
        raise CaprigError("Self-discharge needs at least three samples at open circuit; record for longer.")
    if t1 is not None and not 0 < t1 <= trace.duration / 2 * (1 + 1e-9):
        raise CaprigError(
            f"t1 must be positive and at most half the record, {trace.duration / 2:g} s; got {t1:g} s."
        )
    start, end = (_level(trace, at, trace.duration / 200) for at in (0.0, trace.duration))
    loss, peak = start.value - end.value, abs(start.value)
    lost = Sensitivity(math.hypot(start.u, end.u), 0.0, loss, 2**0.5, peak)
    quantities, warnings, name = {}, [], str(method)
    points = trace.sketch(200)
    data: dict[str, Any] = {"time": listed(trace.time[points]), "voltage": listed(trace.voltage[points])}
    try:
        if loss * start.value <= 0:
            raise Unavailable("No time constant: the voltage does not fall. Hold it for longer beforehand.")
        if t1 is not None:
            decay = _three_point(trace, t1)
        else:
            decay = _fitted(trace) if method == "fit" and len(trace) > 3 else _best_three_point(trace)
    except Unavailable as reason:
        warnings.append(str(reason))
    else:
        tau, (noise, readings), name = decay.time_constant, decay.time_constant_errors, decay.method
        # Offset and gain both cancel in a ratio of differences.
        quantities["time_constant"] = instrument.quantity(tau, "s", Sensitivity(noise, 0, 0, readings, peak))
        if capacitance is None:
            warnings.append("No self-discharge resistance: give the cell's capacitance with --capacitance.")
        else:
            quantities["self_discharge_resistance"] = instrument.quantity(
                tau / capacitance,
                "ohm",
                Sensitivity(noise / capacitance, 0, 0, readings / capacitance, peak),
                capacitance=tau * u_capacitance / capacitance**2,
            )
        noise, readings = decay.final_errors
        final = Sensitivity(noise, 1.0, decay.final, readings, peak)
        quantities["final_voltage"] = instrument.quantity(decay.final, "V", final)
        model = decay.final + decay.amplitude * np.exp(-trace.time / tau)
        data["fit_voltage"] = listed(model[points])
        if np.std(trace.voltage - model) > max(0.005 * abs(loss), 3 * trace.voltage_noise):
            warnings.append("The decay is not one exponential, so its time constant depends on the duration.")
    quantities["voltage_loss"] = instrument.quantity(loss, "V", lost)
    # A final voltage near zero is no weak measurement.
    warnings += instrument.warnings(
        {key: found for key, found in quantities.items() if key != "final_voltage"}
    )
    conditions = {"start_voltage": coarse(start.value), "duration": coarse(trace.duration)}
    return Result("self-discharge", name, quantities, data, tuple(warnings), conditions=conditions)


def analyze_self_discharge(
    time: ArrayLike,
    voltage: ArrayLike,
    current: ArrayLike | None = None,
    *,
    capacitance: float | None = None,
    u_capacitance: float = 0.0,
    method: Method = "fit",
    t1: float | None = None,
    instrument: Instrument = UNSPECIFIED,
) -> list[Result]:
    """Measure the open circuit that ends a record, after any charge and hold. A `t1` means three points."""
    if method not in ("fit", "three-point"):
        raise CaprigError(f"Unknown self-discharge method {method!r}; expected fit or three-point.")
    if capacitance is not None and not capacitance > 0:
        raise CaprigError(f"The capacitance must be positive, got {capacitance:g}.")
    block, warnings = checked(time, voltage, np.zeros(np.shape(voltage)) if current is None else current)
    start, end = _open_circuit(block)
    result = measure_self_discharge(
        trace_of(block[:, start:end]), capacitance, u_capacitance, method, t1, instrument
    )
    offset = float(block[2, start:end].mean())
    if abs(offset) > 3 * noise_in(block[0], block[2]) + 1e-12:
        warnings.append(
            f"The current reads {prefixed(offset, 'A')}. Unless that is an offset, the cell is not open."
        )
    if start or end < block.shape[1]:
        warnings.append(
            f"The open circuit was taken to run from {block[0, start]:g} s to {block[0, end - 1]:g} s."
        )
    return [replace(result, warnings=(*warnings, *result.warnings))]


def _open_circuit(block: Array) -> tuple[int, int]:
    """Find the longest stretch without current, and in it the end of any hold, which draws next to none."""
    time, voltage, current = block
    # What the input reads at open circuit is its offset, which need not be zero.
    smooth = np.abs(despiked(current))
    quiet = runs(smooth <= smooth.min() + max(0.01 * smooth.max(), 8 * noise_in(time, current)))
    start, end = max(quiet, key=lambda run: time[run[1] - 1] - time[run[0]])
    level, noise = np.abs(despiked(voltage[start:end])), noise_in(time[start:end], voltage[start:end])
    top = np.flatnonzero(level >= level.max() - 5 * noise)
    first, last = int(top[0]), int(top[-1])
    # A decay leaves the noise band about as fast as it crosses the next; a hold stays far longer.
    following = last + int((level[last:] < level.max() - 10 * noise).argmax())
    held = last - first > 4 * (following - last) + 2 and following > last
    if level.max() - level[-1] <= 10 * noise:
        return start, end
    return start + (max(first, 2 * last - following + 1) if held else first), end
