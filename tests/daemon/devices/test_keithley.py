import math
import threading
from collections import deque

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from caprig_bus.settings import SettingsError
from caprig_daemon.devices import DeviceError, DeviceLost, check_conformance
from caprig_daemon.devices.keithley import Keithley2400, Keithley2450, Keithley2460, meter, models
from caprig_daemon.devices.keithley.timeline import Timeline
from support.far_end import SerialEnd, TcpEnd, driver
from support.keithley import (
    Keithley2400Emulator,
    Keithley2450Emulator,
    Keithley2460Emulator,
    VirtualTime,
    plain_cell,
)

MODELS = {
    "2400": (Keithley2400, Keithley2400Emulator),
    "2450": (Keithley2450, Keithley2450Emulator),
    "2460": (Keithley2460, Keithley2460Emulator),
}
PORTS = [("voltage", "voltage"), ("current", "current"), ("source", "")]


class Bench:
    """A 1 F, 0.1 ohm cell at 1 V. The driver and the instrument share a virtual clock."""

    def __init__(self, kind, end, clock):
        self.kind, self.end, self.smu, self.clock, self.made = kind, end, end.instrument, clock, []

    def make(self, **table):
        address = {"port": self.end.port} | ({} if self.kind is Keithley2400 else {"host": "127.0.0.1"})
        self.made.append(driver(self.kind, PORTS, **address | {"timeout": 60} | table))
        return self.made[-1]

    def started(self, **table):
        device = self.make(**table)
        device.open()
        self.format = device.start(["voltage", "current"])
        device.read(1)
        return device

    def lines(self):
        return self.end.take().decode().split(self.smu.ending.decode())[:-1]


@pytest.fixture(params=["2400", "2450"])
def bench(request, tmp_path, monkeypatch):
    kind, emulator = MODELS[request.param]
    monkeypatch.setattr(meter, "time", clock := VirtualTime())
    smu = emulator(plain_cell(initial_voltage=1.0), clock=clock.monotonic)
    with SerialEnd(smu, tmp_path / "tty") if kind is Keithley2400 else TcpEnd(smu) as end:
        bench = Bench(kind, end, clock)
        yield bench
        for device in bench.made:
            device.close()


def only(*models):
    return pytest.mark.parametrize("bench", models, indirect=True)


def checked(*lines):
    """Follow each command with a look at the error queue."""
    return [text for line in lines for text in ((line,) if line.endswith("?") else (line, ":SYST:ERR?"))]


def samples(device, count):
    blocks = [device.read(1) for _ in range(count)]
    return *np.hstack([block.data for block in blocks]), np.hstack([block.times for block in blocks])


@only(*MODELS)
def test_conformance(bench):
    check_conformance(bench.make, lambda: bench.smu.driving)
    assert bench.smu.isolated
    assert (set(bench.smu.rejected), bench.smu.harm) == ({"!"}, [])


@only("2400")
def test_2400_exchange(bench):
    device = bench.started(terminals="rear", nplc=0.5)
    open_relay = [":OUTP:SMOD HIMP", ":OUTP OFF", "*CLS;:OUTP?;:OUTP:SMOD?"]
    assert bench.lines() == [
        "\x03!",
        "*IDN?",
        *open_relay,
        *checked(
            ":SOUR:CLE:AUTO OFF;:SOUR:DEL 0;:ARM:COUN 1;:ARM:SOUR IMM;:TRIG:COUN 1;:TRIG:SOUR IMM;:TRIG:DEL 0",
            ":SENS:FUNC:CONC ON;:SENS:FUNC:OFF 'RES';:SENS:FUNC 'VOLT','CURR';:FORM:ELEM VOLT,CURR,TIME,STAT",
            ":SENS:VOLT:NPLC 0.5;:SENS:AVER OFF;:SYST:AZER ON;:SYST:TIME:RES:AUTO OFF",
            ":ROUT:TERM REAR;:SYST:RSEN 1",
            ":SOUR:FUNC VOLT;:SOUR:VOLT:MODE FIX;:SOUR:VOLT 0;:SOUR:VOLT:RANG 20;:SENS:CURR:RANG:AUTO ON",
            ":SOUR:FUNC CURR;:SOUR:CURR:MODE FIX;:SOUR:CURR 0;:SOUR:CURR:RANG:AUTO ON",
            ":SENS:VOLT:PROT 20;:SENS:VOLT:RANG 20",
            ":SENS:VOLT:PROT 20",
            ":SOUR:CURR 0",
            ":SOUR:FUNC CURR;:SENS:VOLT:RANG 20;:OUTP ON",
        ),
        ":OUTP?",
        ":READ?",
    ]
    device.set_current("", 0.5, 2.8)
    device.set_current("", -0.5, 2.8)
    device.set_voltage("", 1.5, 0.2)
    device.off("")
    device.safe()
    assert (
        bench.lines()
        == checked(
            ":SENS:VOLT:PROT 2.8;:SENS:VOLT:RANG 2.8",
            ":SOUR:CURR 0.5",
            ":SOUR:CURR -0.5",
            ":SENS:CURR:PROT 0.2",
            ":SOUR:VOLT 1.5",
            ":SOUR:FUNC VOLT;:OUTP ON",
            ":SENS:VOLT:PROT 2.8",
            ":SOUR:CURR 0",
            ":SOUR:FUNC CURR;:SENS:VOLT:RANG 2.8;:OUTP ON",
        )
        + open_relay
    )
    device.close()
    bench.make().force_safe()
    assert bench.lines() == ["\x03!", *open_relay]


