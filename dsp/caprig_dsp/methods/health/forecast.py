"""Extrapolates an indicator to its end-of-life limit, and declines where the data cannot bear that."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_CAPACITY = 64
_FEWEST = 8
#: A forecast may reach this many times the span of the history ahead.
_HORIZON = 3.0
#: No interval is narrower than this factor either way: the law of ageing is not known.
_MODEL_MARGIN = 1.25


class Withheld(Exception):
    """Why there is no forecast."""


class Forecast(NamedTuple):
    """What remains after `at`, with an interval meant to hold nine times in ten."""

    unit: Literal["cycles", "hours"]
    at: float
    remaining: float
    low: float
    high: float | None


@dataclass
class History:
    """Cycle, hours and value, averaged ever more widely so that at most 64 points remain."""

    points: list[list[float]] = field(default_factory=list)
    width: int = 1
    #: How many readings the last point holds so far.
    filled: int = 1

    def add(self, cycle: float, hours: float, value: float) -> None:
        if self.points and self.filled < self.width:
            self.filled += 1
            pairs = zip(self.points[-1], (cycle, hours, value), strict=True)
            self.points[-1] = [mean + (new - mean) / self.filled for mean, new in pairs]
            return
        if len(self.points) == _CAPACITY:
            self.points = np.reshape(self.points, (-1, 2, 3)).mean(axis=1).tolist()
            self.width *= 2
        self.points.append([float(cycle), hours, value])
        self.filled = 1


def forecast(
    history: History, baseline: float, limit: float, least: float, now: tuple[float, float]
) -> list[Forecast]:
    """Forecast in cycles and in hours, as far as each advances.

    `now` is the present cycle and hour. `least` is the share of the way to the limit that must be behind.
    """
    points = history.points[: None if 2 * history.filled > history.width else -1]
    if len(points) < _FEWEST:
        raise Withheld("there are too few readings")
    if any((value - baseline) / (limit - baseline) < least for *_, value in points[-2:]):
        raise Withheld("the change so far is too small to tell from formation or a pause")
    *axes, values = np.array(points).T
    way = (values - baseline) / (limit - baseline)
    forecasts, reason = [], Withheld("neither cycles nor hours advance")
    units: tuple[Literal["cycles", "hours"], ...] = ("cycles", "hours")
    for unit, axis, present in zip(units, axes, now, strict=True):
        if len(np.unique(axis[len(axis) // 2 :])) >= _FEWEST // 2:
            try:
                forecasts.append(Forecast(unit, present, *_remaining(axis - present, way)))
            except Withheld as withheld:
                reason = withheld
    if not forecasts:
        raise reason
    return forecasts


def _remaining(axis: Array, way: Array) -> tuple[float, float, float | None]:
    """Ageing may go on at its present pace, or keep bending as it does now. The interval spans both."""
    span = -float(axis[0])
    # Leave out the flat years before a knee.
    moving = len(way) - int((way[::-1] < 0.25 * way[-3:].min()).argmax() or len(way))
    first = min(max(moving, len(way) // 3), len(way) - _FEWEST)
    x, y = axis[first:] / span, way[first:]
    (bend, pace, level), covariance = _fit(x, y, 2)
    half = min(len(x) // 2, len(x) - 5)
    (slope, start), errors = _fit(x[half:], y[half:], 1)
    if slope <= 4 * math.sqrt(errors[0, 0]):
        (slope, start), errors = _fit(x, y, 1)
    if slope <= 4 * math.sqrt(errors[0, 0]) or np.diff(y).max() > 0.6 * (y[-1] - y[0]):
        raise Withheld("there is no steady trend towards the limit")
    u_slope, u_level = 2 * np.sqrt(np.diag(errors))
    straight = _reach(0.0, slope, start)
    reaches = [_reach(0.0, slope + u_slope, start + u_level), _reach(0.0, slope - u_slope, start - u_level)]
    central = straight
    if abs(bend) > 2 * math.sqrt(covariance[0, 0]):
        # A cell that slows down is taken to follow a square root, as diffusion does, rather than to stop.
        curved = _reach(bend, pace, level) if bend > 0 else _slowing(slope, start)
        reaches.append(curved)
        central = math.sqrt(straight * curved)
    else:
        reaches.append(_slowing(slope, start))
    if central > _HORIZON:
        raise Withheld("the limit lies too far beyond the history so far")
    low, high = min(*reaches, central) / _MODEL_MARGIN, max(*reaches, central) * _MODEL_MARGIN
    # Near the limit the margin shrinks to nothing, but the history resolves no less than its own steps.
    high = max(high, 2 * float(np.median(np.diff(x))))
    return central * span, low * span, high * span if high <= 3 * _HORIZON else None


def _fit(x: Array, y: Array, degree: int) -> tuple[list[float], Array]:
    design = np.vander(x, degree + 1)
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ y
    residuals = y - design @ coefficients
    # Neighbouring points share readings and slow disturbances, so each counts as half of one.
    variance = 2 * float(residuals @ residuals) / (len(x) - degree - 1)
    return coefficients.tolist(), variance * inverse @ inverse.T


def _reach(bend: float, slope: float, level: float) -> float:
    """Return how far ahead a parabola that bends upwards, or a line, reaches 1."""
    left = max(0.0, 1 - level)
    pace = slope + math.sqrt(slope**2 + 4 * bend * left)
    return float(2 * left / pace) if pace > 0 else math.inf


def _slowing(slope: float, level: float) -> float:
    return max(0.0, 1 - level**2) / (2 * level * slope) if level > 0 else math.inf
