"""What the whole-rig benchmarks share. They drive real daemons with the tests' own support code."""

import sys
from dataclasses import dataclass
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.rigs import Running, simulated_cell, write_rig, write_tables
from support.waiting import wait_for

__all__ = ["Running", "Usage", "simulated_cell", "usage", "wait_for", "write_rig", "write_tables"]


@dataclass(frozen=True)
class Usage:
    cpu: float
    #: Proportional set size: a library that several processes map is counted once among them.
    megabytes: float
    resident: float
    files: int


def usage(rig: Running) -> dict[str, Usage]:
    """Measure the daemon and each of its processes."""
    status = rig.client.status()
    found = {}
    for name, pid in {"daemon": status.pid, **{child.name: child.pid for child in status.processes}}.items():
        process = psutil.Process(pid)
        memory = process.memory_full_info()
        found[name] = Usage(
            sum(process.cpu_times()[:2]), memory.pss / 1e6, memory.rss / 1e6, process.num_fds()
        )
    return found
