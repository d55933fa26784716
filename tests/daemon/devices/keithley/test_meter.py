"""Sourcing, resting and failing, on each model."""

import math
import threading

import numpy as np
import pytest

from caprig_bus.settings import SettingsError
from caprig_daemon.devices import DeviceError, DeviceLost
from support.far_end import only
from support.keithley import (
    samples,
)


def test_charge_hold_and_rest_follow_the_closed_form_and_never_move_the_relay(bench):
    device = bench.started()
    device.set_current("", 0.5, 2.8)
    voltage, current, times = samples(device, 10)
    assert times == pytest.approx(np.arange(1, 11) / 10, abs=1e-3)
    assert voltage == pytest.approx(1 + 0.5 * 0.1 + 0.5 * times, abs=1e-3)
    assert current == pytest.approx(0.5)
    device.set_voltage("", 1.55, 1.0)
    voltage, current, times = samples(device, 20)
    assert times == pytest.approx(np.arange(11, 31) / 10, abs=1e-3)
    assert current == pytest.approx(0.5 * np.exp(-(times - 1) / 0.1), abs=3e-3)
    device.off("")
    voltage, current, _ = samples(device, 20)
    assert (voltage, current) == (pytest.approx(1.55, abs=1e-3), pytest.approx(0))
    assert (bench.smu.relay_openings, bench.smu.harm) == (0, [])


def test_a_sweep_reads_the_current_of_a_true_ramp(bench):
    device, level = bench.started(interval=0.05), 1.0
    currents = []
    for _ in range(30):
        device.set_voltage("", level, 1.0, slope=0.1)
        currents.append(device.read(1).data[1, 0])
        level += 0.005
    # With stairs of T, the middle of one carries C dV/dt × (T / 2RC) / sinh(T / 2RC). Its end would read 23 % low.
    assert currents[-5:] == pytest.approx([0.1 * 0.25 / math.sinh(0.25)] * 5, rel=0.01)


def test_the_voltage_limit_never_goes_under_the_cell(bench):
    device = bench.started()
    device.set_current("", 1.0, 1.5)
    samples(device, 10)
    device.set_voltage("", 2.6, 1.0)
    samples(device, 20)
    device.off("")
    assert samples(device, 2)[0] == pytest.approx(2.6, abs=0.01)
    device.set_current("", -0.1, 1.5)
    assert samples(device, 2)[1] == pytest.approx(-0.1)
    assert bench.smu.harm == []


def test_as_a_source_alone_it_looks_at_the_cell_first(bench):
    device = bench.make()
    device.open()
    device.set_current("", -0.1, 0.5)
    assert bench.smu.limit["CURR"] == pytest.approx(1.02, abs=1e-3)
    device.set_voltage("", 1.0, 0.5, 0.1)
    device.set_voltage("", 1.1, 0.5, 0.1)
    assert bench.smu.level["VOLT"] == 1.1


def test_as_a_source_alone_it_rests_with_its_relay_open(bench):
    device = bench.make()
    device.open()
    for _ in range(2):
        device.set_current("", 0.1, 2.8)
        assert bench.smu.driving
        device.off("")
        assert bench.smu.isolated
        # A pause of more than one wrap looks like a clock that has run slow.
        bench.smu.origin += 50
        bench.clock.sleep(60)
    assert bench.smu.harm == []


def test_a_cell_that_pushes_current_into_a_resting_meter_opens_the_relay(bench):
    device = bench.started()
    bench.smu.voltage_range = 0.21
    samples(device, 3)
    assert bench.smu.isolated
    with pytest.raises(DeviceError, match="current flows at 0 A"):
        device.read(1)


def test_the_error_queue_is_read_and_a_refused_limit_drives_nothing(bench):
    device = bench.started()
    bench.smu.errors.append((-350, "Queue overflow"))
    bench.smu.refusing = {":SENS:VOLT:PROT", ":SOUR:CURR:VLIM"}
    with pytest.raises(DeviceError, match=r"Queue overflow \(-350\); Settings conflict \(-221\)"):
        device.set_current("", 0.5, 2.8)
    assert not bench.smu.driving
    device.off("")
    assert bench.smu.isolated


