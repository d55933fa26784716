import json
import signal
import subprocess
import sys
from urllib.request import ProxyHandler, build_opener

import pytest

import caprig
from caprig_daemon.simulator.memory import outputs_on
from support.waiting import wait_for


def test_the_demo_gives_all_four_kinds_and_ctrl_c_stops_it_cleanly(tmp_path, cli):
    data_dir, log = tmp_path / "caprig-demo", tmp_path / "out"
    with log.open("wb") as out:
        command = [sys.executable, "-m", "caprig", "demo", "--http-port", "0"]
        demo = subprocess.Popen(command, cwd=tmp_path, stdout=out, stderr=out)
    try:
        wait_for(lambda: "/metrics" in log.read_text())
        with caprig.connect(data_dir) as client:
            wanted = {(cell, kind) for cell in "ABC" for kind in ("gcd", "eis", "noise", "thermal")}
            wait_for(lambda: wanted <= {(result.cell, result.kind) for result in client.latest()})
            with build_opener(ProxyHandler({})).open(f"{client.status().http}/metrics", timeout=60) as page:
                assert b'caprig_cell_capacitance_farads{cell="A"}' in page.read()
        demo.send_signal(signal.SIGINT)
        assert demo.wait(90) == 0
    finally:
        demo.kill()
        demo.wait()
    assert outputs_on(data_dir) == []
    assert str(data_dir) in log.read_text()
    assert (data_dir / "demo.log").read_text() == ""
    results = [json.loads(line) for line in cli("results", "--rig", data_dir, "--json").out.splitlines()]
    first = {result["kind"]: result["quantities"] for result in reversed(results) if result["cell"] == "A"}
    assert first["eis"]["series_resistance"]["value"] == pytest.approx(0.0228, rel=0.02)
    assert first["gcd"]["capacitance"]["value"] == pytest.approx(9.2, rel=0.05)
    assert all(quantity["u"] > 0 for quantity in first["gcd"].values())


def test_light_clients_load_neither_numba_nor_scipy():
    code = "import sys, caprig, caprig.cli.main as m, caprig.cli.terminal.live; m.build_app(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "caprig.client" in loaded
    assert not {"numba", "scipy", "pandas", "pydantic"} & set(loaded)
