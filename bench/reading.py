"""Time and memory of reading long tables, and the start-up for a small file.

Each size is read in a process of its own, so that its peak memory is its own.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROWS = (100_000, 1_000_000, 10_000_000)
#: Time and memory for each row may grow this much from a million rows to ten million.
LINEAR = 1.5


def write(path: Path, rows: int) -> None:
    """Write a cycler's export: semicolons, decimal commas, and an overload in every 100,000 rows."""
    lines = [
        f"#{n:03d},0;{2.7 - n * 2e-3:.6f};{-1400 - n % 7 * 0.01:.3f}\r\n".replace(".", ",")
        for n in range(1000)
    ]
    thousand = "".join(lines)
    with path.open("w", newline="") as file:
        file.write("time/s;Ewe/V;I/mA\r\n")
        for count in range(rows // 1000):
            text = thousand.replace("2,500000", "OVLD") if count % 100 == 50 else thousand
            file.write(text.replace("#", str(count + 1)))


def read(path: str) -> None:
    from caprig.formats.traces import read_traces

    began = time.process_time()
    (trace,) = read_traces(path)
    print(
        len(trace.voltage),
        time.process_time() - began,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


def start_up() -> float:
    recording = Path(__file__).parents[1] / "examples" / "recording.csv"
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        [sys.executable, "-m", "caprig", "analyze", "gcd", recording], check=True, capture_output=True
    )
    return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)


def main() -> int:
    print("| Rows | File, MiB | CPU, s | Peak memory, MiB |\n| --- | --- | --- | --- |")
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        for rows in ROWS:
            write(path, rows)
            count, seconds, memory = map(
                float, subprocess.check_output([sys.executable, __file__, path]).split()
            )
            assert count == rows - rows // 100_000
            print(
                f"| {rows:,} | {path.stat().st_size / 2**20:.0f} | {seconds:.2f} | {memory:.0f} |", flush=True
            )
            costs.append((seconds / rows, memory / rows))
    print(f"\ncaprig analyze gcd on a small file: {min(start_up() for _ in range(3)):.2f} s of CPU")
    return int(any(large > LINEAR * small for small, large in zip(*costs[-2:], strict=True)))


if __name__ == "__main__":
    sys.exit(read(sys.argv[1]) if sys.argv[1:] else main())
