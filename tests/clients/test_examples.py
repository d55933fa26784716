import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from caprig_bus.keys import KeyRing
from caprig_bus.messages import Gap
from support.hub import frame, network_address, result, running_hub, submit

EXAMPLES = Path(__file__).parents[2] / "examples" / "clients"


@contextmanager
def lines_of(*command):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout
        finally:
            process.kill()


@pytest.fixture
def node(program):
    if not (EXAMPLES / "node" / "node_modules").is_dir():
        program("the packages of examples/clients/node")
    return program("node"), EXAMPLES / "node" / "follow.mjs"


def test_python(tmp_path):
    with running_hub(tmp_path), lines_of(sys.executable, EXAMPLES / "follow.py", tmp_path) as lines:
        submit(tmp_path, result(1, kind="cv"), result(1))
        assert next(lines) == "A: 10.000 F, u = 0.010 F\n"
        submit(tmp_path, result(2, value=9.5))
        assert next(lines) == "A: 9.500 F, u = 0.010 F\n"


def test_node_follows_results_in_a_data_directory(tmp_path, node):
    with running_hub(tmp_path):
        submit(tmp_path, result(1), result(1, kind="cv"))
        with lines_of(*node, tmp_path, "result.gcd.") as lines:
            assert json.loads(next(lines))["quantities"]["capacitance"]["value"] == 10
            submit(tmp_path, result(2, kind="cv"), result(2))
            assert json.loads(next(lines))["seq"] == 4


def test_node_follows_frames_with_a_key(tmp_path, node, monkeypatch):
    KeyRing(tmp_path).add("node", ("read",), tmp_path / "key")
    monkeypatch.setenv("CAPRIG_KEY", str(tmp_path / "key"))
    with running_hub(tmp_path, {"listen": "tcp://127.0.0.1:0", "high_water_mark": 1}) as hub:
        hub.send(Gap("raw.dc.A", "overrun"))
        with lines_of(*node, network_address(tmp_path), "raw.") as lines:
            assert json.loads(next(lines))["reason"] == "overrun"
            for number in range(2, 100):
                hub.send(frame(number))
            for number in range(2, 100):
                got = json.loads(next(lines))
                assert (got["seq"], got["values"]) == (number, pytest.approx([number * 1e-4] * 4))
