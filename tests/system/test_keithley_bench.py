"""The Keithley examples through the real daemon and drivers. Only the instruments are emulated."""

import os
import signal

import numpy as np
import pytest

from support.examples import NO_HEALTH, example
from support.far_end import SerialEnd, TcpEnd
from support.keithley import Keithley2400Emulator, Keithley2450Emulator, plain_cell
from support.lepton import FAKE_OPENCV, LeptonEmulator
from support.rigs import Running
from support.waiting import wait_for

# The emulator's clock moves on by a fixed time at each reading, so it does not keep step with the computer's.
UNHURRIED = {"timeout": 60, "interval": 0.01, "clock_tolerance": 1e6}
ROOM, EMISSIVITY = 22.0, 0.95
# The time that a reading's text takes at 9600 baud.
LATENCY = 0.075


def radiance(celsius):
    """Planck's law over the Lepton's band, 8 to 14 um."""
    metres = np.linspace(8e-6, 14e-6, 50)
    return (metres**-5 / np.expm1(0.014388 / (metres * (celsius + 273.15)))).sum()


SCALE = np.arange(0.0, 60.0)
RADIANCES = [radiance(celsius) for celsius in SCALE]


class Filmed(Keithley2400Emulator):
    """Shows the camera the cell's temperature at each reading."""

    def __init__(self, cell, camera):
        super().__init__(cell, tick=0.1, latency=LATENCY)
        self._camera = camera
        self._show()

    def _show(self):
        seen = EMISSIVITY * radiance(ROOM + self.cell.rise) + (1 - EMISSIVITY) * radiance(ROOM)
        scene = np.full(self._camera.shape, ROOM)
        scene[40:80, 60:100] = np.interp(seen, RADIANCES, SCALE)
        self._camera.show(scene)

    def _sample(self):
        reading = super()._sample()
        self._show()
        return reading


def test_keithley_thermal_gives_the_cells_values(tmp_path):
    # 1 A through 0.1 ohm, at 50 K/W, is a rise of 5 K.
    cell = plain_cell(4.0, 0.1, initial_voltage=1.2, thermal_resistance=50, thermal_time_constant=0.2)
    camera = LeptonEmulator(tmp_path / "video0")
    with SerialEnd(smu := Filmed(cell, camera), tmp_path / "tty") as end:
        devices = {
            "smu": {"port": end.port} | UNHURRIED,
            "camera": {"path": str(camera.path), "interval": 0.5},
        }
        devices["smu"]["voltage_accuracy"] = {"gain": "0.1 %"}
        parameters = {"cycles": 2, "low": "0.9 V", "baseline": "20 s", "cooling": "6 s"}
        # One reading a block, so that each step ends on the same reading however busy the computer is.
        changes = {
            "devices": devices,
            "cells": {"A": {"parameters": parameters}},
            "acquisition": {"block": 0.01},
        }
        path = example("keithley-thermal", tmp_path, changes | NO_HEALTH)
        with Running(path, stay=False, env=os.environ | {"PYTHONPATH": str(FAKE_OPENCV)}) as rig:
            assert rig.wait() == 0, rig.output()
            discharges, thermal = (list(rig.client.results(kind=kind)) for kind in ("gcd", "thermal"))
    assert len(discharges) == 2, rig.output()
    for result in discharges:
        capacitance = result.quantities["capacitance"]
        assert capacitance.value == pytest.approx(4.0, rel=0.003)
        assert capacitance.budget["voltage_gain"] == pytest.approx(4.0 * 0.001 / 3**0.5, rel=0.05)
        # The charge goes on until the next command arrives, which takes latency / C off the ESR. u must cover that.
        esr = result.quantities["esr"]
        assert esr.value == pytest.approx(0.1 - LATENCY / 4.0, abs=0.003)
        assert abs(esr.value - 0.1) < 2 * esr.budget["step_timing"] < 0.035
    # The camera keeps the computer's time, so any image may catch the cell as it warms. The plateau is sure.
    assert max(thermal[-1].data["rise"]) == pytest.approx(5.0, rel=0.03)
    assert thermal[-1].quantities["baseline_temperature"].value == pytest.approx(ROOM, abs=0.1)
    assert (smu.isolated, smu.relay_openings, smu.harm, set(smu.rejected)) == (True, 1, [], {"!"})


class Resistor:
    """100 ohm, with the simulated cell's interface."""

    voltage = current = 0.0

    def set_current(self, current, limit=np.inf):
        self.voltage = float(np.clip(100 * current, -limit, limit))
        self.current = self.voltage / 100

    def set_voltage(self, voltage, limit):
        self.set_current(float(np.clip(voltage / 100, -limit, limit)))

    def off(self):
        self.set_current(0.0)

    def step(self, samples):
        pass


def test_first_power_on_gives_ohms_law_on_a_2450(tmp_path):
    with TcpEnd(smu := Keithley2450Emulator(Resistor(), tick=2.0)) as end:
        device = {"driver": "keithley-2450", "host": "127.0.0.1", "port": end.port} | UNHURRIED
        changes = {"devices": {"smu": device}}
        with Running(example("first-power-on", tmp_path, changes), stay=False) as rig:
            assert rig.wait() == 0, rig.output()
            frames = [frame for frame in rig.client.frames("raw.dc.resistor") if frame.data.size]
    seen = {
        (f.steps[0].kind, *pair)
        for f in frames
        for pair in zip(f.values("voltage"), f.values("current"), strict=True)
    }
    assert seen == {("rest", 0, 0), ("current", 1, 0.01), ("hold", 2, 0.02)}
    assert smu.isolated


def test_a_replug_leaves_a_gap_and_a_killed_daemon_leaves_the_output_off(tmp_path, cli):
    with SerialEnd(smu := Keithley2400Emulator(Resistor()), tmp_path / "tty") as end:
        steps = [{"step": "hold", "voltage": "2 V", "current_limit": "25 mA", "duration": "9 d"}]
        changes = {
            "devices": {"smu": {"port": end.port} | UNHURRIED},
            "protocols": {"ohms-law": {"steps": steps}},
        }
        path = example("first-power-on", tmp_path, changes)
        with Running(path) as rig:
            rig.cell("resistor", state="running", current=0.02)
            refusal = cli("doctor", path)
            assert (refusal.code, smu.driving) == (2, True)
            assert "in use by another caprig daemon" in refusal.err

            end.unplug()
            rig.cell("resistor", state="waiting")
            assert smu.driving
            end.plug()
            # A resistor has lost its voltage, as a shorted cell would have.
            assert "fell from 2.00 V" in rig.cell("resistor", state="paused").reason
            rig.client.command("resume", "resistor")
            rig.cell("resistor", state="running", current=0.02)
            assert smu.relay_openings == 1
            rig.until(lambda: list(rig.client.events("gap")))
            assert "may still be on" in " ".join(event.text for event in rig.client.events("device"))

            rig.stop(signal.SIGKILL)
            wait_for(lambda: "its guardian made the outputs safe" in rig.output())
    assert (smu.isolated, smu.harm) == (True, [])
