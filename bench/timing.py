"""Time our code beside a peer: one thread each, interleaved, and only if both give the same answer.

Import this before numpy, which reads its thread count once.
"""

import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

for _library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{_library}_NUM_THREADS"] = "1"

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Comparison:
    """The least time, in seconds, that each side took."""

    work: str
    peer_name: str
    ours: float
    peer: float
    target: float | None

    @property
    def ratio(self) -> float:
        return self.peer / self.ours

    @property
    def met(self) -> bool:
        return self.target is None or self.ratio >= self.target


def compare(
    work: str,
    ours: Callable[[], Answer],
    peer: Callable[[], Answer],
    *,
    peer_name: str,
    same: Callable[[Answer, Answer], bool],
    target: float | None = None,
    rounds: int = 9,
    clock: Callable[[], float] = time.process_time,
) -> Comparison:
    """Check the answers in an untimed first run, then alternate, so that other load falls on both alike."""
    if not same(ours(), peer()):
        raise AssertionError(f"{work}: the answer differs from that of {peer_name}")

    def seconds(run: Callable[[], Answer]) -> float:
        start = clock()
        run()
        return clock() - start

    our_times, peer_times = zip(*((seconds(ours), seconds(peer)) for _ in range(rounds)), strict=True)
    return Comparison(work, peer_name, min(our_times), min(peer_times), target)


def report(comparisons: Iterable[Comparison]) -> int:
    """Print a Markdown table, and return the exit code: 1 if a target was missed."""
    print("| Work | Peer | caprig, ms | Peer, ms | Ratio | Target |\n| --- | --- | --- | --- | --- | --- |")
    missed = False
    for row in comparisons:
        target = "" if row.target is None else f"{row.target:g}x {'met' if row.met else 'MISSED'}"
        times = f"{row.ours * 1e3:.4g} | {row.peer * 1e3:.4g}"
        print(f"| {row.work} | {row.peer_name} | {times} | {row.ratio:.2f}x | {target} |", flush=True)
        missed |= not row.met
    return int(missed)
