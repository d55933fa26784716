"""Cuts a voltammogram into cycles, and each cycle at its vertices."""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from caprig_dsp.methods.dc.smoothing import Array, fit_polynomial
from caprig_dsp.methods.dc.splitting import noise_in, turning_points

FEWEST_POINTS = 4


class Cycle(NamedTuple):
    """A cycle's first sample, the vertices within it, and its last sample."""

    number: int
    cuts: list[int]


def sweep_cycles(time: Array, voltage: Array, labels: Array | None) -> list[Cycle]:
    """Follow the file's cycle numbers where they mark whole cycles. Otherwise end each where it began."""
    points = turning_points(time, voltage)
    if not points:
        return []
    neighbours = zip(points[:1] + points[:-1], points, points[1:] + points[-1:], strict=True)
    vertices = [_vertex(time, voltage, *three) for three in neighbours]
    near = 8 * noise_in(time, voltage)
    # An extreme that only noise sets apart from the record's end is that end.
    for end, sample in ((0, 0), (-1, len(voltage) - 1)):
        first, last = sorted((sample, vertices[end]))
        if abs(voltage[first] - voltage[last]) <= near and last - first < 0.02 * (points[1] - points[0]):
            vertices[end] = sample
    cycles = _labelled(vertices, labels) if labels is not None else []
    if not cycles or any(len(cycle.cuts) > 5 for cycle in cycles) or all(len(cuts) < 3 for _, cuts in cycles):
        cycles = list(map(Cycle._make, enumerate(_returning(time, voltage, vertices, near), 1)))
    kept, window = [], 0.0
    for cycle in cycles:
        swings = np.abs(np.diff(voltage[cycle.cuts]))
        closed = (
            len(swings) > 1 and abs(voltage[cycle.cuts[0]] - voltage[cycle.cuts[-1]]) < 0.05 * swings.max()
        )
        # A stub after the last cycle is none.
        if np.diff(cycle.cuts)[swings.argmax()] >= FEWEST_POINTS - 1 and (
            closed or swings.max() > 0.95 * window
        ):
            kept.append(cycle)
            window = float(swings.max())
    return kept


def _labelled(vertices: list[int], labels: Array) -> list[Cycle]:
    if not np.isfinite(labels).all():
        return []
    ends = np.unique([0, *np.flatnonzero(np.diff(labels)), len(labels) - 1]).tolist()
    return [
        Cycle(
            int(labels[last]),
            [first, *vertices[bisect_right(vertices, first) : bisect_left(vertices, last)], last],
        )
        for first, last in pairwise(ends)
    ]


def _returning(time: Array, voltage: Array, vertices: list[int], near: float) -> list[list[int]]:
    """Walk two vertices on from the start, and from there to the voltage of the start."""
    corners = sorted({*vertices, len(voltage) - 1})
    # A record that opens with a rest, rather than with part of a sweep, starts at its first vertex.
    lead = abs(voltage[vertices[0]] - voltage[0]) * (time[vertices[1]] - time[vertices[0]])
    sweep = abs(voltage[vertices[1]] - voltage[vertices[0]]) * (time[vertices[0]] - time[0])
    start, cycles = 0 if 0.5 * sweep < lead < 2 * sweep else vertices[0], []
    while start < len(voltage) - 1:
        following = bisect_right(corners, start)
        cuts = [start, *corners[following : following + 3]]
        if len(cuts) == 4:
            onward = voltage[cuts[2] : cuts[3] + 1] - voltage[start]
            onward *= np.sign(onward[-1] - onward[0])
            interval = (onward[-1] - onward[0]) / (len(onward) - 1)
            if onward[0] >= -max(near, 1.5 * interval):
                cuts.pop()
            elif onward[-1] >= 0:
                cuts[3] = cuts[2] + int(np.abs(onward).argmin())
            elif onward[-1] < -0.05 * (onward[-1] - onward[0]):
                # The start lies outside the window, so cycles begin at the first vertex.
                start = cuts[1]
                continue
        cycles.append(cuts)
        start = cuts[-1]
    return cycles


def _vertex(time: Array, voltage: Array, previous: int, point: int, following: int) -> int:
    """Move a vertex to where the two sweeps meet: in noise, the extreme sample is only near it."""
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
