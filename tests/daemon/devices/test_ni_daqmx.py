"""The driver and the real nidaqmx package, against emulated boards."""

import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import polynomial

from caprig_bus.settings import SettingsError
from caprig_daemon.config.tables import SafetyTable
from caprig_daemon.devices import DeviceError, DeviceLost, Found, Place, check_conformance
from caprig_daemon.devices.ni_daqmx import NiDaqmx, runtime
from caprig_daemon.devices.ni_daqmx.regulator import Regulator
from caprig_daemon.devices.ni_daqmx.scaling import straight_line
from support.daqmx import DaqServer
from support.daqmx_boards import MULTIPLEXED, PCI_6154, USB_4431, USB_4432, Board, Generation
from support.daqmx_tasks import AC, COUPLING, EXCITATION, IDLE, IEPE, MAINTAIN
from support.far_end import driver

EXAMPLES = Path(__file__).parents[3] / "examples"
LINES = ("port1/line0", "port1/line1")
MEASURED = [("voltage", "ai0"), ("current", "ai1")]
DRIVEN = [*MEASURED, ("source", "ao0")]
WIRED = [*DRIVEN, *(("relay", line) for line in LINES)]
INPUTS = {"ai1": {"range": "1 V", "shunt": "0.5 ohm"}}
SOURCE = {"transconductance": "0.2 A/V", "max_current": "0.6 A"}
HOLDING = SOURCE | {"hold": {"input": "ai0", "resistance": "0.1 ohm"}}
WAVE = 0.1 * np.sin(np.arange(125) * 2 * np.pi / 125)


class Bench:
    def __init__(self, server, stack, folder):
        self.server, self._stack, self._folder = server, stack, folder
        self.board = server.boards["Dev1"]

    def make(self, ports=WIRED, folder=None, **changes):
        table = {
            "device": "Dev1",
            "grpc": self.server.address,
            "timeout": 60,
            "settle": 0,
            "sample_rate": 1000,
        }
        table |= {"inputs": INPUTS, "sources": {"ao0": SOURCE} if ("source", "ao0") in ports else {}}
        daq = driver(NiDaqmx, ports, folder or self._folder, **table | changes)
        self._stack.callback(daq.close)
        return daq

    def start(self, ports=WIRED, **changes):
        daq = self.make(ports, **changes)
        daq.open()
        self.format = daq.start(["ai0", "ai1"])
        return daq

    def values(self, daq, samples=100):
        rows = zip(daq.read(samples).data, self.format.channels, strict=True)
        return np.array([row * channel.scale + channel.offset for row, channel in rows])


@pytest.fixture
def attach(tmp_path):
    with ExitStack() as stack:
        yield lambda *arguments, **keys: Bench(
            stack.enter_context(DaqServer(Dev1=Board(*arguments, **keys))), stack, tmp_path
        )


@pytest.mark.parametrize(
    ("model", "ports", "source"),
    [(PCI_6154, WIRED, HOLDING), (USB_4431, DRIVEN, SOURCE)],
    ids=lambda value: getattr(value, "name", ""),
)
def test_conformance(attach, model, ports, source):
    bench = attach(model)

    def make():
        daq = bench.make(ports, sources={"ao0": source})
        made.append(daq)
        return daq

    def outputs_on():
        # A hold drives from the next block on.
        if made[0]._session and made[0]._session._holds:
            made[0].read(10)
        return bench.board.on

    made = []
    check_conformance(make, outputs_on, patience=90)
    assert not bench.server.tasks


@pytest.mark.parametrize(
    ("model", "dtype", "limit"),
    [(PCI_6154, "int16", 5), (replace(PCI_6154, bow=40), "float32", 5), (USB_4432, "int32", 40)],
    ids=["straight", "bowed", "24 bits"],
)
def test_readings_are_true_to_a_step_of_the_converter(attach, model, dtype, limit):
    bench = attach(model, volts={"ai0": 2.9, "ai1": -0.9}, noise=0)
    inputs = {
        "ai0": {"range": "3 V", "gain": 0.5, "accuracy": {"gain": "0.3 %", "offset": "3 mV"}},
        "ai1": {"transducer": "0.4 V/A", "gain": -1, "zero": "0.1 V"},
    }
    daq = bench.start(MEASURED, inputs=inputs)
    (volts, amperes), (channel, _) = bench.values(daq), bench.format.channels
    step = 2.1 * model.ranges[-1] / 2**model.bits
    assert volts == pytest.approx(5.8, abs=2 * step)
    assert amperes == pytest.approx(2.5, abs=2.5 * step)
    assert (daq.read(2).data.dtype, channel.limit) == (dtype, 2 * limit)
    assert (channel.u_gain, channel.u_offset) == pytest.approx((0.003 / 3**0.5, 0.006 / 3**0.5))


