import pytest

from caprig_daemon.devices.interface import Place
from caprig_daemon.simulator.device import Simulator
from caprig_daemon.simulator.settings import SimulatorSettings


@pytest.fixture
def simulator(tmp_path):
    """Open and start a simulator. By default it has one cell, at 1 V, sampled at 10 S/s."""

    def make(ports=("A.voltage", "A.current"), *, wired=(), folder="", start=True, **table):
        table = {"speed": "max", "sample_rate": 10, "cells": {"A": {"initial_voltage": 1}}} | table
        device = Simulator(
            SimulatorSettings.from_table(table), Place("sim", tmp_path, tmp_path / folder, wired)
        )
        if start:
            device.open()
            device.format = device.start(ports)
            scales = [[channel.scale] for channel in device.format.channels]
            device.values = lambda samples: device.read(samples).data * scales
        return device

    return make
