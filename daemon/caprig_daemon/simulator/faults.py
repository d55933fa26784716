"""Makes things go wrong on purpose, from any process, by writing to the simulator's memory file."""

import math
import time
from collections.abc import Sequence
from pathlib import Path

from caprig_bus.errors import CaprigError
from caprig_bus.settings import unknown
from caprig_daemon.simulator.memory import Memory, memories
from caprig_daemon.simulator.settings import CELL_FAULTS, DEVICE_FAULTS, Fault

#: These stop the simulated clock, so they end by the wall clock.
_STOPPING = ("lost", "hang")


def inject(data_dir: Path, kind: str, cell: str | None = None, *, value: float | None = None) -> None:
    """Start a fault, which lasts until it is cleared, also across restarts."""
    fault = Fault.from_table({"kind": kind, "cell": cell, "value": value})
    for memory in _find(data_dir, cell):
        _begin(memory, fault)


def clear(data_dir: Path, kind: str | None = None, cell: str | None = None) -> None:
    """End the faults of one kind, of one cell, or all."""
    if kind is not None and kind not in DEVICE_FAULTS + CELL_FAULTS:
        raise CaprigError(unknown("fault", kind, [*DEVICE_FAULTS, *CELL_FAULTS]))
    for memory in _find(data_dir, cell):
        if cell is None:
            memory.header["faults"][[kind in (None, each) for each in DEVICE_FAULTS]] = 0
        for name, state in zip(memory.names, memory.states, strict=True):
            if cell in (None, name):
                state["faults"][[kind in (None, each) for each in CELL_FAULTS]] = 0


def begin_due(memory: Memory, faults: Sequence[Fault]) -> None:
    """Start the settings' faults whose time has come, each once in the life of the data directory."""
    since, now = memory.header["scheduled"], memory.header["clock"]
    memory.header["scheduled"] = now
    for fault in faults:
        if since < fault.at <= now:
            _begin(memory, fault)


def device_has(memory: Memory, kind: str) -> bool:
    end = memory.header["faults"][DEVICE_FAULTS.index(kind)]
    return bool(end and end > _now(memory, kind))


def take_overrun(memory: Memory) -> bool:
    """Say whether an overrun is due, and use it up."""
    if due := device_has(memory, "overrun"):
        memory.header["faults"][DEVICE_FAULTS.index("overrun")] = 0
    return due


def cell_faults(memory: Memory, index: int) -> dict[str, float | None]:
    """Return the faults that a cell has now, each with its value."""
    state, now = memory.states[index], memory.header["clock"]
    return {
        kind: None if math.isnan(value) else value
        for kind, end, value in zip(CELL_FAULTS, state["faults"], state["fault_values"].tolist(), strict=True)
        if end > now
    }


def _now(memory: Memory, kind: str) -> float:
    return time.time() if kind in _STOPPING else float(memory.header["clock"])


def _begin(memory: Memory, fault: Fault) -> None:
    end = _now(memory, fault.kind) + (fault.duration or math.inf)
    if fault.cell is None:
        memory.header["faults"][DEVICE_FAULTS.index(fault.kind)] = end
    else:
        state, slot = memory.states[memory.names.index(fault.cell)], CELL_FAULTS.index(fault.kind)
        state["fault_values"][slot] = math.nan if fault.value is None else fault.value
        state["faults"][slot] = end


def _find(data_dir: Path, cell: str | None) -> list[Memory]:
    found = memories(data_dir)
    if not found:
        raise CaprigError(f"no simulator has run in {data_dir}; start the rig first")
    chosen = [memory for memory in found if cell is None or cell in memory.names]
    if not chosen:
        raise CaprigError(unknown("cell", cell, [name for memory in found for name in memory.names]))
    return chosen