@given(st.floats(-1e-2, 1e-2), st.floats(-3, 3), st.floats(-6, 6))
def test_a_line_stands_for_a_polynomial_only_within_half_a_step(offset, square, cube):
    step = 10.5 / 32768
    terms = [offset, step, square * step / 32768**2, cube * step / 32768**3]
    codes = np.arange(-31000, 31000, 50)
    if line := straight_line(terms, 10, 16, 16):
        assert np.abs(polynomial.polyval(codes, terms) - line[0] * codes - line[1]).max() <= step / 2
    else:
        assert abs(square) + abs(cube) > 0.5


def test_unsigned_codes_are_not_taken_for_signed_ones():
    assert straight_line([-10, 20 / 65536], 10, 16, 16) is None


def test_rates_are_read_back(attach):
    bench = attach(PCI_6154)
    daq = bench.start(sample_rate="30 kHz", output_rate="70 kHz")
    assert (bench.format.rate, daq.waveform_rate("ao0", 1)) == (20e6 / 666, 20e6 / 285)
    with pytest.raises(DeviceError, match="cannot update its output at 70000"):
        daq.play("ao0", WAVE, 70e3, 3)


@pytest.mark.parametrize(("model", "skew"), [(PCI_6154, 0), (MULTIPLEXED, 1 / 90e3)])
def test_a_multiplexed_board_states_its_skew(attach, model, skew):
    (bench := attach(model)).start()
    assert [channel.skew for channel in bench.format.channels] == [0, skew]


@pytest.mark.parametrize(("stuck", "text"), [({COUPLING: AC}, "DC coupled"), ({EXCITATION: IEPE}, "IEPE")])
def test_coupling_and_sensor_current_are_checked(attach, stuck, text):
    bench = attach(USB_4432)
    bench.board.stuck = stuck
    with pytest.raises(DeviceError, match=text):
        bench.start(MEASURED)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"sample_rate": "1 MHz"}, "DAQmx_SampClk_Rate Maximum Value: 250000"),
        ({"inputs": {"ai0": {"range": "11 V"}}}, "DAQmx_AI_Max"),
        ({"sources": {"ao0": SOURCE | {"max_current": "3 A"}}}, "DAQmx_AO_Max"),
        ({"model": "USB-6001"}, "is a PCI-6154, not a USB-6001"),
        ({"device": "Dev9"}, "compare `device` with `caprig devices`"),
        ({"watchdog": True}, "has no watchdog"),
    ],
)
def test_what_the_board_refuses_is_one_line(attach, changes, text):
    with pytest.raises(DeviceError, match=text) as caught:
        attach(PCI_6154).start(**changes)
    assert "\n" not in str(caught.value)


def test_the_safe_voltage_is_written_and_offsets_every_current(attach):
    bench = attach(PCI_6154)
    daq = bench.start(sources={"ao0": SOURCE | {"safe_voltage": "0.25 V", "transconductance": "-0.5 A/V"}})
    daq.set_current("ao0", 0.5, 3)
    for current in (0.7, np.nan):
        with pytest.raises(DeviceError, match="max_current"):
            daq.set_current("ao0", current, 3)
    daq.off("ao0")
    assert bench.board.history == [("ao0", 0.25), ("ao0", -0.75), ("ao0", 0.25)]


@pytest.mark.parametrize(("model", "trigger"), [(PCI_6154, "/Dev1/ai/SampleClock"), (USB_4431, "")])
def test_a_waveform_repeats_whole_periods_from_an_input_sample_where_it_can(attach, model, trigger):
    bench = attach(model)
    bench.board.stuck = {IDLE: MAINTAIN}
    daq = bench.start(DRIVEN)
    daq.play("ao0", WAVE, daq.waveform_rate("ao0", 1000), 3)
    generation = bench.board.outputs["ao0"]
    assert generation.trigger == trigger
    assert generation.volts.reshape(-1, 125) - WAVE / 0.2 == pytest.approx(0)


