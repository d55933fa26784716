"""Tells a camera or thermometer stream which cells are in which stage."""

import math
from dataclasses import dataclass, replace
from typing import Any

from caprig_bus.messages import Step
from caprig_daemon.config.cells import CellTable
from caprig_daemon.config.steps import StepTable
from caprig_daemon.samples import Reading
from caprig_daemon.sequencer.records import Records


class Thermography:
    """One cell's three-stage measurement. Other threads read it without a lock, so each field is set whole."""

    def __init__(self, cell: CellTable, records: Records) -> None:
        self._records = records
        self._view = {
            "region": cell.region and list(cell.region),
            "reference": cell.reference and list(cell.reference),
            "emissivity": cell.emissivity,
            "reference_emissivity": cell.reference_emissivity,
        }
        self.step: Step | None = None
        #: The record of the last measurement that was cut short.
        self.interrupted = 0
        #: Running totals of current squared times time, and of time.
        self.heating = (0.0, 0.0)

    def enter(self, step: StepTable, cycle: int) -> None:
        if not step.stage:
            self.step = None
        elif self.step is None or (step.stage == "baseline" and self.step.stage != "baseline"):
            self.step = replace(self._records.describe("thermal", step.label, self._view), stage=step.stage)
        elif (step.stage, cycle) != (self.step.stage, self.step.cycle):
            self.step = replace(self.step, stage=step.stage, cycle=cycle)

    def add(self, reading: Reading) -> None:
        if self.step is not None:
            mean_square = float(reading.current @ reading.current) / len(reading.current)
            self.heating = (
                self.heating[0] + mean_square * reading.duration,
                self.heating[1] + reading.duration,
            )

    def end(self, interrupted: bool) -> None:
        if interrupted and self.step is not None:
            self.interrupted = self.step.record
        self.step = None


@dataclass
class _Seen:
    record: int
    heating: tuple[float, float]
    current: float


class StageList:
    """The cells that one stream shows, and what its last frame said of them."""

    def __init__(self, cells: dict[str, Thermography]) -> None:
        self._cells = cells
        self._seen: dict[str, _Seen] = {}

    def has_news(self) -> bool:
        """Say whether a measurement has ended since the last frame."""
        return any(
            getattr(self._cells[name].step, "record", 0) != seen.record for name, seen in self._seen.items()
        )

    def next_frame(self) -> tuple[tuple[Step, ...], dict[str, Any]]:
        """Return the steps and the notes for the next frame."""
        steps, seen, interrupted = [], {}, []
        for name, cell in self._cells.items():
            step, heating, before = cell.step, cell.heating, self._seen.get(name)
            if (
                before is not None
                and step is not None
                and (step.record, heating) == (before.record, before.heating)
            ):
                # A fast camera takes many images in one block of current.
                steps.append(step)
                seen[name] = before
                continue
            if before is not None and before.record == cell.interrupted:
                interrupted.append(name)
            if step is not None:
                current = before.current if before else 0.0
                if before is not None and heating[1] > before.heating[1]:
                    current = math.sqrt(
                        max(0.0, heating[0] - before.heating[0]) / (heating[1] - before.heating[1])
                    )
                steps.append(step)
                seen[name] = _Seen(step.record, heating, current)
        self._seen = seen
        notes: dict[str, Any] = (
            {"current": {name: cell.current for name, cell in seen.items()}} if seen else {}
        )
        return tuple(steps), notes | {"interrupted": interrupted} if interrupted else notes
