"""The node that follows each cell's results and says whether it is ageing."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import TypeAdapter

from caprig_bus.errors import CaprigError
from caprig_bus.messages import Message, Result
from caprig_dsp.methods.health.tracking import CellHealth
from caprig_dsp.nodes.health_settings import HealthSettings
from caprig_dsp.nodes.node import Node

_FORMAT = 1
#: An unchanged verdict is repeated after a tenth as many results as came before, or at these limits.
_MOST_RESULTS = 250
_MOST_SECONDS = 6 * 3600.0


@dataclass
class _Cell:
    run: int
    serial: str
    health: CellHealth = field(default_factory=CellHealth)
    results: int = 0
    reported_results: int = 0
    reported_elapsed: float = 0.0

    def is_due(self) -> bool:
        many = self.results - self.reported_results >= min(_MOST_RESULTS, self.results // 10)
        return many or self.health.elapsed - self.reported_elapsed >= _MOST_SECONDS


_CELLS = TypeAdapter(dict[str, _Cell])


class HealthNode(Node):
    """Gives a verdict at the first result of a run, whenever one changes, and now and then in between."""

    prefixes = ("result.",)

    def __init__(self, settings: HealthSettings) -> None:
        self._limits = settings.limits()
        self._cells: dict[str, _Cell] = {}

    def feed(self, message: Message) -> Iterable[Result]:
        if not isinstance(message, Result) or message.preview or message.analysis != "live":
            return ()
        origin = message.origin
        # Screening sees each cell once, and has a verdict of its own.
        if origin is None or not origin.complete or "screen" in message.conditions:
            return ()
        cell = self._cells.get(message.cell)
        if cell is not None and origin.run < cell.run:
            return ()
        if cell is None or (cell.run, cell.serial) != (origin.run, origin.serial):
            cell = self._cells[message.cell] = _Cell(origin.run, origin.serial)
        alarms = self._alarms(cell)
        if not cell.health.add(message, self._limits):
            return ()
        cell.results += 1
        if self._alarms(cell) == alarms and not cell.is_due():
            return ()
        cell.reported_results, cell.reported_elapsed = cell.results, cell.health.elapsed
        return [replace(cell.health.result(self._limits), cell=message.cell, origin=origin)]

    @staticmethod
    def _alarms(cell: _Cell) -> list[str]:
        return [series.verdict for series in cell.health.series if series.verdict != "healthy"]

    def snapshot(self) -> Any:
        return {
            "format": _FORMAT,
            "cells": _CELLS.dump_python(self._cells, mode="json", exclude_defaults=True),
        }

    def restore(self, snapshot: Any) -> None:
        if snapshot is None:
            return
        if snapshot.get("format") != _FORMAT:
            raise CaprigError(
                "The stored health baselines come from a newer caprig; upgrade to go on with them."
            )
        self._cells = _CELLS.validate_python(snapshot["cells"])
