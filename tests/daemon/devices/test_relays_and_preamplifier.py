import os
import subprocess
import sys

import pytest

from caprig_bus.settings import SettingsError
from caprig_daemon.devices import DeviceError, DeviceLost, check_conformance
from caprig_daemon.devices.relay_boards import Lcus, Numato
from caprig_daemon.devices.sr560 import Sr560
from support.far_end import SerialEnd, driver
from support.serial_instruments import LcusEmulator, NumatoEmulator, Sr560Emulator
from support.waiting import wait_for


class Bench:
    def __init__(self, end, kind, ports, table):
        self.end, self.instrument, self._made = end, end.instrument, []
        self._recipe = kind, ports, {"port": end.port, "timeout": 60} | table

    def make(self, **changes):
        kind, ports, table = self._recipe
        self._made.append(driver(kind, ports, **table | changes))
        return self._made[-1]

    def opened(self, **changes):
        device = self.make(**changes)
        device.open()
        return device

    def on(self):
        instrument = self.instrument
        return instrument.coupling != "ground" if isinstance(instrument, Sr560Emulator) else instrument.closed

    def switch(self, device, on):
        device.amplify("", on) if isinstance(device, Sr560) else device.set_relay("1", on)

    def expect(self, exchange):
        wait_for(lambda: len(self.end.heard) >= len(exchange))
        assert self.end.take() == exchange


RELAYS = [("relay", "1"), ("relay", "2")], {"channels": 3, "settle": 0}
KINDS = {
    "lcus": (LcusEmulator, Lcus, *RELAYS),
    "numato": (NumatoEmulator, Numato, *RELAYS),
    "sr560": (Sr560Emulator, Sr560, [("preamplifier", "")], {"gain": 100, "gap": 0}),
}


@pytest.fixture(params=KINDS)
def bench(request, tmp_path):
    emulator, *recipe = KINDS[request.param]
    with SerialEnd(emulator(), tmp_path / "tty") as end:
        bench = Bench(end, *recipe)
        yield bench
        for device in bench._made:
            device.close()


def only(name):
    return pytest.mark.parametrize("bench", [name], indirect=True)


def test_conformance(bench):
    check_conformance(bench.make, bench.on)
    assert set(bench.instrument.rejected) <= {"!"}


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


@only("sr560")
def test_sr560_is_sent_everything_again_after_a_power_cycle(bench):
    device = bench.opened(gain=1000, coupling="ac", input="A-B", low_pass="300 Hz")
    bench.expect(b"\r\nLALL\r\nCPLG 0\r\n")
    bench.instrument.power_cycle()
    device.amplify("", True)
    bench.expect(
        b"\r\nLALL\r\nSRCE 1\r\nDYNR 0\r\nFLTM 1\r\nLFRQ 8\r\nINVT 0\r\nUCAL 0\r\nBLINK 0\r\nGAIN 9\r\nCPLG 2\r\n"
    )
    assert (bench.instrument.gain, bench.instrument.coupling) == (1000, "ac")


def test_sr560_tells_the_noise_method_its_limits():
    def stage(**table):
        return driver(Sr560, port="x", **table).amplification("")

    assert (stage(gain=2).input_limit, stage(gain=2).facts) == (1.0, {})
    high = stage(gain=1000, coupling="ac", low_pass="1 kHz", noise_floor="1.6e-17 V^2/Hz")
    assert (high.gain, high.input_limit, high.damage_limit) == (1000, 0.005, 10)
    assert high.facts == {"noise_floor": 1.6e-17, "low_pass": 1000, "high_pass": 0.03}
    with pytest.raises(SettingsError, match=r"gain: expected one of 1, 2, 5, .* 50000, got 300"):
        stage(gain=300)


def test_force_safe_after_half_a_command(bench):
    device = bench.opened()
    bench.switch(device, True)
    wait_for(bench.on)
    device.close()
    half = {Lcus: b"\xa0\x02\x01", Numato: b"relay on 2", Sr560: b"GAI"}[type(device)]
    bench.instrument.receive(half)
    bench.make().force_safe()
    wait_for(lambda: not bench.on())
    assert (2, True) not in getattr(bench.instrument, "history", [])


def test_unplug_is_noticed_while_idle_and_replug_makes_safe(bench):
    device = bench.opened()
    bench.switch(device, True)
    wait_for(bench.on)
    bench.end.unplug()
    for call in (device.keep_alive, device.safe):
        with pytest.raises(DeviceLost):
            call()
    device.close()
    with pytest.raises(DeviceLost, match="does not exist; plug"):
        device.open()
    assert bench.on()
    bench.end.plug()
    device.open()
    wait_for(lambda: not bench.on())


@only("lcus")
def test_a_write_that_hangs_is_a_lost_device(bench):
    device = bench.make(timeout=0.1)
    bench.end.jam()
    with pytest.raises(DeviceLost, match="does not take commands"):
        device.open()


@only("lcus")
def test_a_port_held_by_another_process_is_named_and_left_alone(bench):
    script = "import serial, sys; p = serial.Serial(sys.argv[1], exclusive=True); print(flush=True); input()"
    command = [sys.executable, "-c", script, bench.end.port]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(DeviceLost, match="held by another process"):
            bench.opened()
        holder.communicate(b"\n")
    bench.opened(channels=1)
    bench.expect(bytes.fromhex("A00100A1 A00100A1"))


def test_a_file_is_no_serial_port():
    with pytest.raises(DeviceLost, match="cannot be opened as a serial port"):
        driver(Lcus, port=os.devnull, channels=1).open()


@pytest.mark.parametrize(("kind", "port"), [(Lcus, "0"), (Lcus, "01"), (Numato, "4"), (Numato, "")])
def test_relay_numbers_follow_the_board(kind, port):
    with pytest.raises(ValueError, match="expected a relay from"):
        driver(kind, port="x", channels=4).check_port("relay", port)
