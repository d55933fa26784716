"""Cyclic voltammetry: integral and loop capacitance of each cycle."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from caprig_bus.errors import CaprigError
from caprig_bus.messages import Quantity, Result
from caprig_dsp.methods.capacitance import per_gram
from caprig_dsp.methods.smoothing import Array, excess, fit_polynomial
from caprig_dsp.methods.splitting import noise_in, turning_points
from caprig_dsp.methods.trace import Trace, checked, listed, trace_of
from caprig_dsp.methods.uncertainty import UNSPECIFIED, Instrument, Sensitivity, prefixed

FEWEST_POINTS = 4


@dataclass(frozen=True)
class _Sweep:
    """Half a period."""

    trace: Trace
    start: float
    end: float
    #: Of `end - start`.
    u_swing: float
    #: Volts per second, signed.
    rate: float
    is_linear: bool

    @property
    def swing(self) -> float:
        return abs(self.end - self.start)

    @property
    def turn(self) -> float:
        """The charge that is in doubt because the current turns faster than it is sampled."""
        time, current = self.trace.time, self.trace.current
        jump = excess(float(current[1] - current[0]), 2**0.5 * self.trace.current_noise)
        return jump * float(time[1] - time[0]) / 12**0.5


def _sweep(trace: Trace) -> _Sweep:
    noise, ends, variance = trace.voltage_noise, [], 0.0
    centred = trace.time - (trace.time[0] + trace.time[-1]) / 2
    line = fit_polynomial(centred, trace.voltage, trace.count, 1, noise)
    straight = line.at(centred)
    off = np.abs(trace.voltage - straight)
    for point in (0, -1):
        # The line averages the noise away, but only where the voltage follows it.
        follows = off[point] <= 4 * noise and line.u * 12**0.5 < noise
        ends.append(float(straight[point] if follows else trace.voltage[point]))
        variance += 6 * line.u**2 if follows else noise**2
    is_linear = bool(np.quantile(off, 0.9) < 0.03 * abs(ends[1] - ends[0]) + 3 * noise)
    return _Sweep(trace, ends[0], ends[1], variance**0.5, line.slope, is_linear)


def _capacitance(
    parts: list[tuple[Trace, Array]], sweeps: list[_Sweep], instrument: Instrument, wobble: float = 0.0
) -> Quantity:
    """Divide a charge, given as seconds for each point's current, by the total swing of the sweeps.

    `wobble` is the charge's answer to unit noise on the voltage, where the seconds were derived from it.
    """
    swing = sum(sweep.swing for sweep in sweeps)
    value = sum(float(weights @ trace.current) for trace, weights in parts) / swing
    spreads = np.array([trace.spread(weights) for trace, weights in parts]) / swing
    noises = np.array([trace.current_noise for trace, _ in parts])
    u_swing = math.hypot(*(sweep.u_swing for sweep in sweeps)) * len(sweeps) ** 0.5
    return instrument.quantity(
        value,
        "F",
        Sensitivity(
            noise=math.hypot(value * u_swing, wobble * sweeps[0].trace.voltage_noise) / swing,
            gain=value,
            readings=math.hypot(value * 2**0.5 * len(sweeps), wobble) / swing,
            peak=max(abs(sweeps[0].start), abs(sweeps[0].end)),
        ),
        Sensitivity(
            noise=float(np.linalg.norm(spreads * noises)),
            offset=sum(float(weights.sum()) for _, weights in parts) / swing,
            gain=value,
            readings=float(np.linalg.norm(spreads)),
            peak=max(float(np.abs(trace.current).max()) for trace, _ in parts),
        ),
        vertex_timing=math.hypot(*(sweep.turn for sweep in sweeps)) / swing,
    )


def _loop(sweeps: list[_Sweep], rate: float, instrument: Instrument) -> Quantity:
    """Return the closed integral of I dU over 2 x scan rate x window."""
    first, second = (sweep.trace for sweep in sweeps)
    voltage, current = np.append(first.voltage, second.voltage), np.append(first.current, second.current)
    seconds = (np.roll(voltage, -1) - np.roll(voltage, 1)) / (2 * rate)
    per_volt = (np.roll(current, 1) - np.roll(current, -1)) / (2 * rate)
    wobble = math.hypot(first.spread(per_volt[: len(first)]), second.spread(per_volt[len(first) :]))
    return _capacitance(
        [(first, seconds[: len(first)]), (second, seconds[len(first) :])], sweeps, instrument, wobble
    )


def measure_cycle(halves: list[Trace], mass: float | None, instrument: Instrument) -> Result:
    """Measure a cycle from its two half periods, or what can be had from one."""
    sweeps = [_sweep(half) for half in halves if len(half) >= FEWEST_POINTS and half.duration > 0]
    sweeps = [sweep for sweep in sweeps if sweep.swing > 10 * sweep.trace.voltage_noise]
    if not sweeps:
        raise CaprigError("The voltage does not sweep; check the connections and the sampling rate.")
    widest = max(sweep.swing for sweep in sweeps)
    full = [sweep for sweep in sweeps if sweep.swing > 0.95 * widest]
    chosen = min(full, key=lambda sweep: sweep.rate)
    rate = sum(abs(sweep.rate) for sweep in full) / len(full)
    seconds = np.sign(chosen.rate) * chosen.trace.spans
    quantities = {"integral_capacitance": _capacitance([(chosen.trace, seconds)], [chosen], instrument)}
    warnings = []
    if len(full) == 2 and full[0].rate * full[1].rate < 0:
        loop = _loop(full, rate, instrument)
        quantities["loop_capacitance"] = replace(loop, value=abs(loop.value))
        if loop.value < 0:
            warnings.append("The loop runs backwards, so its area is not that of a capacitor.")
        negative = [(sweep.trace, -sweep.trace.spans * (sweep.trace.current < 0)) for sweep in full]
        quantities["discharge_capacitance"] = _capacitance(negative, [chosen], instrument)
    else:
        warnings.append("The cycle is not complete, so it has no loop capacitance.")
    for name in [name for name, found in quantities.items() if found.value <= 0]:
        del quantities[name]
        warnings.append(f"No {name}: it is not positive. Faradaic current, leakage or an offset dominates.")
    if not all(sweep.is_linear for sweep in full):
        warnings.append("The voltage is not a linear sweep, so the scan rate is only a mean.")
    if mass and "integral_capacitance" in quantities:
        quantities["specific_capacitance"] = per_gram(quantities["integral_capacitance"], mass)
    lower, upper = sorted((chosen.start, chosen.end))
    drawn = [(sweep.trace, sweep.trace.sketch(100)) for sweep in sweeps]
    return Result(
        "cv",
        f"trapezoids over the {'falling' if chosen.rate < 0 else 'rising'} half period at {prefixed(rate, 'V/s')}",
        quantities,
        {
            "voltage": listed(np.concatenate([trace.voltage[points] for trace, points in drawn])),
            "current": listed(np.concatenate([trace.current[points] for trace, points in drawn])),
        },
        (*warnings, *instrument.warnings(quantities)),
        conditions={
            "scan_rate": float(f"{rate:.4g}"),
            "lower_voltage": round(lower, 4),
            "upper_voltage": round(upper, 4),
        },
    )


def analyze_cv(
    time: ArrayLike | None,
    voltage: ArrayLike,
    current: ArrayLike,
    *,
    scan_rate: float | None = None,
    cycle: ArrayLike | None = None,
    mass: float | None = None,
    instrument: Instrument = UNSPECIFIED,
) -> list[Result]:
    """Measure each cycle of a voltammogram. Cycles run from vertex to vertex; `cycle` only names them."""
    if (time is None and scan_rate is None) or (scan_rate is not None and not scan_rate > 0):
        raise CaprigError("The scan rate is unknown; give it with --scan-rate, such as --scan-rate 10mV/s.")
    rows = np.arange(np.size(voltage))
    block, warnings = checked(rows if time is None else time, voltage, current, rows)
    labels = None if cycle is None else np.asarray(cycle, dtype=np.float64)[block[3].astype(np.intp)]
    block = block[:3]
    vertices = [_vertex(block, *three) for three in _with_neighbours(turning_points(block[0], block[1]))]
    halves = [(first, last + 1) for first, last in pairwise(vertices) if last - first + 1 >= FEWEST_POINTS]
    if not halves:
        raise CaprigError("No voltage sweep was found; check the columns and the kind of analysis.")
    warnings += _settle_sign(block, halves)
    results = []
    for number, pair in enumerate(_cycles(block[1], halves), 1):
        traces = [trace_of(block[:, first:last]) for first, last in pair]
        notes = list(warnings)
        if scan_rate is not None:
            measured = sum(abs(_sweep(trace).rate) for trace in traces) / len(traces)
            if time is None or abs(measured / scan_rate - 1) > 0.02:
                traces = [replace(trace, time=trace.time * measured / scan_rate) for trace in traces]
                if time is not None:
                    notes.append(f"The stated scan rate overrides the measured {prefixed(measured, 'V/s')}.")
        result = measure_cycle(traces, mass, instrument)
        label = number if labels is None else labels[(pair[0][0] + pair[-1][1]) // 2]
        data = {"cycle": int(label) if np.isfinite(label) else number, **result.data}
        results.append(replace(result, data=data, warnings=(*notes, *result.warnings)))
    return results


def _with_neighbours(points: list[int]) -> Iterator[tuple[int, int, int]]:
    return zip(points[:1] + points[:-1], points, points[1:] + points[-1:], strict=True)


def _vertex(block: Array, previous: int, point: int, following: int) -> int:
    """Move a vertex to where the two sweeps meet: in noise, the extreme sample is only near it."""
    time, voltage, _ = block
    first, last = point - (point - previous) // 4, point + (following - point) // 4
    if min(point - first, last - point) < FEWEST_POINTS:
        return point
    noise = noise_in(time[first:last], voltage[first:last])
    left, right = (
        fit_polynomial(time[part] - time[point], voltage[part], np.ones(len(time[part])), 1, noise)
        for part in (slice(first, point), slice(point + 1, last))
    )
    meeting = time[point] + (right.value - left.value) / (left.slope - right.slope or np.inf)
    nearest = first + int(np.abs(time[first:last] - meeting).argmin())
    return nearest if abs(voltage[nearest] - voltage[point]) <= 6 * noise else point


def _settle_sign(block: Array, halves: list[tuple[int, int]]) -> list[str]:
    """Make charging current positive where it opposes the sweep in both directions."""
    sweeps = [block[:, first:last] for first, last in halves[:4]]
    if len(sweeps) < 2 or any(np.trapezoid(current, voltage) >= 0 for _, voltage, current in sweeps):
        return []
    block[2] *= -1
    return ["The current opposes the sweep, so positive current was taken as discharge."]


def _cycles(voltage: Array, halves: list[tuple[int, int]]) -> Iterator[list[tuple[int, int]]]:
    """Pair half periods of like swing. A stub on the way to the first vertex or from the last is no cycle."""
    swings = [abs(voltage[last - 1] - voltage[first]) for first, last in halves]
    index = 0
    while index < len(halves):
        near = swings[max(0, index - 1) : index + 2]
        if index + 1 < len(halves) and abs(swings[index + 1] / swings[index] - 1) < 0.05:
            yield halves[index : index + 2]
            index += 1
        elif swings[index] > 0.95 * max(near):
            yield [halves[index]]
        index += 1
