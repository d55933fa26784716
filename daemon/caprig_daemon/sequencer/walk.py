"""How far a cell has come in its run, and where it goes on from after an interruption."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

from caprig_bus.errors import CaprigError
from caprig_bus.status import CellState
from caprig_daemon.config.steps import Charge, Discharge, Group, Hold, Load, Noise, Rest, StepTable
from caprig_daemon.sequencer import cursor
from caprig_daemon.sequencer.cursor import Cursor

_FORMAT = 1
# An interrupted hold or rest keeps the time it has done, but runs for at least this long (or whole, if shorter).
_LEAST_REPEAT = 3600.0


@dataclass
class Progress:
    """What is stored of a cell's run."""

    state: CellState = "idle"
    reason: str = ""
    interlock: str = ""
    run: int = 0
    serial: str = ""
    #: Of the protocol and the serial number in the rig file when the run began.
    fingerprint: str = ""
    configured_serial: str = ""
    #: Discharges completed.
    cycle: int = 0
    elapsed: float = 0.0
    #: The step under way, and the earlier one that the run would go on from. Both are empty outside a run.
    cursor: Cursor = ()
    resume_at: Cursor = ()
    #: Seconds already done of the step at `credit_at`.
    credit: float = 0.0
    credit_at: Cursor = ()
    #: The least voltage that the cell should have after a short outage.
    expected_voltage: float = 0.0
    #: Each temperature sensor's reading at the start of the run.
    zeros: dict[str, float] = field(default_factory=dict)
    #: The cell's resistance, as seen at the last step of current.
    resistance: float = 0.0

    def to_stored(self) -> dict[str, Any]:
        return {"format": _FORMAT, **asdict(self)}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        values = dict(stored)
        if values.pop("format") != _FORMAT:
            raise CaprigError("the stored run is from a newer caprig; upgrade caprig to go on with it")
        for key in ("cursor", "resume_at", "credit_at"):
            values[key] = tuple(map(tuple, values[key]))
        return cls(**values)


class Walk:
    """Moves the cursor, and keeps `resume_at` on the step that prepares the measurement under way."""

    def __init__(self, root: Group, progress: Progress) -> None:
        self._root, self._progress = root, progress
        progress.cursor = progress.resume_at
        self._previous: StepTable | None = None
        self._preparation: Cursor = ()
        self._prepared = False
        self._baseline: Cursor = ()

    def enter(self) -> tuple[StepTable, float]:
        """Return the step at the cursor, and the seconds of it that were done before an interruption."""
        progress, previous = self._progress, self._previous
        here = progress.cursor
        step = cursor.step_at(self._root, here)
        if isinstance(step, Charge) or (isinstance(step, Hold) and not isinstance(previous, Charge)):
            self._preparation, self._prepared = here, True
        if not step.stage:
            self._baseline = ()
        elif step.stage == "baseline" and (previous is None or previous.stage != "baseline"):
            self._baseline = here
        needs_charge = self._prepared or isinstance(step, Discharge | Load | Noise)
        progress.resume_at = self._baseline or (needs_charge and self._preparation) or here
        return step, progress.credit if progress.credit_at == here else 0.0

    def note(self, step: StepTable, seconds: float) -> None:
        """Record the time done in a step that measures nothing, so that an interruption does not undo it."""
        if isinstance(step, Hold | Rest) and not step.node and not step.stage:
            self._progress.credit_at = self._progress.cursor
            self._progress.credit = max(0.0, min(seconds, step.duration - _LEAST_REPEAT))

    def leave(self, step: StepTable) -> bool:
        """Move past a finished step. Return whether there is another."""
        progress = self._progress
        self._previous = step
        self._prepared &= not step.node
        if progress.credit_at == progress.cursor:
            progress.credit, progress.credit_at = 0.0, ()
        progress.cursor = cursor.following(self._root, progress.cursor) or ()
        if not progress.cursor:
            progress.resume_at = ()
        return bool(progress.cursor)
