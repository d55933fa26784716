from dataclasses import replace

import pytest

from caprig_daemon.config.tables import SafetyTable
from caprig_daemon.devices import DeviceError, DeviceLost
from support.daqmx_boards import MULTIPLEXED, PCI_6154, USB_4432
from support.daqmx_tasks import AC, COUPLING, EXCITATION, IEPE
from support.daqmx_wiring import MEASURED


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
