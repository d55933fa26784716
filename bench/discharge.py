"""The cost of the discharge and health nodes, and of long files: python bench/discharge.py"""

import time
from collections.abc import Iterable

import numpy as np

from caprig_bus.messages import Channel, Frame, Message, Result, Step
from caprig_dsp.methods.dc.discharge.cycling import analyze_gcd
from caprig_dsp.nodes.catalogue import make_node

CYCLES = 1000
CHANNELS = (Channel("voltage", "V", limit=5, u_offset=1e-3), Channel("current", "A", limit=5, u_offset=1e-3))


def cycling(cycles: int, half_cycle: int) -> np.ndarray:
    """Time, voltage and current of a 10 F, 30 mOhm cell at 1 A, 20 s each way."""
    current = np.tile(np.repeat([1.0, -1.0], half_cycle), cycles)
    interval, random = 20 / half_cycle, np.random.default_rng(0)
    voltage = 0.6 + np.cumsum(current) * interval / 10 + 0.03 * current
    return np.array([np.arange(current.size) * interval, *random.normal([voltage, current], 1e-4)])


def frames() -> Iterable[Frame]:
    samples, seq = cycling(CYCLES, 150)[1:], 0
    for record, data in enumerate(np.split(samples, 2 * CYCLES, axis=1)):
        voltage, current = samples[:, max(0, 150 * record - 1)]
        before = {"voltage": voltage, "current": current, "time": -20 / 150}
        settings = {"rated_voltage": 2.7, "current": (-1) ** record, "before": before}
        step = Step("A", record, "current", cycle=record // 2, settings=settings)
        for index, block in enumerate(np.split(data, 3, axis=1)):
            seq += 1
            yield Frame(
                "raw.dc.A", 0, 0, 7.5, CHANNELS, block, (step,), index, "done" if index == 2 else "", seq=seq
            )


def through(name: str, messages: list[Message]) -> list[Result]:
    node, start = make_node(name, {}), time.process_time()
    results = [result for message in messages for result in node.feed(message)]
    print(f"{name} node: {(time.process_time() - start) / CYCLES * 1e3:.2f} ms of CPU a cycle")
    return results


if __name__ == "__main__":
    through("health", [*through("discharge", [*frames()])])
    for rows in (1_000_000, 10_000_000):
        record = cycling(rows // 10_000, 5000)
        for label, current in (("with", record[2]), ("without", None)):
            start = time.process_time()
            found = analyze_gcd(record[0], record[1], current, test_current=1, rated_voltage=2.7)
            seconds = time.process_time() - start
            print(f"{rows:,} rows {label} a current column: {len(found)} discharges in {seconds:.1f} s")
