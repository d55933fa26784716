import errno
import stat

import pytest

from caprig_bus import keys
from support.hub import network_address, running_hub
from support.viewing import stopped_rig


@pytest.fixture
def rig(tmp_path):
    return stopped_rig(tmp_path / "rig")


def test_a_key_that_may_not_work_is_no_surprise(cli, rig, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.chdir(tmp_path)
    assert "No rig has run" in cli("keys", "add", "early", "--rig", tmp_path).out
    assert "No rig has run" not in cli("keys", "add", "first", "--rig", rig).out
    monkeypatch.setattr(keys, "replace_text", refuse)
    assert "the directory's owner" in cli("keys", "add", "second", "--rig", rig).err
    assert not (tmp_path / "second.key").exists()


def test_keys_from_nothing_to_a_remote_reader(cli, rig, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("keys", "add", "on call", "--rig", rig, "--rights", "control,read").code == 0
    assert stat.S_IMODE((tmp_path / "on_call.key").stat().st_mode) == 0o600
    assert "already" in cli("keys", "add", "on call", "--rig", rig, "-o", "other.key").err
    assert "on call  read,control" in cli("keys", "list", "--rig", rig).out
    monkeypatch.setenv("CAPRIG_KEY", "on_call.key")
    with running_hub(rig, {"listen": "tcp://127.0.0.1:0"}):
        remote = network_address(rig)
        assert cli("results", "--rig", remote, "--json") == cli("results", "--rig", rig, "--json")
        assert cli("keys", "remove", "on call", "--rig", rig).code == 0
        assert "this key" in cli("results", "--rig", remote).err
        (tmp_path / "on_call.key").write_text("{")
        assert "not a key file" in cli("results", "--rig", remote).err
