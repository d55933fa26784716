"""The driver and the real nidaqmx package, against emulated boards."""

from dataclasses import replace

import pytest

from caprig_daemon.devices import DeviceError, DeviceLost, Found, check_conformance
from caprig_daemon.devices.ni_daqmx import NiDaqmx, runtime
from support.daqmx_boards import MULTIPLEXED, PCI_6154, USB_4431, USB_4432
from support.daqmx_wiring import DRIVEN, HOLDING, LINES, SOURCE, WIRED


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
