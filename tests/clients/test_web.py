import base64
import json
import re
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import pytest

import caprig
from caprig.web import snapshot
from caprig.web.metrics import Metrics
from caprig.web.pages import Pages
from caprig_bus.messages import Quantity
from caprig_bus.status import CellStatus, DeviceStatus, NodeStatus, ProcessStatus, Status, StorageStatus
from support.hub import EPOCH, frame, network_address, result, running_hub, submit
from support.viewing import NAMES, awkward_rig, dashboard, discharge, fetch, health, samples, screening, store

ROOT = Path(__file__).parents[2]
CELLS = (
    CellStatus(
        "A", "running", run=1, cycle=3, progress=0.5, voltage=2.5, current=0, temperature=25, sample_age=1
    ),
    CellStatus("followed", "running", step="monitor", sample_age=3600),
    CellStatus("silent", "running", voltage=1.234, sample_age=99),
    CellStatus("B", "running", run=2),
    CellStatus("halted", "paused", "the voltage fell", needs_operator=True),
    CellStatus("resting", "paused", "by an operator", voltage=1.234, current=0, sample_age=600),
    *(CellStatus(name, "tripped", "too hot", "temperature", run=1) for name in NAMES),
)
PARTS = (
    (DeviceStatus("daq", "x", False),),
    (ProcessStatus("noise", None, 4, True),),
    (NodeStatus("noise", 7, 1),),
)
STATUS = Status(
    "bench", "running", 1, "0", EPOCH + 10, 5, 2, "", CELLS, *PARTS, StorageStatus(gaps=3, result_age=1)
)
TOKEN = {"Authorization": "Bearer a-secret-of-16-c"}


@pytest.fixture
def live(tmp_path, monkeypatch):
    """Give a hub that reports STATUS, and an observer of it that keeps no snapshot."""
    monkeypatch.setattr(snapshot, "_SHARED", 0)
    with running_hub(tmp_path, status=lambda: STATUS) as hub, caprig.connect(tmp_path, timeout=90) as client:
        yield hub, snapshot.Observer(client)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("web")
    (folder / "token").write_text("a-secret-of-16-c\r\n", encoding="utf-8-sig")
    with dashboard(
        awkward_rig(folder / "rig"), "--token-file", folder / "token", "--allow-host", "Rig.Lab"
    ) as url:
        yield url


def sections(pages, page, cell="", seen=()):
    view = json.loads(json.dumps(pages.view(page, cell, seen), allow_nan=False))
    return {section["id"]: section for section in view["sections"]}


def test_metrics_give_each_figure_of_the_present_run(live, tmp_path):
    submit(tmp_path, discharge(3), health(3), discharge(1, "B"), discharge(1, NAMES[0], complete=False))
    found = samples(Metrics(live[1]).text().decode())
    expected = {
        ("caprig_daemon_up",): 1,
        ("caprig_cell_capacitance_farads", "A"): 10,
        ("caprig_cell_esr_uncertainty_ohms", "A"): 0.001,
        ("caprig_cell_current_amperes", "A"): 0,
        ("caprig_cell_health", "A", "degrading"): 1,
        ("caprig_cell_health", "A", "healthy"): 0,
        ("caprig_cell_result_age_seconds", "A", "gcd"): 7,
        ("caprig_cell_sample_age_seconds", "silent"): 99,
        ("caprig_cell_monitored", "followed"): 1,
        ("caprig_cell_monitored", "silent"): 0,
        ("caprig_cell_needs_operator", "halted"): 1,
        ("caprig_cell_needs_operator", "resting"): 0,
        ("caprig_cell_tripped", "A"): 0,
        **{("caprig_cell_interlock", name, "temperature"): 1 for name in NAMES},
        ("caprig_device_connected", "daq"): 0,
        ("caprig_process_restarts_total", "noise"): 4,
        ("caprig_node_lag_messages", "noise"): 7,
        ("caprig_gaps_total",): 3,
        # An earlier run's figure, one from data that was cut short, and a reading that does not exist.
        ("caprig_cell_capacitance_farads", "B"): None,
        ("caprig_cell_capacitance_farads", NAMES[0]): None,
        ("caprig_cell_voltage_volts", "B"): None,
    }
    assert {key: found.get(key) for key in expected} == expected


