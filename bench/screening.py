"""Forty cells end a multisine at once: what does the analysis cost, and how soon are the verdicts out?

python bench/screening.py
"""

import timing  # noqa: F401  # Pins numpy to one thread.

# isort: split
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import caprig
from caprig_bus.errors import CaprigError
from caprig_bus.messages import Channel, Frame, Result, Step
from caprig_dsp.nodes.catalogue import make_node

CELLS = [f"P{position}" for position in range(1, 41)]
BATCHES = 3
TARGET = 1.0
PLANTED = {
    "P4": ("series_resistance = 0.031", "fail"),
    "P11": ("cpe_coefficient = 5.6", "fail"),
    "P19": ("cpe_exponent = 0.95", "fail"),
    "P27": ('contact = "open"', "open_contact"),
}
RIG = f"""
data_dir = "data"
http.enabled = false
devices.sim.driver = "simulator"
[[protocols.p.steps]]
step = "repeat"
times = {BATCHES}
steps = [{{ step = "multisine", amplitude = "0.7 A", screen = true }}]
[analysis.screening.limits]
series_resistance.max = "28 mohm"
cpe_coefficient.min = 6.3
cpe_exponent.min = 0.97
"""
CELL = """
[devices.sim.cells.{0}]
initial_voltage = 0.3
{1}
[cells.{0}]
capacitance = "10 F"
rated_voltage = "2.7 V"
rated_current = "3 A"
protocol = "p"
source = "sim:{0}"
voltage = "sim:{0}.voltage"
current = "sim:{0}.current"
"""


def node_cost(rate: int = 250_000, block: int = 25_000) -> tuple[float, float]:
    """Return the impedance node's share of a core while records last, and its seconds to finish them all."""
    tones = np.array([1, 5, 21, 99, 465, 2155, 9999])
    s = 0.2j * np.pi * tones
    admittance = 6.7 * s**0.984
    impedance = 230e-9 * s + 0.0228 + np.sqrt(0.0485 / admittance) / np.tanh(np.sqrt(0.0485 * admittance))
    phasors = np.zeros((2, 5 * rate + 1), complex)
    phasors[:, tones] = 0.14 * 5 * rate * np.array([impedance, s**0]) * np.exp(1j * np.arange(7) ** 2)
    signals = np.fft.irfft(phasors) + np.random.default_rng(0).normal([[2], [0]], 1e-4, (2, 10 * rate))
    blocks = [
        part.copy() for part in np.hsplit((signals * 6553.6).round().astype(np.int16), 10 * rate // block)
    ]
    channels = (Channel("voltage", "V", 1 / 6553.6), Channel("current", "A", 1 / 6553.6))
    settings = {"segments": [{"start": 0, "samples": 10 * rate, "frequencies": (tones / 10).tolist()}]}
    node, costs = make_node("impedance", {}), []
    node.warm_up()
    for record in range(5):
        steps, spent = [Step(cell, record, "multisine", settings=settings) for cell in CELLS], []
        for index, data in enumerate(blocks):
            end, start = "done" if data is blocks[-1] else "", time.process_time()
            frames = (Frame(step.cell, 0, 0, rate, channels, data, (step,), index, end) for step in steps)
            results = [result for frame in frames for result in node.feed(frame)]
            spent.append(time.process_time() - start)
        found = [result.quantities["series_resistance"].value for result in results]
        assert np.allclose(found, np.full(len(CELLS), 0.0228), rtol=1e-3)
        costs.append((np.mean(spent[:-1]) * rate / block, spent[-1]))
    share, finish = np.median(costs, axis=0)
    return share, finish


def delays(folder: Path) -> dict[str, list[float]]:
    """Run the simulated rig in real time. Return seconds from each record's end to its results, at a client."""
    cells = (CELL.format(name, PLANTED.get(name, ("",))[0]) for name in CELLS)
    (folder / "rig.toml").write_text(RIG + "".join(cells))
    command = [sys.executable, "-m", "caprig", "run", str(folder / "rig.toml"), "--stay"]
    found: dict[str, list[float]] = {"eis": [], "screening": []}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as daemon:
        try:
            while not answers(folder / "data"):
                assert daemon.poll() is None, "the daemon has ended"
                time.sleep(0.2)
            with caprig.connect(folder / "data") as client:
                results = client.subscribe("result.")
                while len(found["screening"]) < BATCHES * len(CELLS):
                    result = results.get(60)
                    assert isinstance(result, Result), "no result came for a minute"
                    assert result.origin
                    found[result.kind].append(time.time() - result.origin.time)
                    if result.kind == "screening":
                        assert result.verdict == PLANTED.get(result.cell, ("", "pass"))[1], result
        finally:
            daemon.terminate()
    return found


def answers(rig: Path) -> bool:
    try:
        with caprig.connect(rig) as client:
            return bool(client.status())
    except CaprigError:
        return False


def main() -> int:
    share, finish = node_cost()
    print(
        f"Impedance node, 40 cells at 250 kS/s: {share:.1%} of a core, then {1e3 * finish:.0f} ms for 40 results"
    )
    with tempfile.TemporaryDirectory() as folder:
        found = delays(Path(folder))
    for kind, seconds in found.items():
        slowest = ", ".join(f"{1e3 * batch.max():.0f}" for batch in np.reshape(seconds, (BATCHES, -1)))
        print(f"Live at 10 kS/s, record's end to the last {kind} result of each batch: {slowest} ms")
    met = max(found["screening"]) < TARGET
    print(f"Every verdict was right. The target of {TARGET:g} s was {'met' if met else 'MISSED'}.")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