@only("2460")
def test_2460_exchange(bench):
    device = bench.started(four_wire=False)
    assert bench.lines() == [
        "!",
        "*IDN?",
        "*LANG?",
        ":OUTP:CURR:SMOD HIMP;:OUTP:VOLT:SMOD HIMP",
        ":OUTP OFF",
        "*CLS;:OUTP?;:OUTP:CURR:SMOD?;:OUTP:VOLT:SMOD?",
        *checked(
            ":ABOR;:ROUT:TERM FRON",
            ':SENS:FUNC "CURR";:SOUR:FUNC VOLT;:SOUR:VOLT 0;:SOUR:VOLT:RANG 10;:SENS:CURR:RANG:AUTO ON',
            ":SOUR:VOLT:READ:BACK ON;:SOUR:VOLT:DEL 0;:SENS:COUN 1;:SENS:CURR:UNIT AMP",
            ":SENS:CURR:RSEN 0;:SENS:CURR:NPLC 1",
            ":SENS:CURR:AVER OFF;:SENS:CURR:REL:STAT OFF;:CALC:CURR:MATH:STAT OFF",
            ':SENS:FUNC "VOLT";:SOUR:FUNC CURR;:SOUR:CURR 0;:SOUR:CURR:RANG:AUTO ON',
            ":SOUR:CURR:READ:BACK ON;:SOUR:CURR:DEL 0;:SENS:COUN 1;:SENS:VOLT:UNIT VOLT",
            ":SENS:VOLT:RSEN 0;:SENS:VOLT:NPLC 1",
            ":SENS:VOLT:AVER OFF;:SENS:VOLT:REL:STAT OFF;:CALC:VOLT:MATH:STAT OFF",
            ":SENS:VOLT:RANG 10;:SOUR:CURR:VLIM 10",
            ":SOUR:CURR:VLIM?",
            ":SOUR:CURR 0",
            ':SENS:FUNC "VOLT";:SOUR:FUNC CURR;:OUTP ON',
            ':TRAC:CLE "defbuffer1"',
        ),
        ':READ? "defbuffer1",SOUR,READ,REL;:OUTP?',
    ]
    device.set_current("", 7, 2.8)
    device.set_voltage("", 1.5, 6)
    assert bench.lines() == checked(
        ":SENS:VOLT:RANG 2.8;:SOUR:CURR:VLIM 2.8",
        ":SOUR:CURR:VLIM?",
        ":SOUR:CURR 7",
        ":SOUR:VOLT:ILIM 6",
        ":SOUR:VOLT:ILIM?",
        ":SOUR:VOLT 1.5",
        ':SENS:FUNC "CURR";:SOUR:FUNC VOLT;:OUTP ON',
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


@only("2450")
def test_a_limit_that_was_changed_without_an_error_drives_nothing(bench):
    device = bench.started()
    bench.smu.protection = 2.0
    with pytest.raises(DeviceError, match=r"VLIM to 2, not 2\.8"):
        device.set_current("", 0.5, 2.8)
    assert not bench.smu.driving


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


@only("2400")
def test_time_goes_on_through_the_wrap(bench):
    device = bench.make()
    device.open()
    device.start(["voltage", "current"])
    bench.smu.origin = -99_999.5
    times = samples(device, 12)[2]
    assert times == pytest.approx(np.arange(12) / 10, abs=0.011)
    assert bench.smu.time - bench.smu.origin > 100_000


@only("2400")
@pytest.mark.parametrize(
    ("firmware", "rate"), [("C17   Jul  2 1999", 1.024), ("C18", 1.0), ("B02 /A02", 1.0)]
)
def test_only_old_firmware_has_its_timestamps_corrected(bench, firmware, rate):
    bench.smu.firmware, bench.smu.clock_rate = firmware, rate
    assert samples(bench.started(), 30)[2] == pytest.approx(np.arange(1, 31) / 10, abs=2e-3)


@only("2450")
def test_time_goes_on_for_longer_than_the_buffer_lasts(bench, monkeypatch):
    monkeypatch.setattr(models, "_BUFFERED_READINGS", 9)
    bench.smu.buffer = deque(maxlen=10)
    device = bench.started()
    # Uneven readings, whose distance from the oldest in a full buffer would look like time passing.
    times, truth = [], []
    for count in range(30):
        bench.clock.sleep(0.1 + 0.001 * count)
        times.append(device.read(1).times[0])
        truth.append(bench.smu.time)
    assert np.diff(times) == pytest.approx(np.diff(truth), abs=2e-3)


@only("2400")
def test_a_clock_of_another_rate_is_found_out(bench):
    bench.smu.clock_rate = 1.024
    device = bench.started()
    with pytest.raises(DeviceError, match=r"set clock_factor, which measures as 0\.97[67]"):
        samples(device, 30)
    device.close()
    assert np.isfinite(samples(bench.started(clock_factor=0.9766), 30)[0]).all()


@given(st.lists(st.floats(0, 99_999.99) | st.just(math.nan), min_size=2, max_size=20))
def test_times_rise_whatever_the_stamps(stamps):
    timeline = Timeline(1.0, 100_000.0, 0.01)
    times = [timeline.place(round(stamp, 2), count, count + 0.1) for count, stamp in enumerate(stamps)]
    assert (np.diff(times) > 0).all()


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
@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("model", "2460", "a Keithley 2460, not a 2450"), ("language", "TSP", "choose SCPI")],
)
def test_the_wrong_instrument_is_refused(bench, key, value, message):
    setattr(bench.smu, key, value)
    with pytest.raises(DeviceError, match=message):
        bench.make().open()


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
