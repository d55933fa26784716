"""One run of one cell, read from the store a piece at a time and held in bounded memory."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from caprig.client import Client
from caprig.figures.results import DETAILS, FOLLOWED, MOST_OVERLAID, OVERLAYS
from caprig.figures.style import Figure
from caprig.figures.trends import Limit, Trend
from caprig.figures.words import name_of
from caprig_bus.messages import Result


class History:
    def __init__(self, client: Client, cell: str, run: int, analysis: str = "live") -> None:
        self._client, self._cell, self._analysis = client, cell, analysis
        self._run = run
        self._trends: dict[tuple[str, str], Trend] = {}
        self._read: dict[tuple[str, str], int] = {}

    def figures(self, newest: Result, health: Result | None) -> list[Figure]:
        """Draw the newest result of a kind among earlier ones like it, and its main quantities over the run."""
        kind = newest.kind
        indicators = [
            one for one in (health.data.get("indicators", ()) if health else ()) if one["kind"] == kind
        ]
        names = dict.fromkeys(
            [*FOLLOWED.get(kind, ()), *(one["quantity"] for one in indicators if _limits([one]))]
        )
        trends = {name: self._trend(kind, name) for name in names}
        drawn = []
        if kind in OVERLAYS and kind != "gcd":
            drawn += OVERLAYS[kind]([*self._earlier(newest, trends[FOLLOWED[kind][0]]), newest])
        if kind in DETAILS:
            drawn += DETAILS[kind](newest)
        for name, trend in trends.items():
            limits = _limits([one for one in indicators if one["quantity"] == name])
            if figure := trend.figure("Cycle" if kind == "gcd" else "Time (h)", limits):
                drawn.append(figure)
        return sorted(drawn, key=lambda figure: figure["data"][0]["type"] == "heatmap")

    def _trend(self, kind: str, name: str) -> Trend:
        """Bring a trend up to date. Results from data that was cut short stay out of it."""
        key = kind, name
        new = self._client.series(
            self._cell, kind, name, analysis=self._analysis, after=self._read.get(key, 0)
        )
        trend = self._trends.setdefault(key, Trend(name_of(name), new.unit))
        if new.seq:
            trend.unit = new.unit
            x = new.cycle if kind == "gcd" else np.array(new.elapsed) / 3600
            wanted = (np.array(new.run) == self._run) & np.array(new.complete)
            rows = np.array([x, new.value, new.u, new.seq], dtype=float).T
            trend.add(list(compress(new.conditions, wanted.tolist())), rows[wanted])
            self._read[key] = new.seq[-1]
        return trend

    def _earlier(self, newest: Result, trend: Trend) -> list[Result]:
        return [
            result
            for seq in trend.like(newest.conditions, MOST_OVERLAID)
            if seq < newest.seq
            for result in self._client.results(analysis=self._analysis, after=seq - 1, limit=1)
        ]


def _limits(indicators: Sequence[dict[str, Any]]) -> list[Limit]:
    """Take each indicator's end-of-life limit, or its warning level where it can only warn."""
    found = []
    for indicator in indicators:
        if indicator.get("limit") is not None:
            found.append(Limit("end of life", indicator["limit"], indicator["conditions"]))
        elif indicator.get("warning_limit") is not None and indicator["name"] != "hotspot":
            found.append(Limit("warning level", indicator["warning_limit"], indicator["conditions"]))
    return found
