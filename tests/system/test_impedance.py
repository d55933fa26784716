"""Simulated cells through the daemon, the bus and the nodes. This proves the plumbing, not the physics."""

import json

import numpy as np
import pytest

from support.impedance import CELLS, LIMITS, assert_recovered
from support.rigs import run_to_end, write_rig

#: The pore model alone, so that the simulated cell has exactly the listed parameters.
PLAIN = {"capacitance_slope": 0, "diffusion_capacitance": 0, "initial_voltage": 1.5}
#: 0.4 V over the record, more than ten times the lowest tone.
DRIFT = -0.04
PLANTED = {
    "high Rs": ("fail", {"series_resistance": 0.031}),
    "low Q": ("fail", {"cpe_coefficient": 5.5}),
    "low d": ("fail", {"cpe_exponent": 0.95}),
    "missing": ("open_contact", {"contact": "open"}),
    "bridged": ("shorted_contact", {"contact": "shorted"}),
}


def test_a_batch_of_forty_is_measured_and_sorted(tmp_path, cli):
    references = {name: cell | PLAIN for name, cell in CELLS.items()}
    references |= {f"{name} drifting": cell | {"voltage_drift": DRIFT} for name, cell in references.items()}
    others = {f"P{k}": {"cpe_coefficient": q} for k, q in enumerate(np.linspace(6.5, 6.9, 29).tolist())}
    others |= {name: defect for name, (_, defect) in PLANTED.items()}
    cells = references | {name: cell | {"initial_voltage": 0.3} for name, cell in others.items()}
    rig = write_rig(
        tmp_path,
        [{"step": "multisine", "amplitude": "0.7 A", "screen": True}],
        {name: {"serial": f"SN {name}"} for name in cells},
        {"sample_rate": "5 kHz", "cells": cells, "adc": {"skew": "10 us"}},
        analysis={"screening": {"limits": LIMITS}},
    )
    spectra = {result.cell: result for result in run_to_end(rig) if result.kind == "eis"}
    assert len(spectra) == 40
    for name, cell in references.items():
        assert len(spectra[name].data["frequency"]) == 7
        assert_recovered(spectra[name], cell)
        assert spectra[name].data["voltage"] == pytest.approx(
            1.5 + 5.5 * cell.get("voltage_drift", 0), abs=0.05
        )

    outcome = cli("screen", "--rig", tmp_path / "data", "--json")
    verdicts = {line["data"]["serial"]: line["verdict"] for line in map(json.loads, outcome.out.splitlines())}
    assert verdicts == {f"SN {name}": PLANTED.get(name, ("pass",))[0] for name in cells}
    assert outcome.code == 1
