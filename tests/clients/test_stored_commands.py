import errno
import json
import os
import shutil
import sqlite3
import stat
from contextlib import closing

import pytest

from caprig_bus import keys
from caprig_bus.errors import CaprigError
from caprig_bus.messages import Gap
from support.hub import frame, network_address, result, running_hub, submit


@pytest.fixture
def rig(tmp_path):
    with running_hub(tmp_path / "rig") as hub:
        submit(tmp_path / "rig", *(result(n) for n in range(1, 31)), result(1, "[red]\x1b", "cv"))
        for message in (frame(1, "raw.ac.A"), Gap("raw.ac.A", "overrun", 1.7e9, 0.5), frame(3, "raw.ac.A")):
            hub.send(message)
    return tmp_path / "rig"


def test_results_as_json_with_filters(cli, rig):
    def cycles(*options):
        lines = cli("results", "--rig", rig, "--json", *options).out.splitlines()
        return [json.loads(line)["origin"]["cycle"] for line in lines]

    assert cycles() == [*range(1, 31), 1]
    assert cycles("--kind", "gcd", "--last", 2) == [29, 30]
    assert cycles(
        "--cell", "A", "--since", "2023-11-14T22:13:25", "--until", "2023-11-14T23:13:26+01:00"
    ) == [5, 6]
    assert cycles("--kind", "noise") == []


def test_results_as_a_table_say_what_is_left_out(cli, rig):
    out = cli("results", "--rig", rig).out
    assert out.count("10.000 ± 0.010 F") == 21
    assert "newest 20 of each kind" in out
    assert "[red]\\x1b" in out


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("results --rig {rig}/nowhere", "does not exist"),
        ("results --rig {rig}/journal", "store.sqlite does not exist"),
        ("results --rig ~no-such-user/rig", "does not exist"),
        ("results --rig " + "x" * 300, "cannot be opened"),
        ("results --rig=", "is empty"),
        ("results --rig tcp://no-port", "tcp://host:7750"),
        ("results --rig {rig} --kind gdc", "unknown kind"),
        ("results --rig {rig} --since yesterday", "--since"),
        ("watch --rig {rig}", "no daemon is running"),
        ("watch gcd --rig {rig}", "no topic begins"),
        ("node health --rig {rig}", "no daemon is running"),
        ("node helth --rig {rig}", "did you mean 'health'"),
        ("verify --rig {rig}/journal", "holds no rig's data"),
        ("verify --rig tcp://127.0.0.1:1", "needs the files"),
        ("keys add me --rig {rig} --rights write", "--rights takes"),
        ("keys remove nobody --rig {rig}", "no key named"),
        ("reprocess --rig {rig} --name live --overwrite", "exists"),
        ("reprocess --rig {rig} --set discharge.nonsense=1", "analysis.discharge.nonsense"),
        ("reprocess --rig {rig} --set window", "NODE.KEY=VALUE"),
    ],
)
def test_bad_input_gets_one_line(cli, rig, arguments, text):
    code, out, err = cli(*arguments.format(rig=rig).split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert text in err


def test_verify_lists_gaps_with_or_without_a_daemon(cli, rig):
    stopped = cli("verify", "--rig", rig)
    assert stopped.code == 0
    assert "gap: raw.ac.A 2 to 2 at 2023-11-14 22:13:20 UTC for 500 ms: overrun" in stopped.out
    with running_hub(rig) as hub:
        hub.send(frame(4, "raw.ac.A"))
        assert hub.flush(60)
        report = json.loads(cli("verify", "--rig", rig, "--json").out)
    assert (report["ok"], report["results"], report["streams"][0]["frames"], len(report["gaps"])) == (
        True,
        31,
        3,
        1,
    )


@pytest.mark.parametrize(
    "harm",
    [
        "DELETE FROM results WHERE seq = 7",
        "DELETE FROM results WHERE seq = 31",
        "UPDATE results SET body = 'x' WHERE seq = 2",
        "UPDATE figures SET value = 11 WHERE seq = 3",
        "DELETE FROM figures WHERE seq = 3",
        "UPDATE saved SET value = '{' WHERE key = 'description'",
        "store bytes",
        "schema",
        "digit",
        "journal byte",
        "journal index",
        "journal gone",
    ],
)
def test_verify_finds_damage(cli, rig, harm):
    store, (segment,) = rig / "store.sqlite", rig.glob("journal/*/*")
    if harm == "journal gone":
        shutil.rmtree(rig / "journal")
    elif harm.startswith("journal"):
        data = bytearray(segment.read_bytes())
        data[300 if harm == "journal byte" else -60] ^= 1
        segment.write_bytes(data)
    elif harm == "store bytes":
        store.write_bytes(store.read_bytes()[:20_000])
    elif harm == "schema":
        store.write_bytes(store.read_bytes().replace(b"CREATE TABLE gaps", b"CREATE T\xffBLE gaps"))
        with pytest.raises(CaprigError, match="restore a backup"), running_hub(rig):
            pass
    elif harm == "digit":
        store.write_bytes(store.read_bytes().replace(b'"value":10.0', b'"value":11.0'))
    else:
        with closing(sqlite3.connect(store)) as connection, connection:
            connection.execute(harm)
    outcome = cli("verify", "--rig", rig)
    assert outcome.code == 1
    assert "DAMAGE: " in outcome.out


def test_verify_does_not_call_a_newer_store_damaged(cli, rig):
    with closing(sqlite3.connect(rig / "store.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 2")
    code, out, err = cli("verify", "--rig", rig)
    assert (code, out) == (2, "")
    assert "upgrade caprig" in err


def test_results_before_a_damaged_one_are_printed_and_it_is_named(cli, rig):
    with closing(sqlite3.connect(rig / "store.sqlite")) as connection, connection:
        connection.execute("UPDATE results SET crc = 0 WHERE seq = 7")
    code, out, err = cli("results", "--rig", rig, "--json")
    assert (code, out.count("\n")) == (2, 6)
    assert "number 7 of the results" in err


def test_a_read_only_copy_of_a_running_rig_is_read_with_its_log(cli, rig, tmp_path, monkeypatch):
    with running_hub(rig):
        submit(rig, result(99))
        copy = shutil.copytree(rig, tmp_path / "copy", ignore=shutil.ignore_patterns("*.sock", "*-shm"))
    before = {path: path.read_bytes() for path in copy.glob("store.*")}
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert "No damage. Results: 32." in cli("verify", "--rig", copy).out
    assert {path: path.read_bytes() for path in copy.glob("store.*")} == before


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
