"""Through the daemon, the bus and the nodes. The simulator is the truth here, so this proves plumbing."""

import pytest

from caprig_daemon.simulator.settings import SimulatorSettings
from support.rigs import run_to_end, write_rig


def test_the_simulated_noise_and_rise_come_back_and_the_short_form_stops_early(tmp_path):
    cycle = [
        {"step": "charge", "current": "1.4 A", "duration": "2 s"},
        {"step": "discharge", "current": "1.4 A", "duration": "2 s"},
    ]
    steps = [
        {"step": "noise", "duration": "60 s", "label": "full"},
        {"step": "noise", "duration": "10 h", "target_error": "10 %", "band": [5, 15], "label": "short"},
        {"step": "rest", "duration": "20 s", "stage": "baseline"},
        {"step": "charge", "current": "1.4 A", "until": "1 V", "stage": "heating"},
        {"step": "repeat", "times": 15, "stage": "heating", "steps": cycle},
        {"step": "rest", "duration": "10 s", "stage": "cooling"},
    ]
    cell = {"initial_voltage": 0.05, "flicker_noise": 0, "thermal_time_constant": "8 s"}
    camera = {"interval": "1 s", "rows": 144, "columns": 192, "shutter_every": 25, "noise": 0.02}
    sim = {"cells": {"A": cell}, "camera": camera}
    top, bottom, left, right = region = SimulatorSettings.from_table(sim).regions()["A"]
    wiring = {
        "noise": "sim:A.noise",
        "preamplifier": "sim:A",
        "camera": "sim",
        "region": region,
        "reference": "0:8,0:8",
        "emissivity": 0.8,
    }
    results = run_to_end(write_rig(tmp_path, steps, {"A": wiring}, sim))
    full, short = (result for result in results if result.kind == "noise")
    (thermal,) = (result for result in results if result.kind == "thermal")

    assert full.quantities["white_level"].value / 1e-16 == pytest.approx(1, abs=0.08)
    assert full.quantities["band_power"].value / 18e-16 == pytest.approx(1, abs=0.12)
    assert short.verdict == "target_reached"
    assert short.quantities["band_power"].value / 10e-16 == pytest.approx(1, abs=0.35)
    assert short.data["duration"] < 20
    assert thermal.origin.elapsed < 5 * 3600

    found = {name: each.value for name, each in thermal.quantities.items()}
    # 65 K/W, and 1.4 A through the series resistance and a third of the pores'.
    assert found["max_rise"] == pytest.approx(65 * 1.4**2 * (0.0228 + 0.0485 / 3), abs=0.21)
    centre = ((top + bottom) / 2, (left + right) / 2)
    assert (found["hotspot_row"], found["hotspot_column"]) == pytest.approx(centre, abs=1)
    assert thermal.conditions["current"] == 1.4
    assert thermal.data["frames"]["left_out"] >= 3
    assert thermal.origin.complete
