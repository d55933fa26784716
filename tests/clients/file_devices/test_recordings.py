"""The playback and export-folder devices, read directly."""

import numpy as np
import pytest

from caprig.file_devices.export_folder import ExportFolder
from caprig.file_devices.playback import Playback
from caprig_bus.errors import CaprigError
from caprig_daemon.devices.interface import DeviceError, DeviceLost, EndOfInput, EndOfRecording, Place
from support.measurement_files import cycles, cycles_text, table, written
from support.waiting import wait_for

PORTS = ["voltage", "current"]


def started(driver, tmp_path, ports=PORTS, **settings):
    device = driver(
        driver.settings_type.from_table(settings), Place("file", tmp_path, tmp_path, cells=("A",))
    )
    device.open()
    return device, device.start(ports)


def played(device):
    blocks = []
    with pytest.raises(EndOfInput):  # noqa: PT012
        while True:
            blocks.append(device.read(7))
    return np.hstack([np.vstack((block.times, block.data)) for block in blocks])


@pytest.mark.parametrize("speed", ["max", 1000])
def test_playback_gives_the_file(tmp_path, speed):
    written(tmp_path, cycles_text())
    device, form = started(Playback, tmp_path, PORTS[::-1], path="data.csv", speed=speed, u_voltage="1 mV")
    assert (form.real_time, form.noisy, form.channels[1].u_offset) == (False, False, 0.001)
    np.testing.assert_allclose(played(device), np.array(cycles())[[0, 2, 1]])


def test_playback_holds_back_samples_that_are_not_due(tmp_path):
    written(tmp_path, table(["time (h)", "U (V)", "I (A)"], [0, 1, 2], [2, 2, 2], [0, 0, 0]))
    device, _ = started(Playback, tmp_path, path="data.csv", speed=1)
    assert device.read(3).times.tolist() == [0]


def test_playback_makes_a_missing_current_from_the_stated_one(tmp_path):
    time, voltage, current = cycles(2)
    written(tmp_path, "I_dc,2\n" + table(["time (s)", "U (V)"], time, voltage))
    for settings, scale in (({}, 1), ({"current": "1 A"}, 0.5)):
        found = played(started(Playback, tmp_path, path="data.csv", **settings)[0])[2]
        np.testing.assert_array_equal(found[current < 0], scale * current[current < 0])


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("t (s),U (V)\n0,1\n1,2\n", {}, 'states no current; give the device current = "300 mA"'),
        ("t (s),a,b\n0,1,1\n1,2,1\n", {}, r"data\.csv: found no column of voltage.*columns\.voltage="),
        (cycles_text(), {"current": 1}, "has a current column"),
        (cycles_text(), {"speed": 0}, "speed: expected a multiple of real time"),
        (cycles_text(), {"path": "other.csv"}, "No such file"),
    ],
    ids=range(5),
)
def test_playback_refuses(tmp_path, content, settings, message):
    written(tmp_path, content)
    with pytest.raises(CaprigError, match=message):
        started(Playback, tmp_path, **{"path": "data.csv"} | settings)


def test_with_no_journal_to_ask_a_restart_goes_on_from_the_last_close(tmp_path):
    written(tmp_path, cycles_text())
    device, _ = started(Playback, tmp_path, path="data.csv")
    device.read(25)
    device.close()
    np.testing.assert_allclose(played(started(Playback, tmp_path, path="data.csv")[0])[0], cycles()[0][25:])
    written(tmp_path, cycles_text(capacitance=2))
    assert played(started(Playback, tmp_path, path="data.csv")[0])[0, 0] == 0


def test_ports_are_checked_and_a_damaged_bookmark_is_named(tmp_path):
    written(tmp_path, cycles_text())
    device, _ = started(Playback, tmp_path, path="data.csv")
    device.check_port("voltage", "voltage")
    with pytest.raises(ValueError, match="file:voltage"):
        device.check_port("voltage", "current")
    written(tmp_path, "{", "played-file.json")
    with pytest.raises(DeviceError, match=r"played-file\.json is damaged"):
        device.start(PORTS)


class Watcher:
    """Reads an export folder, and notes its voltages, with None at the end of each file."""

    def __init__(self, tmp_path, **settings):
        self.folder = tmp_path / "exports"
        self.folder.mkdir()
        self.device, _ = started(ExportFolder, tmp_path, **{"path": "exports", "interval": 0.001} | settings)
        self.seen, self.times = [], []

    def write(self, name, voltages, tail=""):
        rows = "".join(f"{volts},{volts},0\n" for volts in voltages)
        written(self.folder, f"time (s),U (V),I (A)\n{rows}{tail}", name)

    def poll(self):
        try:
            block = self.device.read(100)
        except EndOfRecording:
            self.seen.append(None)
        else:
            self.seen += block.data[0].tolist()
            self.times += block.times.tolist()

    def expect(self, *more):
        wanted = [*self.seen, *more]
        wait_for(lambda: self.poll() or len(self.seen) >= len(wanted))
        assert self.seen == wanted
        assert (np.diff(self.times) > 0).all()


def test_a_growing_file_gives_each_whole_line_once(tmp_path):
    watcher = Watcher(tmp_path)
    written(watcher.folder, "time (s),U (", "run9.csv")
    watcher.poll()
    watcher.write("run9.csv", [1, 2], tail="3,3")
    watcher.expect(1, 2)
    watcher.write("run9.csv", [1, 2, 3.5, 4])
    watcher.expect(3.5, 4)
    watcher.write("run10.csv", [0.5, 1.5])
    watcher.expect(None, 0.5, 1.5)


def test_samples_that_come_again_are_not_played_again(tmp_path):
    watcher = Watcher(tmp_path)
    watcher.write("a.csv", [1, 2, 3])
    watcher.expect(1, 2, 3)
    watcher.write("a.csv", [1, 2])
    for _ in range(5):
        watcher.poll()
    watcher.write("a.csv", [1, 2, 3, 4])
    watcher.expect(4)
    (watcher.folder / "a.csv").rename(watcher.folder / "b.csv")
    watcher.write("c.csv", [1, 2, 3, 4, 5])
    watcher.expect(None, 5)
    watcher.write("c.csv", [7, 8])
    watcher.expect(None, 7, 8)


def test_a_settled_file_gives_its_last_line_and_ends(tmp_path):
    watcher = Watcher(tmp_path, settle=0.001)
    watcher.write("a.csv", [1, 2], tail="3,3,0")
    watcher.expect(1, 2, 3, None)


def test_an_unreadable_file_is_reported_once_and_the_rest_go_on(tmp_path):
    watcher = Watcher(tmp_path, settle=0.001)
    watcher.write("a.csv", [1, 2])
    written(watcher.folder, "minutes of a meeting", "b.csv")
    watcher.write("c.csv", [5, 6])
    watcher.expect(1, 2, None)
    with pytest.raises(DeviceLost, match=r"left out .*b\.csv: found no table"):
        watcher.expect(5)
    watcher.device.start(PORTS)
    watcher.times.clear()
    watcher.expect(5, 6, None)