def test_cells_take_turns_at_the_generator_and_disturb_no_other(attach):
    bench = attach(PCI_6154)
    daq = bench.start(sources=dict.fromkeys(("ao0", "ao1", "ao2"), SOURCE))
    assert daq.may_play("ao0")
    daq.play("ao0", WAVE, 1000, 3)
    playing = bench.board.outputs["ao0"]
    daq.set_current("ao1", 0.5, 3)
    daq.off("ao1")
    assert [daq.may_play(port) for port in ("ao2", "ao1", "ao0")] == [False] * 3
    with pytest.raises(DeviceError, match="ao0 is using it"):
        daq.play("ao1", WAVE, 1000, 3)
    assert bench.board.history == [("ao0", playing), ("ao1", 2.5), ("ao1", 0)]

    daq.off("ao0")
    assert [daq.may_play(port) for port in ("ao0", "ao1", "ao2")] == [False, False, True]
    daq.off("ao2")
    assert daq.may_play("ao1")
    daq.play("ao1", WAVE, 1000, 3)
    assert (bench.board.on, type(bench.board.outputs["ao1"])) == (["ao1"], Generation)


def test_a_waveform_that_starts_late_or_stops_is_not_measured(attach):
    bench = attach(PCI_6154)
    daq = bench.start()
    daq.play("ao0", WAVE, 1000, 3)
    bench.board.output_error = -200621
    with pytest.raises(DeviceLost, match="ran out of samples"):
        daq.read(10)
    bench.board.backlog = 700
    with pytest.raises(DeviceLost, match=r"began 0\.70 s into its record"):
        daq.play("ao0", WAVE, 1000, 3)
    assert not bench.board.on


def test_a_hold_follows_the_reading_within_its_limit_until_it_is_switched_off(attach):
    bench = attach(PCI_6154, volts={"ai0": 1.99}, noise=0)
    daq = bench.start(sources={"ao0": HOLDING})
    daq.set_voltage("ao0", 2.0, 0.3)
    daq.read(10)
    assert bench.board.outputs["ao0"] * 0.2 == pytest.approx(0.5 * 0.01 / 0.1, rel=0.02)
    bench.board.volts["ai0"] = 2.5
    daq.read(10)
    assert bench.board.outputs["ao0"] * 0.2 == pytest.approx(-0.3)
    with pytest.raises(DeviceError, match="cannot follow a sweep"):
        daq.set_voltage("ao0", 2.0, 0.3, slope=0.01)
    daq.off("ao0")
    daq.read(10)
    assert not bench.board.on


@pytest.mark.parametrize(
    ("farads", "ohms", "overshoot"),
    [(10, 0.07, 0.001), (100, 0.01, 0.001), (10, 1.0, 0.2), (0.1, 0.1, 0.5)],
    ids=["as set", "large cell", "ten times the resistance", "too small a cell"],
)
def test_the_regulator_settles_on_a_resistor_and_capacitor(farads, ohms, overshoot):
    regulator, inside, volts = Regulator(2.0, 0.3, 0.1), 1.8, [1.8]
    for _ in range(5000):
        current = regulator.steer(volts[-1])
        volts.append(inside + current * (ohms + 0.075 / farads))
        inside += current * 0.1 / farads
    assert volts[-2:] == pytest.approx([2.0, 2.0], abs=1e-4)
    assert max(volts) < 2.0 + overshoot


@given(st.lists(st.floats(-40, 40), max_size=30))
def test_no_reading_takes_the_regulator_past_its_limit(readings):
    regulator = Regulator(2.0, 0.5, 0.1)
    assert all(abs(regulator.steer(volts)) <= 0.5 + 1e-12 for volts in readings)


def test_a_board_with_timed_output_only_holds_no_voltage(attach):
    with pytest.raises(DeviceError, match="no untimed output"):
        attach(USB_4431).start(DRIVEN, sources={"ao0": HOLDING}).set_voltage("ao0", 1, 0.1)


