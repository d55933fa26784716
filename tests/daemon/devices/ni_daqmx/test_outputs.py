import numpy as np
import pytest

from caprig_daemon.devices import DeviceError, DeviceLost
from support.daqmx_boards import PCI_6154, USB_4431, Generation
from support.daqmx_tasks import IDLE, MAINTAIN
from support.daqmx_wiring import DRIVEN, HOLDING, SOURCE

WAVE = 0.1 * np.sin(np.arange(125) * 2 * np.pi / 125)


def test_rates_are_read_back(attach):
    bench = attach(PCI_6154)
    daq = bench.start(sample_rate="30 kHz", output_rate="70 kHz")
    assert (bench.format.rate, daq.waveform_rate("ao0", 1)) == (20e6 / 666, 20e6 / 285)
    with pytest.raises(DeviceError, match="cannot update its output at 70000"):
        daq.play("ao0", WAVE, 70e3, 3)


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


def test_a_board_with_timed_output_only_holds_no_voltage(attach):
    with pytest.raises(DeviceError, match="no untimed output"):
        attach(USB_4431).start(DRIVEN, sources={"ao0": HOLDING}).set_voltage("ao0", 1, 0.1)
