import importlib.util
import sys

import numpy as np
import pytest

from caprig_daemon.devices import DeviceError, DeviceLost, check_conformance, lepton
from caprig_daemon.devices.lepton import Lepton
from support.far_end import driver
from support.lepton import FAKE_OPENCV, LeptonEmulator
from support.waiting import wait_for


@pytest.fixture(autouse=True)
def _environment(monkeypatch):
    monkeypatch.setenv("OPENCV_LOG_LEVEL", "SILENT")
    monkeypatch.setenv("OPENCV_VIDEOIO_V4L_SELECT_TIMEOUT", "3")


@pytest.fixture
def camera(tmp_path):
    return LeptonEmulator(tmp_path / "video0")


@pytest.fixture
def opened(camera, monkeypatch):
    spec = importlib.util.spec_from_file_location("cv2", FAKE_OPENCV / "cv2.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setitem(sys.modules, "cv2", module)
    devices = []

    def make(**table):
        devices.append(driver(Lepton, [("camera", "")], path=str(camera.path), interval=0.5, **table))
        devices[-1].open()
        return devices[-1]

    yield make
    for device in devices:
        device.close()


def test_conformance(camera, opened):
    camera.show(20)
    check_conformance(opened)


@pytest.mark.parametrize(("shape", "size", "step"), [((120, 160), "160x120", 0.01), ((60, 80), "80x60", 0.1)])
def test_telemetry_rows_are_read_and_left_out_of_the_image(camera, opened, shape, size, step):
    camera.shape, scene = shape, np.linspace(20, 60, shape[0] * shape[1]).reshape(shape)
    camera.show(scene, step=step)
    (image,) = wait_for(opened(size=size).images)
    np.testing.assert_allclose(image.pixels * image.scale + image.offset, scene, atol=step * 0.51)
    assert not image.shutter


@pytest.mark.parametrize(
    ("telemetry", "flagged"),
    [
        ({"status": 0x20}, True),
        ({"status": 0x18}, False),
        ({"uptime": 70_400, "shutter_at": 70_000}, True),
        ({"uptime": 200, "shutter_at": 2**32 - 200}, True),
        ({"uptime": 2000, "shutter_at": 2**32 - 200}, False),
    ],
)
def test_images_around_a_shutter_correction_are_flagged(camera, opened, telemetry, flagged):
    camera.show(20, **telemetry)
    assert wait_for(opened().images)[0].shutter is flagged


def test_a_frozen_frame_is_given_once(camera, opened):
    camera.show(20)
    device = opened()
    wait_for(device.images)
    assert [device.images() for _ in range(3)] == [[], [], []]
    camera.show(30)
    assert wait_for(device.images)[0].pixels[0, 0] == 30315


@pytest.mark.parametrize(
    ("telemetry", "table", "message"),
    [
        ({"tlinear": 0}, {}, "not temperatures"),
        ({"emissivity": 7782}, {}, "already corrects for an emissivity of 0.950"),
        ({"status": 0x100030}, {}, "overheating"),
        ({}, {"size": "80x60"}, r"\(120, 160\), not 80x60 with telemetry"),
    ],
)
def test_frames_that_would_give_wrong_temperatures_are_refused(camera, opened, telemetry, table, message):
    camera.show(20, **telemetry)
    with pytest.raises(DeviceError, match=message):
        wait_for(opened(**table).images)


def test_unplug_and_replug(camera, opened):
    camera.show(20)
    device = opened()
    wait_for(device.images)
    camera.path.unlink()
    with pytest.raises(DeviceLost, match="sends no frames"):
        wait_for(device.images)
    with pytest.raises(DeviceLost, match="does not exist"):
        device.open()
    camera.show(30)
    device.open()
    assert wait_for(device.images)[0].pixels[0, 0] == 30315


def test_without_opencv_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cv2", None)
    with pytest.raises(DeviceError, match=r"pip install 'caprig\[lepton\]'"):
        driver(Lepton, path="video0").open()


def test_only_a_purethermal_picture_node_is_found(tmp_path, monkeypatch):
    for number, (vendor, index) in enumerate([("046d", 0), ("1e4e", 0), ("1e4e", 1)]):
        usb, node = tmp_path / f"usb{number}", tmp_path / f"video{90 + number}"
        (usb / "interface").mkdir(parents=True)
        (usb / "idVendor").write_text(f"{vendor}\n")
        (usb / "idProduct").write_text("0100\n")
        node.mkdir()
        (node / "device").symlink_to(usb / "interface")
        (node / "index").write_text(f"{index}\n")
    monkeypatch.setattr(lepton, "_VIDEO", tmp_path)
    assert [found.address for found in Lepton.discover()] == ["/dev/video91"]
