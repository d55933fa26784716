"""What is checked with no board attached."""

import sys
from pathlib import Path

import pytest

from caprig_bus.settings import SettingsError
from caprig_daemon.devices import Place
from caprig_daemon.devices.ni_daqmx import NiDaqmx
from support.daqmx_wiring import HOLDING, INPUTS, LINES
from support.examples import EXAMPLES
from support.far_end import driver


@pytest.mark.parametrize(
    ("table", "role", "port", "text"),
    [
        ({}, "voltage", "AI0", 'such as "ai0"'),
        ({}, "current", "ai0", r"`shunt` or `transducer` in \[devices.device.inputs.ai0\]"),
        ({"inputs": INPUTS}, "voltage", "ai1", "reads a current"),
        ({}, "source", "ao0", "describe the amplifier"),
        ({}, "camera", "", "no camera port"),
        ({"model": "PCI-6154"}, "voltage", "ai4", "has 4 analog inputs"),
        ({"model": "usb-4432"}, "source", "ao0", "has no analog outputs"),
        ({"model": "USB-4431"}, "relay", LINES[0], "use a relay board"),
        ({"model": "USB-4431", "sources": {"ao0": HOLDING}}, "source", "ao0", "remove `hold`"),
        ({"inputs": {"ai1": {"shunt": 1, "transducer": 1}}}, "current", "ai1", "either"),
        ({"grpc": "localhost"}, "voltage", "ai0", "HOST:PORT"),
    ],
)
def test_a_wrong_port_or_table_is_refused_without_hardware(table, role, port, text):
    with pytest.raises((ValueError, SettingsError), match=text):
        driver(NiDaqmx, device="Dev1", **table).check_port(role, port)


def test_a_hold_by_another_cells_voltage_is_refused():
    ports = (("voltage", "ai2"), ("source", "ao0"), ("voltage", "ai0"), ("source", "ao1"))
    settings = NiDaqmx.settings_type.from_table({"device": "Dev1", "sources": {"ao0": HOLDING}})
    with pytest.raises(ValueError, match="this cell's voltage input"):
        NiDaqmx(settings, Place("daq", Path(), Path(), ports, ("A", "B"))).check_port("source", "ao0")


@pytest.mark.parametrize("name", ["ni-multisine", "noise-bench"])
def test_the_examples_are_checked_without_loading_nidaqmx(name, cli, monkeypatch):
    monkeypatch.setattr("caprig_daemon.devices.ni_daqmx", sys.modules[NiDaqmx.__module__.rpartition(".")[0]])
    for module in list(sys.modules):
        if module.startswith("caprig_daemon.devices.ni_daqmx"):
            monkeypatch.delitem(sys.modules, module)
        elif module.startswith("nidaqmx"):
            monkeypatch.setitem(sys.modules, module, None)
    outcome = cli("check", EXAMPLES / f"{name}.toml")
    assert (outcome.code, outcome.err) == (0, "")
