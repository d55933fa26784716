"""Measures what the simulator costs, in processor time."""

import tempfile
import time
from pathlib import Path

import numpy as np

from caprig_daemon.devices.interface import Place
from caprig_daemon.simulator.device import Simulator
from caprig_daemon.simulator.settings import SimulatorSettings


def cost(
    cells: int, rate: float, block: int, blocks: int, *, camera: bool = False, sine: bool = False
) -> float:
    """Return the seconds that one block takes, while every cell is driven."""
    names = [str(number) for number in range(cells)]
    table = {"speed": "max", "sample_rate": rate, "cells": {name: {"initial_voltage": 1.5} for name in names}}
    with tempfile.TemporaryDirectory() as folder:
        place = Place("sim", Path(folder), Path(folder), () if camera else (("source", "0"),))
        device = Simulator(SimulatorSettings.from_table(table), place)
        device.open()
        device.start([f"{name}.{kind}" for name in names for kind in ("voltage", "current")])
        waveform = 0.5 * np.sin(2 * np.pi * np.arange(block) / block)
        for name in names if sine else ():
            device.play(name, waveform, rate, 2.85)
        began = time.process_time()
        for number in range(blocks):
            for name in names if number % 4 == 0 and not sine else ():
                device.set_current(name, -1.0 if number % 8 else 1.0, 2.85)
            device.read(block)
            device.images()
        device.close()
        return (time.process_time() - began) / blocks


if __name__ == "__main__":
    print(f"3 cells, 10 kS/s, camera, speed 20: {cost(3, 1e4, 1000, 400, camera=True) * 200:.0%} of a core")
    print(f"40 cells, 250 kS/s, waveform: {cost(40, 25e4, 25_000, 3, sine=True) * 1e3:.0f} ns a cell-sample")
