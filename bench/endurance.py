"""Run the shipped 120,000-cycle protocol on a fast clock, and check that nothing grows but the results."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rigs import Running, usage, write_rig

BUDGET = 50e6


def seconds(*arguments: object) -> float:
    start = time.monotonic()
    subprocess.run(
        [sys.executable, "-m", "caprig", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL
    )
    return time.monotonic() - start


def main(rounds: int, folder: Path) -> list[str]:
    # Currents of 1 A/g and 5 A/g on 245 mg, as in the published run. Two samples a second keep it short.
    cell = {"protocol": "cycling", "mass": "245 mg", "parameters": {"rounds": rounds, "low": "0.1 V"}}
    cell["limits"] = {"min_voltage": "-0.5 V"}
    sim = {"sample_rate": 4, "cells": {"A": {"cycle_life": 120_000}}}
    storage = {"budget": BUDGET, "segment_size": "4 MB"}
    path = write_rig(folder, [], {"A": cell}, sim, acquisition={"block": "60 s"}, storage=storage)
    total, marks, journal, began = rounds * 255 + 5, [], 0, time.monotonic()
    with Running(path, "--http-port", "0") as rig:
        while (status := rig.cell()).state != "finished":
            assert status.state in ("running", "waiting"), status
            journal = max(journal, rig.client.status().storage.journal_bytes)
            if status.cycle >= total * (len(marks) + 1) / 10:
                marks.append(usage(rig))
                print(f"{status.cycle:7} cycles, {time.monotonic() - began:5.0f} s:", end="")
                print(
                    *(f" {name} {u.resident:.0f} MB {u.files} files" for name, u in marks[-1].items()),
                    sep=";",
                    flush=True,
                )
            time.sleep(0.5)
        assert rig.stop() == 0
    start = time.monotonic()
    with Running(path) as rig:
        rig.cell(state="finished")
        timings = {"restart until it answers": time.monotonic() - start}
        rig.until(lambda: rig.client.status().state == "running")
        timings["restart until the nodes are up"] = time.monotonic() - start
        at = ("--rig", rig.data_dir)
        timings["status"] = seconds("status", *at)
        timings["the last results"] = seconds("results", *at, "--last", 20)
        start = time.monotonic()
        cycles = rig.client.series("gcd", "A", "capacitance").cycle
        timings["the whole capacitance series"] = time.monotonic() - start
        store = rig.client.status().storage.store_bytes
    print(
        f"{len(cycles)} results; journal up to {journal / 1e6:.1f} of {BUDGET / 1e6:.0f} MB; store {store / 1e6:.0f} MB"
    )
    print(*(f"{name}: {took:.2f} s" for name, took in timings.items()), sep="\n")
    early, late = marks[1], marks[-1]
    return [
        *([] if list(cycles) == list(range(1, total + 1)) else ["a cycle is missing or doubled"]),
        *([] if journal <= BUDGET else ["the journal passed its budget"]),
        *(f"{name} grew in memory" for name in early if late[name].resident > 1.1 * early[name].resident + 5),
        *(f"{name} grew in open files" for name in early if late[name].files > early[name].files + 5),
        *(f"{name} is slow" for name, took in timings.items() if took > 5),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=480, help="of 250 cycles and a check-up")
    with tempfile.TemporaryDirectory() as scratch:
        faults = main(parser.parse_args().rounds, Path(scratch))
    sys.exit("FAILED: " + "; ".join(faults) if faults else 0)
