"""A quantity over a cell's life, with its uncertainty, and like set beside like."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from caprig.figures import words
from caprig.figures.decimation import extremes, spread
from caprig.figures.style import COLOURS, Figure, Scale, Trace, axis, band, error_bars, figure, line, log_axis

Conditions = Mapping[str, float | str]

_BUCKETS = 600
_MOST_MARKERS = 60
_TOLERANCE = 0.05


def alike(first: Conditions, second: Conditions) -> bool:
    """Tell whether two results may share a curve. Measured conditions are never exactly equal."""
    return first.keys() == second.keys() and _agree(first, second)


def _agree(first: Conditions, second: Conditions) -> bool:
    """Compare the conditions that both have."""
    return all(
        _close(key, value, second[key]) for key, value in first.items() if second.get(key, value) != value
    )


def _close(key: str, first: float | str, second: float | str) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return first == second
    near_zero = 0.02 if key.endswith("voltage") or key == "bias" else 0.0
    return math.isclose(first, second, rel_tol=_TOLERANCE, abs_tol=near_zero)


@dataclass(frozen=True, eq=False)
class Series:
    """One quantity under one set of conditions. However many points it has been given, it holds few."""

    conditions: Conditions
    #: Rows of x, value, u and the result's number.
    rows: NDArray[np.float64]
    count: int = 0

    def extended(self, rows: NDArray[np.float64]) -> "Series":
        rows = rows[np.isfinite(rows[:, :2]).all(axis=1)]
        joined = np.concatenate([self.rows, rows])
        joined = joined[np.argsort(joined[:, 0], kind="stable")]
        if len(joined) > 2 * _BUCKETS:
            joined = joined[extremes(joined[:, 0], joined[:, 1], _BUCKETS)]
        return Series(self.conditions, joined, self.count + len(rows))


@dataclass(frozen=True)
class Limit:
    name: str
    value: float
    conditions: Conditions


class Trend:
    """Collects a quantity's values into one series for each set of conditions."""

    def __init__(self, name: str, unit: str) -> None:
        self.name, self.unit = name, unit
        self._series: list[Series] = []

    def add(self, conditions: Sequence[Conditions], rows: NDArray[np.float64]) -> None:
        """Take rows of x, value, u and a number that names the result, each with its conditions."""
        # Most rows share their conditions object with thousands of others, so each object is matched once.
        _, first, member = np.unique(
            np.fromiter(map(id, conditions), int), return_index=True, return_inverse=True
        )
        places = np.zeros(len(first), int)
        for one in np.argsort(first).tolist():
            places[one] = self._place(conditions[first[one]])
        chosen = places[member]
        for place in set(places.tolist()):
            self._series[place] = self._series[place].extended(rows[chosen == place])

    def _place(self, conditions: Conditions) -> int:
        for place, series in enumerate(self._series):
            if alike(series.conditions, conditions):
                return place
        self._series.append(Series(conditions, np.empty((0, 4))))
        return len(self._series) - 1

    def like(self, conditions: Conditions, most: int) -> list[int]:
        """Name up to `most` results taken under these conditions, spread evenly from the first to the last."""
        for series in self._series:
            if series.count and alike(series.conditions, conditions):
                return [int(number) for number in spread(series.rows[:, 3].tolist(), most)]
        return []

    def figure(self, x_title: str, limits: Sequence[Limit] = ()) -> Figure | None:
        """Draw the longest series, and say so if there are more than colours to tell them apart."""
        found = [series for series in self._series if series.count]
        if not found:
            return None
        longest = sorted(found, key=lambda series: -series.count)[: len(COLOURS)]
        shown = [series for series in found if series in longest]
        rows = np.concatenate([series.rows for series in shown])
        scale, ends = Scale.of(rows[:, 1], self.unit), [float(rows[:, 0].min()), float(rows[:, 0].max())]
        traces: list[Trace] = []
        for series, label, colour in zip(shown, _labels(shown), COLOURS, strict=False):
            traces += _curve(series, label or self.name, colour, scale)
            for limit in limits:
                if _agree(limit.conditions, series.conditions):
                    level = scale([limit.value] * 2)
                    traces.append(line(ends, level, limit.name, colour, "dash", legendgroup=colour))
        title = self.name + f" ({len(shown)} of {len(found)} conditions)" * (len(shown) < len(found))
        y = scale.axis(self.name)
        if self.unit.startswith("V^2") and rows[:, 1].max() > 10 * rows[:, 1].min():
            y = log_axis(y["title"]["text"], rows[:, 1])
        whole = {"dtick": 1} if x_title != "Time (h)" and ends[1] - ends[0] < 6 else {}
        x = axis(x_title, exponentformat="none", separatethousands=True, **whole)
        return figure(title, traces, x, y, showlegend=True)


def _labels(shown: Sequence[Series]) -> list[str]:
    """Name each series by its main condition, and by as few others as tell it from the rest."""
    keys = list(dict.fromkeys(key for series in shown for key in series.conditions))
    named = [key for key in keys if key in ("current", "scan_rate", "bias", "voltage")]

    def distinct(chosen: list[str]) -> int:
        views = [{key: series.conditions.get(key, "") for key in chosen} for series in shown]
        return sum(not alike(one, other) for one in views for other in views)

    for key in keys:
        if distinct([*named, key]) > distinct(named):
            named.append(key)
    return [words.conditions({k: s.conditions[k] for k in named if k in s.conditions}) for s in shown]


def _curve(series: Series, label: str, colour: str, scale: Scale) -> list[Trace]:
    position, value, u, _ = series.rows.T
    u = np.nan_to_num(u, nan=0.0, posinf=0.0)
    x = Scale()(position)
    curve = line(x, scale(value), label, colour, legendgroup=colour)
    if len(x) <= _MOST_MARKERS:
        curve |= {"mode": "lines+markers", "marker": {"size": 5}}
    if len(x) < 3:
        return [curve | {"error_y": error_bars(scale(u), colour)}]
    return [band(x, scale(value - u), scale(value + u), colour, legendgroup=colour), curve]