def test_every_metric_passes_promtool_and_is_documented_and_all_that_are_used_exist(live, tmp_path, program):
    from caprig.web.metrics import _FIGURES

    figures = {key: Quantity(1, 0.1, "") for *_, key in _FIGURES}
    kinds = {kind for _, _, kind, _ in _FIGURES} | {"screening"}
    submit(tmp_path, *(result(1, kind=kind, quantities=figures, conditions={"current": 1}) for kind in kinds))
    text = Metrics(live[1]).text().decode()
    check = subprocess.run(
        [program("promtool"), "check", "metrics"], input=text, text=True, capture_output=True
    )
    assert (check.returncode, check.stderr) == (0, "")
    served = {name for name, *_ in samples(text)}
    documented = set(re.findall(r"\| `(caprig_\w+)", (ROOT / "docs/metrics.md").read_text("utf-8")))
    assert documented == {name for name in served if "_uncertainty_" not in name}
    for name in ("alerts.yml", "grafana.json"):
        assert set(re.findall(r"caprig_\w+", (ROOT / "monitoring" / name).read_text())) <= served


@pytest.mark.parametrize("command", ["check config prometheus.yml", "test rules alerts.test.yml"])
def test_promtool_passes_the_shipped_files(program, command):
    done = subprocess.run(
        [program("promtool"), *command.split()], cwd=ROOT / "monitoring", capture_output=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_without_the_daemon_metrics_and_page_say_so_and_show_no_old_reading(live, tmp_path):
    hub, observer = live
    submit(tmp_path, discharge(1))
    metrics, pages = Metrics(observer), Pages(observer)
    assert "2.500 V" in sections(pages, "overview")["cards"]["html"]
    hub.close()
    assert [(key[0], value) for key, value in samples(metrics.text().decode()).items()] == [
        ("caprig_daemon_up", 0),
        ("caprig_rig_info", 1),
    ]
    assert "The daemon has not answered since" in pages.view("overview", "", ())["problem"]
    assert "2.500 V" not in sections(pages, "overview")["cards"]["html"]


def test_a_rig_on_the_network_gives_the_same_page_and_is_missed_when_it_goes(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshot, "_SHARED", 0)
    bus = {"listen": "tcp://127.0.0.1:0", "keyless": True}
    with (
        running_hub(awkward_rig(tmp_path), bus, status=lambda: STATUS) as hub,
        caprig.connect(network_address(tmp_path), timeout=90) as far,
        caprig.connect(tmp_path, timeout=90) as near,
    ):
        remote, local = (Pages(snapshot.Observer(client)) for client in (far, near))
        shown = sections(remote, "cell", "=1+1")
        assert {"gcd", "eis", "health"} <= shown.keys()
        assert shown == sections(local, "cell", "=1+1")
        hub.close()
        view = remote.view("cell", "=1+1", ())
    assert "has not answered" in view["problem"]
    assert "sections" not in view


def test_the_overview_names_all_that_is_wrong(live):
    pages = Pages(live[1])
    state = sections(pages, "overview")["rig-state"]["html"]
    for trouble in (
        "Cell silent: No sample for 99 s",
        "Cell halted: Needs an operator: the voltage fell",
        "Cell =1+1: too hot",
        "daq is not connected",
        "noise keeps crashing",
    ):
        assert trouble in state
    assert pages.view("overview", "", ())["alarms"] == len(NAMES) + 4


def card(pages, page, name):
    """Give a card's tone and its text."""
    shown = sections(pages, page)["cards"]["html"]
    tone, body = re.search(rf'card (\w+)" href="#cell/{quote(name)}">(.*?)</a>', shown, re.S).groups()
    return tone, " ".join(re.sub("<.*?>", " ", body).split())


def test_only_a_pause_that_needs_an_operator_is_red_and_an_old_reading_is_not_shown(live):
    pages = Pages(live[1])
    assert card(pages, "overview", "halted") == ("bad", "halted paused Needs an operator: the voltage fell")
    assert card(pages, "overview", "resting") == (
        "warn",
        "resting paused by an operator Last sample 10.0 min ago",
    )


def test_a_monitored_cell_between_files_is_no_alarm(live):
    assert card(Pages(live[1]), "overview", "followed") == (
        "active",
        "followed running monitor Last sample 60.0 min ago",
    )


def test_a_measurement_cut_short_leaves_the_last_whole_one_in_view(live, tmp_path):
    submit(tmp_path, discharge(1, capacitance=9.5), discharge(2, capacitance=1.0, complete=False))
    pages = Pages(live[1])
    assert "9.500 ± 0.050 F" in card(pages, "overview", "A")[1]
    assert "A later measurement" in sections(pages, "cell", "A")["gcd"]["html"]
    assert samples(Metrics(live[1]).text().decode())["caprig_cell_capacitance_farads", "A"] == 9.5


def test_one_good_verdict_hides_no_bad_news(live, tmp_path):
    submit(
        tmp_path,
        discharge(1),
        health(2, verdict="healthy"),
        screening(3, verdict="fail"),
        screening(1, "=1+1"),
    )
    pages = Pages(live[1])
    tone, text = card(pages, "overview", "A")
    assert tone == "warn"
    assert "From 1.4 A discharge healthy screening: fail" in text
    assert "<dt>Screening</dt><dd>fail</dd>" in sections(pages, "cell", "A")["cell"]["html"]
    tone, text = card(pages, "screening", "=1+1")
    assert (tone, "too hot" in text) == ("bad", True)


@pytest.mark.parametrize("cell", ["B", "=1+1"])
def test_nothing_is_in_progress_from_an_earlier_run_or_on_a_tripped_cell(live, tmp_path, cell):
    submit(tmp_path, result(1, cell, "noise", preview=True))
    assert "preview-noise" not in sections(Pages(live[1]), "cell", cell)


def test_a_cells_page_sends_only_what_has_changed(live, tmp_path):
    pages = Pages(live[1])
    submit(tmp_path, discharge(1), health(1))
    seen = [section["version"] for section in sections(pages, "cell", "A").values()]
    submit(tmp_path, discharge(2, capacitance=9.0))
    changed = [section for section in sections(pages, "cell", "A", seen).values() if "html" in section]
    assert [section["id"] for section in changed] == ["gcd"]
    assert [trace["y"] for trace in changed[0]["figures"][0]["data"]] == [[10, 9], [8, 8]]


def test_no_line_is_drawn_across_missing_samples(live):
    hub, observer = live
    for message in (frame(1), frame(2, index=1), frame(9, record=2)):
        hub.send(message)
    assert hub.flush(90)
    voltage = sections(Pages(observer), "cell", "A")["cell"]["figures"][0]["data"][1]
    drawn = [value for position, value in enumerate(voltage["y"]) if value not in voltage["y"][:position]]
    assert (drawn, voltage["x"][0], voltage["x"][-1]) == ([1e-4, 2e-4, None, 9e-4], -8.75, 0)


def test_a_spike_in_a_long_frame_is_drawn(live):
    hub, observer = live
    spiked = frame(0, samples=25_003)
    spiked.data[0, 777], spiked.data[1, 25_001] = 20_000, -10_000
    hub.send(spiked)
    assert hub.flush(90)
    current, voltage = sections(Pages(observer), "cell", "A")["cell"]["figures"][0]["data"]
    assert (max(voltage["y"]), min(current["y"])) == (2, -1)
    assert len(voltage["y"]) < 30


def test_spectra_are_shown_from_first_to_last_and_a_measurement_in_progress_apart(live, tmp_path):
    spectra = [
        result(
            n,
            kind="noise",
            quantities={"band_power": Quantity(n, 0, "V^2")},
            data={"frequency": [1], "psd": [n]},
        )
        for n in range(1, 23)
    ]
    submit(tmp_path, *spectra[:-1])
    submit(tmp_path, replace(spectra[-1], preview=True))
    shown = sections(Pages(live[1]), "cell", "A")
    assert [trace["y"][0] for trace in shown["noise"]["figures"][0]["data"]] == [1, 5, 9, 13, 17, 21]
    assert shown["preview-noise"]["figures"][0]["data"][0]["y"] == [22]


def test_the_screening_view_counts_each_test_once(live, tmp_path):
    pages = Pages(live[1])
    assert "No part has been screened" in sections(pages, "screening")["tally"]["html"]
    for record, verdict in enumerate(["pass", "fail", "pass", "pass"]):
        submit(tmp_path, screening(record, verdict=verdict))
        tally = sections(pages, "screening")["tally"]
    assert "3 (75.0%)" in tally["html"]
    assert {bars["name"]: sum(bars["y"]) for bars in tally["figures"][0]["data"]} == {"pass": 3, "fail": 1}


def test_a_position_does_not_show_the_verdict_on_the_part_before(live, tmp_path):
    submit(tmp_path, screening(1, "B"))
    shown = sections(Pages(live[1]), "screening")["cards"]["html"]
    assert ">testing<" in shown
    assert ">pass<" not in shown


@pytest.mark.parametrize("path", ["", "metrics", "api/view", "static/style.css", "plotly.js"])
def test_every_route_needs_our_host_and_the_token_and_only_reads(server, path):
    for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example:80", "192.0.2.1", ""):
        assert fetch(server + path, Host=host, **TOKEN).status == 403
    for wrong in ("", "Bearer a-secret-of-16-", "Basic ?", "Bearer é"):
        assert fetch(server + path, Authorization=wrong).status == 401
    assert fetch(server + path, "POST", **TOKEN).status == 405
    for host in ("localhost:1", "[::1]:1", "rig.lab"):
        assert fetch(server + path, "HEAD", Host=host, **TOKEN).status == 200
    answer = fetch(
        server + path, "HEAD", Authorization="Basic " + base64.b64encode(b"anyone:a-secret-of-16-c").decode()
    )
    assert answer.status == 200
    assert "default-src 'none'; script-src 'self';" in answer.headers["Content-Security-Policy"]


def test_a_server_that_cannot_start_says_why(cli, tmp_path):
    rig = store(tmp_path / "rig", name="x")
    (tmp_path / "short").write_text("a-secret-of-15c\n")
    (tmp_path / "wide").write_text("a-secret-of-16-c", encoding="utf-16")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options, message in [
            (["--host", "0.0.0.0"], "needs a token_file"),
            (["--port", taken.getsockname()[1]], "is in use; choose another with --port"),
            (["--host", "rig.lab"], "expected an IP address"),
            (["--token-file", tmp_path / "short"], "at least 16 ASCII characters"),
            (["--token-file", tmp_path / "wide"], "at least 16 ASCII characters"),
            (["--token-file", tmp_path / "absent"], "absent cannot be read: No such file"),
            (["--rig", tmp_path], "data directory"),
        ]:
            code, _, error = cli("dashboard", "--rig", rig, *options)
            assert (code, error.count("\n")) == (2, 1)
            assert message in error


def test_the_supervised_process_stays_light_and_ends_with_its_parent(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        number, url = listener.fileno(), f"http://127.0.0.1:{listener.getsockname()[1]}/"
        command = [
            sys.executable,
            "-X",
            "importtime",
            "-m",
            "caprig.web",
            "--rig",
            awkward_rig(tmp_path / "rig"),
        ]
        with (
            (tmp_path / "imports").open("w") as log,
            subprocess.Popen(
                [*command, "--fd", str(number), "--supervised"],
                stdin=subprocess.PIPE,
                stderr=log,
                pass_fds=[number],
            ) as process,
        ):
            assert "caprig_daemon_up 0" in fetch(url + "metrics").text
            assert "Nyquist" in fetch(url + "api/view?page=cell&cell=%3D1%2B1").text
    assert process.returncode == 0
    imported = set(re.findall(r"\| +(\w+)", (tmp_path / "imports").read_text()))
    assert "starlette" in imported
    assert not imported & {"pandas", "numba", "scipy", "plotly", "pyarrow"}
