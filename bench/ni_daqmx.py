"""The cost of reading an NI board, and the time from killing the daemon to a safe output. The boards are emulated."""

import signal
import statistics
import sys
import tempfile
import time
import tomllib
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from nidaqmx._grpc_interpreter import GrpcStubInterpreter

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from caprig_daemon.devices.ni_daqmx import NiDaqmx  # noqa: E402
from support.daqmx import DaqServer  # noqa: E402
from support.daqmx_boards import PCI_6154, Board  # noqa: E402
from support.far_end import driver  # noqa: E402
from support.rigs import Running, merged, write_tables  # noqa: E402

CHANNELS, RATE, BLOCK = 80, 250_000, 25_000


def reading():
    """NI's C library is replaced by a copy of the same size. Everything above it is real."""
    codes = np.ones((CHANNELS, BLOCK), np.int16)

    def copy(_self, _task, samples, _timeout, _order, array):
        array[...] = codes
        return array, samples

    with DaqServer(Dev1=Board(replace(PCI_6154, inputs=CHANNELS))) as server:
        daq = driver(NiDaqmx, device="Dev1", grpc=server.address, sample_rate=RATE, timeout=60)
        daq.open()
        daq.start([f"ai{number}" for number in range(CHANNELS)])
        with patch.object(GrpcStubInterpreter, "read_binary_i16", copy):
            began = time.thread_time()
            for _ in range(100):
                daq.read(BLOCK)
            share = (time.thread_time() - began) / (100 * BLOCK / RATE)
        print(f"{CHANNELS} channels at {RATE} S/s: {100 * share:.2f} % of a core")
        daq.close()


def killing():
    """Both boards of the example, with all three cells under power."""
    boards = {name: Board(PCI_6154, volts={"ai0": 1, "ai2": 1}) for name in ("Dev1", "Dev2")}
    with DaqServer(1, **boards) as server, tempfile.TemporaryDirectory() as folder:
        device = {"grpc": server.address, "timeout": 60, "sample_rate": 1000}
        steps = [{"step": "charge", "current": "0.1 A", "duration": "1 h"}]
        tables = tomllib.loads((ROOT / "examples" / "ni-multisine.toml").read_text())
        tables = merged(tables, {"devices": {"daq1": device, "daq2": device}})
        with Running(
            write_tables(Path(folder), tables | {"protocols": {"impedance": {"steps": steps}}})
        ) as rig:
            rig.until(lambda: sum(len(board.on) for board in boards.values()) == 6)
            began = time.monotonic()
            rig.process.send_signal(signal.SIGKILL)
            while any(board.on for board in boards.values()) and time.monotonic() < began + 30:
                time.sleep(0.002)
            taken = time.monotonic() - began
            rig.wait()
            while server.tasks and time.monotonic() < began + 30:
                time.sleep(0.01)
    return taken


if __name__ == "__main__":
    reading()
    times = [killing() for _ in range(5)]
    print(f"SIGKILL to all outputs safe: median {statistics.median(times):.2f} s, longest {max(times):.2f} s")
