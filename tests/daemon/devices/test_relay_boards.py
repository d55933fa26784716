import pytest

from caprig_daemon.devices import DeviceError, DeviceLost
from caprig_daemon.devices.relay_boards import Lcus, Numato
from support.far_end import driver, only


@only("lcus")
def test_lcus_exchange(bench):
    device = bench.opened()
    bench.expect(bytes.fromhex("A00100A1 A00100A1 A00200A2 A00300A3"))
    device.set_relay("1", True)
    device.set_relay("2", False)
    bench.expect(bytes.fromhex("A00101A2 A00200A2"))


@only("numato")
def test_numato_exchange(bench):
    bench.opened(channels=2).close()
    bench.expect(b"!\rrelay off 0\rrelay off 1\rrelay read 0\rrelay read 1\r")
    bench.instrument.channels = 32
    device = bench.opened(channels=32)
    bench.end.take()
    device.set_relay("31", True)
    bench.expect(b"relay on V\rrelay read V\r")
    assert bench.instrument.closed == {31}


@only("numato")
def test_numato_notices_a_relay_that_stays_and_one_that_is_not_there(bench):
    device = bench.opened()
    device.set_relay("1", True)
    bench.instrument.stuck = True
    with pytest.raises(DeviceError, match="relay 1 stays on"):
        device.safe()
    device.close()
    bench.instrument.stuck = False
    with pytest.raises(DeviceLost, match="relay 4 of 8"):
        bench.opened(channels=8)


@pytest.mark.parametrize(("kind", "port"), [(Lcus, "0"), (Lcus, "01"), (Numato, "4"), (Numato, "")])
def test_relay_numbers_follow_the_board(kind, port):
    with pytest.raises(ValueError, match="expected a relay from"):
        driver(kind, port="x", channels=4).check_port("relay", port)
