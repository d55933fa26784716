from contextlib import ExitStack

import numpy as np
import pytest

from caprig_daemon.devices.ni_daqmx import NiDaqmx
from support.daqmx import DaqServer
from support.daqmx_boards import Board
from support.daqmx_wiring import INPUTS, SOURCE, WIRED
from support.far_end import driver


class Bench:
    def __init__(self, server, stack, folder):
        self.server, self._stack, self._folder = server, stack, folder
        self.board = server.boards["Dev1"]

    def make(self, ports=WIRED, folder=None, **changes):
        table = {
            "device": "Dev1",
            "grpc": self.server.address,
            "timeout": 60,
            "settle": 0,
            "sample_rate": 1000,
        }
        table |= {"inputs": INPUTS, "sources": {"ao0": SOURCE} if ("source", "ao0") in ports else {}}
        daq = driver(NiDaqmx, ports, folder or self._folder, **table | changes)
        self._stack.callback(daq.close)
        return daq

    def start(self, ports=WIRED, **changes):
        daq = self.make(ports, **changes)
        daq.open()
        self.format = daq.start(["ai0", "ai1"])
        return daq

    def values(self, daq, samples=100):
        rows = zip(daq.read(samples).data, self.format.channels, strict=True)
        return np.array([row * channel.scale + channel.offset for row, channel in rows])


@pytest.fixture
def attach(tmp_path):
    with ExitStack() as stack:
        yield lambda *arguments, **keys: Bench(
            stack.enter_context(DaqServer(Dev1=Board(*arguments, **keys))), stack, tmp_path
        )
