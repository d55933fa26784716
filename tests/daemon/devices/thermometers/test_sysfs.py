import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from caprig_daemon.devices import DeviceLost, check_conformance
from caprig_daemon.devices.thermometers import Ds18b20, Hwmon
from caprig_daemon.devices.thermometers.sysfs import parse_w1_slave
from support.far_end import driver
from support.waiting import wait_for

SENSOR = "28-0316a279f1ff"


def w1_slave(scratchpad, millidegrees, verdict="YES", retained=None):
    return f"{scratchpad} : crc={scratchpad[-2:]} {verdict}\n{retained or scratchpad} t={millidegrees}\n"


GOOD = w1_slave("72 01 4b 46 7f ff 0e 10 57", 23125)


@pytest.mark.parametrize(
    ("text", "celsius"),
    [
        (GOOD, 23.125),
        (w1_slave("5e ff 4b 46 7f ff 02 10 b6", -10125), -10.125),
        (w1_slave("50 05 4b 46 7f ff 0c 10 1c", 85000), None),
        (w1_slave("50 05 4b 46 7f ff 10 10 bd", 85000), 85.0),
        (w1_slave("ff 07 4b 46 7f ff 01 10 2f", 127937), None),
        (w1_slave("00 00 00 00 00 00 00 00 00", 0), None),
        (w1_slave("ff ff ff ff ff ff ff ff ff", 23125, "NO", "72 01 4b 46 7f ff 0e 10 57"), None),
        ("", None),
    ],
)
def test_ds18b20_rejects_the_false_85_and_other_failed_conversions(text, celsius):
    assert parse_w1_slave(text) == celsius


@given(st.integers(0, len(GOOD) - 1))
def test_part_of_a_w1_file_is_no_reading(length):
    assert parse_w1_slave(GOOD[:length]) is None


@pytest.fixture
def sysfs(tmp_path):
    files = {
        f"w1/{SENSOR}/w1_slave": GOOD,
        "hwmon/hwmon3/name": "tmp117\n",
        "hwmon/hwmon3/temp1_input": "31250\n",
        "hwmon/hwmon3/temp1_label": "Cell A\n",
        "hwmon/hwmon3/temp2_input": "0\n",
        "hwmon/hwmon3/temp2_fault": "1\n",
        "hwmon/hwmon4/name": "lm75\n",
        "hwmon/hwmon4/temp1_input": "1000\n",
        "hwmon/hwmon5/name": "lm75\n",
        "hwmon/hwmon5/temp1_input": "2000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    made = []

    def make(kind, *ports):
        path = "w1" if kind is Ds18b20 else "hwmon"
        made.append(
            driver(kind, [("thermometer", port) for port in ports], tmp_path, path=path, interval=0.05)
        )
        return made[-1]

    yield make
    for device in made:
        device.close()


@pytest.mark.parametrize(("kind", "port"), [(Ds18b20, SENSOR), (Hwmon, "tmp117/temp1")])
def test_sysfs_conformance(sysfs, kind, port):
    check_conformance(lambda: sysfs(kind, port))


def test_hwmon_goes_by_name_and_heeds_the_fault_flag(sysfs):
    device = sysfs(Hwmon, "tmp117/Cell A", "tmp117/temp2")
    device.open()
    assert wait_for(lambda: device.temperature("tmp117/Cell A")) == 31.25
    assert device.temperature("tmp117/temp2") is None


@pytest.mark.parametrize(
    ("kind", "port", "message"),
    [
        (Hwmon, "lm75/temp1", "2 sensors are called"),
        (Hwmon, "tmp117/temp9", "it has: tmp117/Cell A"),
        (Ds18b20, "28-000000000000", "no sensor 28-0"),
    ],
)
def test_a_missing_or_ambiguous_sensor_is_refused(sysfs, kind, port, message):
    with pytest.raises(DeviceLost, match=message):
        sysfs(kind, port).open()


def test_a_sensor_that_hangs_goes_stale_and_holds_up_nothing(sysfs, tmp_path):
    file = tmp_path / "w1" / SENSOR / "w1_slave"
    file.unlink()
    os.mkfifo(file)
    device = sysfs(Ds18b20, SENSOR)
    device.open()
    file.write_text(GOOD)
    assert wait_for(lambda: device.temperature(SENSOR)) == 23.125
    with file.open("w"):
        assert device.temperature(SENSOR) is None
        device.close()
