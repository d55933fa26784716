import pytest

from caprig_bus.settings import SettingsError
from caprig_daemon.devices import DeviceLost, check_conformance
from caprig_daemon.devices.thermometers import SerialThermometer, serial_line
from support.far_end import SerialEnd, driver
from support.keithley import VirtualTime
from support.waiting import wait_for


class Asked:
    framing = (9600, 1)

    def receive(self, data):
        return b"T=74,3 F;" * data.count(b"?")


@pytest.fixture
def line(tmp_path):
    with SerialEnd(Asked(), tmp_path / "tty") as end:
        yield end


@pytest.fixture
def listener(line, monkeypatch):
    """Open a thermometer, and return a function that lets bytes arrive and polls it one interval later."""
    monkeypatch.setattr(serial_line, "time", clock := VirtualTime())
    made = []

    def start(**table):
        made.append(device := driver(SerialThermometer, port=line.port, **table))
        device.open()

        def poll(data, *ports):
            line.say(data)
            wait_for(lambda: device._connection._port.in_waiting == len(data))
            clock.sleep(2)
            return [device.temperature(port) for port in ports] if ports else device.temperature("")

        return poll

    yield start
    made[0].close()


def test_part_of_a_line_is_never_a_temperature(listener):
    poll = listener()
    assert poll(b"3.5\r\n") is None  # The port was opened in the middle of 23.5.
    assert poll(b"23.5\r\n23.6\r\n12.") == 23.6
    assert poll(b"5\r\n") == 12.5
    assert poll(b"1") is None
    assert poll(b"") is None
    assert poll(b"23.5\r\n") is None  # The sender restarted: this is not 123.5.
    assert poll(b"23.7\r\n\xff\x00\r\n") == 23.7
    assert poll(b"-127.00\r\n") is None


def test_named_groups_are_ports(listener):
    poll = listener(pattern=r"(?P<cell>\S+) (?P<room>\S+)", ignore=[85])
    assert poll(b"\n30.5 21\n", "cell", "room") == [30.5, 21]
    assert poll(b"85.00 nan\n", "cell", "room") == [None, None]


def test_a_thermometer_that_must_be_asked(line):
    def make():
        table = {"query": "?", "terminator": ";", "pattern": "T=(.*) F", "unit": "degF", "interval": 0.05}
        return driver(SerialThermometer, [("thermometer", "")], port=line.port, timeout=60, **table)

    check_conformance(make)
    device = make()
    device.open()
    try:
        assert wait_for(lambda: device.temperature("")) == pytest.approx(23.5)
        line.unplug()
        with pytest.raises(DeviceLost):
            device.temperature("")
    finally:
        device.close()
    assert set(line.heard) == set(b"?")


@pytest.mark.parametrize("pattern", ["(", r"\d+", "(a)(b)"])
def test_a_pattern_must_pick_out_the_number(pattern):
    with pytest.raises(SettingsError, match="pattern: expected"):
        driver(SerialThermometer, port="x", pattern=pattern)
