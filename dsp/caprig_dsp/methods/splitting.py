"""Finds the discharges, sweeps and holds in a record that does not label them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from caprig_dsp.methods.discharge_curve import FEWEST_SAMPLES
from caprig_dsp.methods.smoothing import Array, fit_polynomial, median, noise_of

#: Samples that are enough to estimate a noise level from.
_SAMPLE = 20_000


def despiked(values: Array) -> Array:
    """Apply a running median of three, which removes single spikes and keeps steps."""
    smooth = values.copy()
    before, after = values[:-2], values[2:]
    np.clip(values[1:-1], np.minimum(before, after), np.maximum(before, after), out=smooth[1:-1])
    return smooth


def noise_in(time: Array, values: Array) -> float:
    """Estimate one sample's noise from the middle of a record, however long it is."""
    first = max(0, (len(values) - _SAMPLE) // 2)
    return noise_of(time[first : first + _SAMPLE], values[first : first + _SAMPLE])


def runs(mask: NDArray[np.bool_], shortest: int = 1) -> list[tuple[int, int]]:
    """Return the start and the end of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return [(start, end) for start, end in edges[edges[:, 1] - edges[:, 0] >= shortest].tolist()]


def turning_points(time: Array, voltage: Array) -> list[int]:
    """Return the alternating highest and lowest samples between swings of over a tenth of the range."""
    smooth = despiked(voltage)
    low, span = smooth.min(), np.ptp(smooth)
    if span <= 0:
        return []
    levels = ((smooth - low) / max(span / 40, 3 * noise_in(time, voltage))).astype(np.int8)
    changes = np.flatnonzero(np.diff(levels, prepend=-1))
    rough: list[int] = []
    direction = 0
    highest = lowest = (int(levels[0]), 0)
    for point in zip(levels[changes].tolist(), changes.tolist(), strict=True):
        highest = point if point[0] > highest[0] else highest
        lowest = point if point[0] < lowest[0] else lowest
        if direction >= 0 and highest[0] - point[0] >= 4:
            rough.append(highest[1])
            direction, lowest = -1, point
        elif direction <= 0 and point[0] - lowest[0] >= 4:
            rough.append(lowest[1])
            direction, highest = 1, point
    if not rough:
        return []
    rough.append(highest[1] if direction > 0 else lowest[1])
    sign = direction if len(rough) % 2 else -direction
    points = []
    for start, end in pairwise([*rough, len(voltage)]):
        near = max(0, start + int((sign * smooth[start:end]).argmax()) - 1)
        points.append(near + int((sign * voltage[near : near + 3]).argmax()))
        sign = -sign
    return points


def _passes(falling: Array, share: float) -> int:
    """Return the first sample that has made a share of the whole fall."""
    return int((falling <= falling[0] + share * (falling[-1] - falling[0])).argmax())


def _fall_rate(time: Array, falling: Array, early: float, late: float) -> float:
    first = max(0, _passes(falling, early) - 1)
    last = max(first + 1, _passes(falling, late))
    return float(falling[first] - falling[last]) / (float(time[last] - time[first]) or np.inf)


def _driven(time: Array, falling: Array, flattening: float) -> tuple[int, int, float]:
    """Return the last sample before a fall is driven, the last that is, and the rate in between."""
    smooth = despiked(falling)
    middle = max(1, _passes(smooth, 0.8))
    rate = _fall_rate(time, smooth, 0.6, 0.9)
    # Tilted by half the rate, a rest rises and the driven part still falls: the corner is the highest point.
    start = int((smooth[:middle] + rate / 2 * (time[:middle] - time[0])).argmax())
    start += int(falling[start + 1] > falling[start])
    noise = noise_in(time[start:], falling[start:])
    start += max(0, int((smooth[start:] < smooth[start] - 5 * noise).argmax()) - 1)
    tilted = falling[middle:] + flattening * rate * (time[middle:] - time[0])
    end = middle + int(tilted.argmin())
    if (time[-1] - time[end]) * rate <= 8 * noise:
        end = len(falling) - 1
    return start, end, rate


def _begins_under_load(time: Array, voltage: Array, start: int, end: int) -> bool:
    """Tell whether a record's first sample lies on the curve of the discharge that seems to follow `start`."""
    if start > (end - start) // 10:
        return False
    part = slice(start + 1, min(end + 1, start + 1 + max(FEWEST_SAMPLES, (end - start) // 3)))
    after, volts = time[part] - time[0], voltage[part]
    noise = noise_in(after, volts)
    curve = fit_polynomial(after, volts, np.ones(len(after)), 3, noise)
    fall = abs(curve.slope) * (time[1] - time[0])
    # The cubic's misfit counts only so far, since a spike would pass for one.
    margin = 4 * noise * (1 + curve.leverage) ** 0.5 + min(0.02 * fall + 4 * curve.u, 0.2 * fall)
    # A rest falls short of the curve carried back, unless the step makes up for it.
    earlier = curve.at(time[: start + 1] - time[0])
    return bool(
        abs(np.mean(voltage[: start + 1] - earlier)) < margin and voltage[start] - earlier[-1] < margin
    )


def infer_current(time: ArrayLike, voltage: ArrayLike, test_current: float) -> Array:
    """Reconstruct the current of a constant-current test from its voltage.

    It is zero in rests and holds, and in the tail where the load can no longer draw it. A charge is taken
    to be at the same current, unless its pace differs from that of the next discharge by more than half.
    """
    time, voltage = np.asarray(time, dtype=np.float64), np.asarray(voltage, dtype=np.float64)
    current = np.zeros(len(voltage))
    points = turning_points(time, voltage) if len(voltage) > 2 else []
    next_start, discharge_pace = len(voltage) - 1, None
    for first, last in reversed(list(pairwise(points))):
        sign = 1.0 if voltage[last] > voltage[first] else -1.0
        # A charge slows down far more than a discharge does while its current is still constant.
        start, end, _ = _driven(
            time[first : last + 1], -sign * voltage[first : last + 1], 0.15 if sign > 0 else 0.5
        )
        start, end = first + start, first + end
        if end == last and next_start - last <= 3 + (end - start) // 200:
            end = next_start
        next_start = start
        if end <= start + 1:
            continue
        pace = abs(voltage[end] - voltage[start + 1]) / (time[end] - time[start] or np.inf)
        ratio = pace / discharge_pace if sign > 0 and discharge_pace else 1.0
        current[start + 1 : end + 1] = sign * abs(test_current) * (1.0 if 2 / 3 < ratio < 1.5 else ratio)
        discharge_pace = pace if sign < 0 else discharge_pace
        if sign < 0 and first == points[0] and _begins_under_load(time, voltage, start, end):
            current[: start + 1] = current[start + 1]
    return current


def constant_discharges(time: Array, current: Array) -> Iterator[tuple[int, int]]:
    """Yield, in order, the start and the end of each stretch of constant negative current."""
    smooth = despiked(current)
    least = max(1e-4 * np.abs(smooth).max(), 3 * noise_in(time, current))
    for start, end in runs(smooth < -least, FEWEST_SAMPLES):
        yield from _plateaus(time, smooth, start, end, depth=6)


def _plateaus(time: Array, current: Array, start: int, end: int, depth: int) -> Iterator[tuple[int, int]]:
    if end - start < FEWEST_SAMPLES or not depth:
        return
    part = current[start:end]
    # The level at which half the charge has flowed is not misled by a long tail at almost no current.
    flowed = np.cumsum(-part[1:] * np.diff(time[start:end]))
    middle = int(flowed.searchsorted(flowed[-1] / 2))
    level = median(part[max(0, middle - 3) : middle + 5])
    noise = noise_in(time[start:end], part)
    steady = np.abs(part - level) <= max(-0.05 * level, 12 * noise)
    first, last = max(runs(steady), key=lambda run: run[1] - run[0])
    plateau = part[first:last]
    third = len(plateau) // 3
    if len(plateau) < FEWEST_SAMPLES or abs(median(plateau[:third]) - median(plateau[-third:])) > max(
        -0.03 * level, 9 * noise / third**0.5
    ):
        return
    # Samples in the source's slew belong to the discharge from half way.
    old = current[max(0, start + first - FEWEST_SAMPLES)]
    while first > 0 and level < part[first - 1] < (old + level) / 2 and part[first - 1] < old:
        first -= 1
    yield from _plateaus(time, current, start, start + first, depth - 1)
    yield start + first, start + last
    yield from _plateaus(time, current, start + last, end, depth - 1)


def holds(time: Array, voltage: Array) -> list[tuple[int, int]]:
    """Return the stretches of steady voltage that each last at least a twentieth of the record."""
    smooth = despiked(voltage)
    tolerance = max(0.005, 6 * noise_in(time, voltage))
    found, end = [], len(voltage)
    while end:
        level, reach = median(smooth[max(0, end - 5) : end]), 64
        while not (
            off := np.flatnonzero(np.abs(smooth[max(0, end - reach) : end - 1] - level) > tolerance)
        ).size:
            if reach >= end:
                break
            reach *= 4
        start = max(0, end - reach) + int(off[-1]) + 1 if off.size else 0
        if time[end - 1] - time[start] >= (time[-1] - time[0]) / 20:
            found.append((start, end))
        end = start
    return found[::-1]
