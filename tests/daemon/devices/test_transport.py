"""Serial lines that fail, under the relay boards and the SR560."""

import os
import subprocess
import sys

import pytest

from caprig_daemon.devices import DeviceLost, check_conformance
from caprig_daemon.devices.relay_boards import Lcus, Numato
from caprig_daemon.devices.sr560 import Sr560
from support.far_end import driver, only
from support.waiting import wait_for


def test_conformance(bench):
    check_conformance(bench.make, bench.on)
    assert set(bench.instrument.rejected) <= {"!"}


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
