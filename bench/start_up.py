"""How soon the commands and the daemon start, and what an ordinary three-cell ageing rig costs."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rigs import Running, usage, wait_for, write_rig

import caprig

CAPRIG = Path(sys.executable).with_name("caprig")


def first_line(*arguments: object) -> float:
    """Return the least time to a command's first line of output."""
    times = []
    for _ in range(7):
        start = time.monotonic()
        with subprocess.Popen(
            [CAPRIG, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            assert process.stdout.readline()
            times.append(time.monotonic() - start)
            process.kill()
    return min(times)


def ageing_rig(folder: Path) -> None:
    cell = {"protocol": "cycling", "mass": "245 mg", "parameters": {"check_up_current": "5 A/g"}}
    cells = {name: cell | {"thermometer": f"sim:{name}"} for name in "ABC"}
    path = write_rig(folder, [], cells, {"speed": 1, "sample_rate": "1 kHz"})
    for _ in range(2):  # The first start fills the cache of kernels.
        start = time.monotonic()
        with Running(path, "--http-port", "0") as rig:
            rig.cell()
            answers = time.monotonic() - start
            rig.cell(state="running")
            running = time.monotonic() - start
    print(f"daemon: answers after {answers:.2f} s, cells running after {running:.2f} s")
    with Running(path, "--http-port", "0") as rig:
        rig.cell(state="running")
        print(f"caprig --help: {first_line('--help'):.2f} s")
        print(f"caprig watch: {first_line('watch', '--rig', rig.data_dir):.2f} s")
        print(f"caprig watch --json: {first_line('watch', '--rig', rig.data_dir, '--json'):.2f} s")
        before, start = usage(rig), time.monotonic()
        time.sleep(60)
        after, took = usage(rig), time.monotonic() - start
    shares = {name: (after[name].cpu - before[name].cpu) / took for name in after}
    print(f"three cells cycling, simulator included: {sum(shares.values()):.1%} of a core:", end=" ")
    print(", ".join(f"{name} {share:.1%}" for name, share in shares.items()))


def first_demo(folder: Path) -> None:
    environment, start = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}, time.monotonic()
    command = [CAPRIG, "demo", "--data-dir", folder / "demo", "--http-port", "0"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        with caprig.connect(folder / "demo") as client:
            wait_for(lambda: client.status().state == "running")
            compiled = set(folder.glob("cache/**/*.nbc"))
            wait_for(
                lambda: {"gcd", "eis", "noise", "thermal"} <= {result.kind for result in client.latest()}
            )
        print(f"demo, with nothing compiled: all four kinds of result after {time.monotonic() - start:.1f} s")
        process.terminate()
        process.communicate()
    late = set(folder.glob("cache/**/*.nbc")) - compiled
    print(f"kernels compiled: {len(compiled)} before the cells started, {len(late)} after")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        first_demo(Path(scratch))
        ageing_rig(Path(scratch) / "ageing")