def test_a_late_read_does_not_undo_safe(bench):
    device = bench.started()
    device.safe()
    with pytest.raises(DeviceError, match="relay has been opened"):
        device.read(1)
    assert bench.smu.isolated


def test_an_output_that_stays_on_is_reported(bench):
    device = bench.started()
    bench.smu.refusing = {":OUTP"}
    with pytest.raises(DeviceError, match="not open; disconnect the cell"):
        device.safe()


@pytest.mark.parametrize("text", ["+9.900000E+37", "-9.900000E+37", "+9.910000E+37"])
def test_an_overflow_is_not_a_number(bench, text):
    device = bench.started()
    bench.smu.voltage_text = text
    assert math.isnan(device.read(1).data[0, 0])


@pytest.mark.parametrize("event", ["press_output_key", "power_cycle"])
def test_an_output_found_off_trips_the_cell_and_is_not_switched_on_again(bench, event):
    device = bench.started()
    device.set_current("", 0.5, 2.8)
    getattr(bench.smu, event)()
    assert np.isnan(device.read(1).data).all()
    device.off("")
    for call in (lambda: device.read(1), lambda: device.set_current("", 0.5, 2.8)):
        with pytest.raises(DeviceError, match="switched off"):
            call()
    assert bench.smu.isolated


@pytest.mark.parametrize(
    "garble",
    [lambda reply: reply[:-4], lambda reply: reply[3:].replace(b",", b"", 1)],
    ids=["tail", "middle"],
)
def test_part_of_a_reply_is_never_a_reading(bench, garble):
    device = bench.started()
    device.set_current("", 0.5, 2.8)
    bench.end.garble = lambda reply: garble(reply) if b"," in reply else reply
    device._connection._timeout = 0.2
    with pytest.raises(DeviceLost):
        device.read(1)
    bench.end.garble, device._connection._timeout = bytes, 60
    device.off("")
    assert bench.smu.isolated


def test_force_safe_voids_half_a_command(bench):
    device = bench.started()
    device.set_current("", 0.01, 2.8)
    device.close()
    bench.smu.receive(b":SOUR:CURR 1")
    bench.make().force_safe()
    assert bench.smu.isolated
    assert bench.smu.level["CURR"] == 0.01


def test_unplug_and_replug(bench):
    device = bench.started()
    device.set_current("", 0.5, 2.8)
    bench.end.unplug()
    for call in (lambda: device.read(1), lambda: device.off("")):
        with pytest.raises(DeviceLost):
            call()
    device.close()
    assert bench.smu.driving
    bench.end.plug()
    device.open()
    assert bench.smu.isolated


@only("2400")
def test_a_write_that_hangs(bench):
    device = bench.make(timeout=0.1)
    bench.end.jam()
    with pytest.raises(DeviceLost, match="does not take commands"):
        device.force_safe()


@only("2400")
def test_off_does_not_wait_for_a_read_that_is_waiting(bench, monkeypatch):
    device, asleep, wake = bench.started(), threading.Event(), threading.Event()
    device.set_current("", 0.5, 2.8)
    monkeypatch.setattr(bench.clock, "sleep", lambda _: (asleep.set(), wake.wait()))
    reader = threading.Thread(target=device.read, args=(1,))
    reader.start()
    try:
        asleep.wait()
        device.off("")
        assert not bench.smu.driving
    finally:
        wake.set()
        reader.join()


@only("2450")
def test_data_sheet_limits_become_standard_uncertainties(bench):
    bench.started(
        voltage_accuracy={"gain": "0.03 %", "offset": "1.5 mV"}, current_accuracy={"gain": "600 ppm"}
    )
    voltage, current = bench.format.channels
    assert (voltage.u_gain, voltage.u_offset) == pytest.approx((1.7321e-4, 8.660e-4), rel=1e-4)
    assert (current.u_gain, current.u_offset) == (pytest.approx(3.4641e-4, rel=1e-4), None)
    with pytest.raises(SettingsError, match=r"voltage_accuracy\.gain: expected a share"):
        bench.make(voltage_accuracy={"gain": 0.03})
