"""What outlives the process: outputs and cells."""

import subprocess
import sys

import numpy as np
import pytest

from caprig_bus.errors import CaprigError
from caprig_daemon.devices.interface import DeviceError, DeviceLost
from caprig_daemon.simulator.faults import inject
from caprig_daemon.simulator.memory import cell_states, outputs_on

OTHER_PROCESS = """
import sys
from pathlib import Path
from caprig_daemon.devices.interface import Place
from caprig_daemon.simulator.device import Simulator
from caprig_daemon.simulator.faults import inject

folder = Path(sys.argv[1])
settings = Simulator.settings_type.from_table({"cells": {"A": {}}})
Simulator(settings, Place("sim", folder, folder)).force_safe()
inject(folder, "overrun")
Simulator(settings, Place("another", folder, folder)).open()
assert not {"numba", "scipy"} & set(sys.modules)
"""


def test_another_process_makes_it_safe_and_injects_a_fault_without_numba(simulator, tmp_path):
    device = simulator()
    device.set_current("A", 1, 2.85)
    device.set_relay("A.load", True)
    device.amplify("A", True)
    assert outputs_on(tmp_path) == ["A.source", "A.load", "A.preamplifier"]
    subprocess.run([sys.executable, "-c", OTHER_PROCESS, tmp_path], check=True)
    assert outputs_on(tmp_path) == []
    with pytest.raises(DeviceLost, match="overran"):
        device.read(1)
    assert device.values(1)[1, 0] == pytest.approx(0, abs=1e-3)


def test_kernel_loads_with_nowhere_to_cache():
    from caprig_daemon.simulator.kernel import _compiled

    # numba has nowhere to cache a function with no file, just as on a read-only system.
    assert _compiled(eval("lambda x: x + 1"))(1) == 2


def test_restart_goes_on_with_the_same_cells_and_new_noise(simulator, tmp_path):
    cells = {"A": {"cycle_life": 10}}
    first = simulator(cells=cells)
    noise = first.read(100).data[1]
    first.set_current("A", 1, 2.85)
    first.read(100)
    first.close()
    before = cell_states(tmp_path)["A"]
    assert outputs_on(tmp_path) == ["A.source"]
    assert min(before.voltage, before.rise, before.age) > 0.02

    second = simulator(cells={"B": {}} | cells, sample_rate=1000)
    assert (outputs_on(tmp_path), cell_states(tmp_path)["A"]) == ([], before)
    voltage, current = second.values(100)
    assert voltage[0] == pytest.approx(before.voltage - 0.025, abs=0.003)
    assert abs(np.corrcoef(noise, current)[0, 1]) < 0.4

    simulator(cells={"A": {"cycle_life": 20}})
    assert cell_states(tmp_path)["A"].age == 0


@pytest.mark.parametrize(
    "spoil", [lambda old: b"", lambda old: old[:-9], lambda old: old[:16] + b"\x63" + old[17:], bytes.upper]
)
def test_spoilt_file_is_refused_with_a_remedy(simulator, tmp_path, spoil):
    simulator().close()
    path = tmp_path / "simulator-sim.state"
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(DeviceError, match="delete it"):
        simulator()


def test_nothing_to_make_safe_or_to_spoil_before_the_first_run(simulator, tmp_path):
    simulator(start=False).force_safe()
    assert (outputs_on(tmp_path), list(tmp_path.iterdir())) == ([], [])
    with pytest.raises(CaprigError, match="start the rig first"):
        inject(tmp_path, "lost")
    simulator()
    for arguments in [("melt",), ("stuck",), ("stuck", "Z"), ("lost", "A")]:
        with pytest.raises(CaprigError, match="expected"):
            inject(tmp_path, *arguments)
