import json
import sqlite3
from contextlib import closing

import pytest

from support.viewing import stopped_rig


@pytest.fixture
def rig(tmp_path):
    return stopped_rig(tmp_path / "rig")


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


def test_results_before_a_damaged_one_are_printed_and_it_is_named(cli, rig):
    with closing(sqlite3.connect(rig / "store.sqlite")) as connection, connection:
        connection.execute("UPDATE results SET crc = 0 WHERE seq = 7")
    code, out, err = cli("results", "--rig", rig, "--json")
    assert (code, out.count("\n")) == (2, 6)
    assert "number 7 of the results" in err
