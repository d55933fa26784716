from importlib.resources import files

import pytest

from caprig_bus.settings import SettingsError
from caprig_daemon.config.rig import load_rig

DEMO = (files("caprig_daemon") / "demo.toml").read_text("utf-8")


@pytest.mark.parametrize(
    "saved",
    [
        DEMO.encode("utf-8-sig"),
        DEMO.encode("utf-16"),
        DEMO.encode("utf-16-be"),
        DEMO.replace("\n", "\r\n").encode(),
        DEMO.replace("\n", "\r").encode(),
        DEMO.replace('"1.4 A"', '"140 mA/F"').encode(),
    ],
    ids=["bom", "utf-16", "utf-16-be", "crlf", "cr", "other-unit"],
)
def test_a_file_as_editors_save_it_is_the_same_rig(tmp_path, saved):
    (tmp_path / "clean.toml").write_text(DEMO, "utf-8")
    (tmp_path / "saved.toml").write_bytes(saved)
    clean, other = (load_rig(tmp_path / name).cells["C"] for name in ("clean.toml", "saved.toml"))
    assert (other.table, other.fingerprint) == (clean.table, clean.fingerprint)


@pytest.mark.parametrize(
    ("saved", "wanted"),
    [
        ('a = 1\nname = "50 µA"'.encode("cp1252"), "line 2 is not UTF-8"),
        ("name = “a”".encode(), "straight quotes"),
        (b"rated_voltage = 2.7 V", "goes in quotes"),
        (b'data_dir = "C:\\Users"', "single quotes"),
        (b"", "devices: this key is required"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, saved, wanted):
    (tmp_path / "rig.toml").write_bytes(saved)
    with pytest.raises(SettingsError, match=wanted):
        load_rig(tmp_path / "rig.toml")
