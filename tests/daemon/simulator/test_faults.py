from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from caprig_daemon.devices.interface import DeviceLost
from caprig_daemon.simulator.faults import clear, inject
from caprig_daemon.simulator.memory import outputs_on


def test_lost_device_stays_lost_until_cleared(simulator, tmp_path):
    device = simulator()
    device.set_current("A", 1, 2.85)
    inject(tmp_path, "lost")
    for call in (lambda: device.read(1), device.open):
        with pytest.raises(DeviceLost):
            call()
    assert outputs_on(tmp_path) == ["A.source"]
    clear(tmp_path, "lost")
    device.open()
    assert outputs_on(tmp_path) == []


def test_read_hangs_until_cleared(simulator, tmp_path):
    device = simulator()
    inject(tmp_path, "hang")
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(device.read, 5)
        with pytest.raises(TimeoutError):
            reading.result(0.05)
        device.safe()
        clear(tmp_path)
        assert reading.result().data.shape == (2, 5)


def test_faults_touch_one_cell_only(simulator, tmp_path):
    names = ["well", "stuck", "non-finite", "overheat", "runaway", "open", "shorted", "thermometer-stale"]
    cells = {name: {"initial_voltage": 1, "thermal_time_constant": 1} for name in names}
    device = simulator([f"{name}.current" for name in names], cells=cells)
    for name in names:
        device.set_current(name, 0.1, 2.85)
    device.read(1)
    for name in names[1:]:
        inject(tmp_path, name, name, value=2 if name == "runaway" else None)
        device.set_current(name, 0.2, 2.85)
    inject(tmp_path, "camera-stale")
    current = device.values(100)
    assert current[:, -1] == pytest.approx([0.1, 0.1, np.nan, 0.2, 2, 0, 0.2, 0.2], abs=1e-3, nan_ok=True)
    assert np.ptp(current[1]) == 0
    temperatures = [device.temperature(name) for name in ("well", "overheat", "thermometer-stale")]
    assert temperatures == [pytest.approx(23, abs=0.5), pytest.approx(103, abs=0.5), None]
    assert device.images() == []
    device.off("runaway")
    assert device.values(1)[4, 0] == pytest.approx(0, abs=1e-3)
    clear(tmp_path)
    assert device.values(20)[:, -1] == pytest.approx([0.1, 0.2, 0.2, 0.2, 0, 0.2, 0.2, 0.2], abs=1e-3)
    assert len(device.images()) == 1


def test_scheduled_faults_happen_once_and_end(simulator):
    faults = [{"kind": "open", "cell": "A", "at": "2 s", "duration": "1 s"}, {"kind": "overrun", "at": 4}]
    device = simulator(faults=faults)
    assert [round(device.values(10)[0, 0]) for _ in range(4)] == [1, 1, 0, 1]
    with pytest.raises(DeviceLost, match="overran"):
        device.read(10)
    restarted = simulator(faults=faults)
    assert [round(restarted.values(10)[0, 0]) for _ in range(6)] == [1] * 6