def test_one_relay_leaves_the_others_alone(attach):
    bench = attach(PCI_6154)
    daq = bench.start(active_low=[LINES[1]])
    for line, closed in ((0, True), (1, True), (0, False)):
        daq.set_relay(LINES[line], closed)
    daq.safe()
    changes = [(LINES.index(line), level) for line, level in bench.board.history]
    assert changes == [(1, True), (0, True), (1, False), (0, False), (1, True)]


@pytest.mark.parametrize(("guards", "left_on"), [(("do",), ["ao0"]), (("do", "ao"), [])])
def test_the_watchdog_is_fed_and_its_expiry_is_noticed_and_cleared(attach, guards, left_on):
    bench = attach(replace(MULTIPLEXED, watchdog=guards))
    daq = bench.start(watchdog=True)
    daq.set_current("ao0", 0.1, 3)
    for line in LINES:
        daq.set_relay(line, True)
        daq.keep_alive()
    bench.server.expire()
    assert (bench.server.feeds, bench.board.on) == (1, left_on)
    with pytest.raises(DeviceLost, match="watchdog expired"):
        daq.keep_alive()
    bench.make().force_safe()
    assert (bench.board.on, bench.board.expired) == ([], False)


@pytest.mark.parametrize(
    ("code", "text"), [(-200361, "lost on the board"), (-200284, "stopped sampling"), (-200045, "unplugged")]
)
def test_each_failed_read_names_its_cause(attach, code, text):
    bench = attach(PCI_6154)
    daq = bench.start()
    bench.board.input_error = code
    with pytest.raises(DeviceLost, match=f"{text}.*{code}"):
        daq.read(10)


def test_a_silent_board_is_given_up_before_its_cells_go_stale(attach):
    bench = attach(PCI_6154)
    bench.start().read(100)
    assert 0.1 < bench.server.patience < 0.1 + SafetyTable().stale_after


def test_the_buffer_holds_what_was_asked_for(attach):
    bench = attach(PCI_6154)
    daq = bench.start(sample_rate="250 kHz", buffer="2 s")
    bench.board.backlog = 500_000
    daq.read(10)
    with pytest.raises(DeviceError, match="needs a `buffer` of twice that"):
        daq.read(300_000)
    bench.board.backlog = 510_000
    with pytest.raises(DeviceLost, match="raise `buffer`"):
        daq.read(10)


def test_another_rig_is_refused_the_board_and_takes_nothing_over(attach, tmp_path):
    bench = attach(PCI_6154)
    bench.start().set_current("ao0", 0.2, 3)
    with pytest.raises(DeviceError, match="reserved by another task") as caught:
        bench.make(folder=tmp_path / "other").open()
    assert (type(caught.value), bench.board.outputs["ao0"]) == (DeviceError, 1.0)


def test_an_output_that_cannot_be_reached_does_not_keep_the_others_on(attach):
    bench = attach(PCI_6154)
    bench.board.reserved["ao0"] = "a test panel"
    bench.board.outputs["ao1"], bench.board.levels[LINES[0]] = 1.0, True
    with pytest.raises(DeviceError, match="reserved"):
        bench.make(sources={"ao0": SOURCE, "ao1": SOURCE}).force_safe()
    assert not bench.board.on


def test_a_usb_fault_is_cured_by_a_reset_when_the_outputs_are_forced_safe(attach):
    bench = attach(PCI_6154)
    bench.board.outputs["ao0"], bench.board.jammed = 1.0, True
    with pytest.raises(DeviceLost, match="USB transfer failed"):
        (daq := bench.make()).force_safe()
    daq.force_safe()
    assert (bench.board.on, bench.board.resets) == ([], 1)


def test_a_silent_server_is_given_up(attach):
    bench = attach(PCI_6154)
    bench.server.answering.clear()
    with pytest.raises(DeviceLost, match=r"no answer from .* \(DEADLINE_EXCEEDED\)"):
        bench.make(timeout=0.1).open()


def test_boards_are_listed(attach, monkeypatch):
    options = runtime.Runtime((daq := attach(USB_4432).make()).settings, daq.place)._options("")
    monkeypatch.setattr(runtime.System, "local", lambda: runtime.System.remote(options))
    assert NiDaqmx.discover() == [Found("Dev1", "USB-4432")]
    options.grpc_channel.close()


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
