import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from caprig_dsp.nodes.catalogue import make_node
from support.hub import running_hub, submit
from support.impedance import (
    CELLS,
    LIMITS,
    TONES,
    assert_recovered,
    digitise,
    frames,
    measure,
    multisine,
    pore,
)

SWEEP = np.geomspace(1e4, 0.05, 30)
MAX_RS = ("--max", "series_resistance=28mohm")


def save(path, impedance):
    rows = np.c_[SWEEP, impedance.real, impedance.imag]
    np.savetxt(path, rows, delimiter=",", header="Frequency (Hz),Z' (ohm),Z'' (ohm)", comments="")
    return path


def verdicts(outcome):
    return [(line["data"]["serial"], line["verdict"]) for line in map(json.loads, outcome.out.splitlines())]


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "batch").mkdir()
    for name, cell in CELLS.items():
        save(folder / f"{name}.csv", pore(SWEEP, cell))
    save(folder / "[red]high.csv", pore(SWEEP, series_resistance=0.035))
    save(folder / "open.csv", 1 / (1e-9 + 2j * np.pi * SWEEP * 1e-10))
    save(folder / "short.csv", 0.01 + 2j * np.pi * SWEEP * 2e-8)
    return folder


def test_a_folder_is_sorted_graded_and_matched(cli, folder):
    limits = folder / "limits.toml"
    limits.write_text(
        '[analysis.screening]\nlimits.series_resistance.max = "28 mohm"\nbins.low.series_resistance.max = 0.0226\n'
    )
    outcome = cli("screen", folder, "--limits", limits, "--match", 2, "--json")
    assert outcome.code == 1
    assert dict(verdicts(outcome)) == dict.fromkeys("ABC", "pass") | {
        "[red]high": "fail",
        "open": "open_contact",
        "short": "shorted_contact",
    }
    data = {line["cell"]: line["data"] for line in map(json.loads, outcome.out.splitlines())}
    assert [(data[name]["bin"], data[name]["set"]) for name in "ABC"] == [("", 1), ("low", None), ("low", 1)]
    table = cli("screen", folder, "--limits", limits, "--match", 2).out
    assert "[red]high: series_resistance is 35 mohm" in table
    assert "3 pass" in table
    assert "C, A" in table


def test_exit_codes_and_a_bad_file_among_good_ones(cli, folder):
    assert cli("screen", folder / "A.csv", *MAX_RS).code == 0
    (folder / "notes.csv").write_text("nothing here")
    outcome = cli("screen", folder / "notes.csv", folder / "A.csv", *MAX_RS, "--json")
    assert (outcome.code, verdicts(outcome)) == (2, [("A", "pass")])
    assert "notes.csv" in outcome.err


def test_the_limits_file_sets_the_window_and_an_option_overrides_it(cli, tmp_path):
    spoiled = save(tmp_path / "A.csv", pore(SWEEP) + (SWEEP > 2000))
    limits = tmp_path / "limits.toml"
    limits.write_text(
        '[analysis.impedance]\nmin_frequency = 0\nmax_frequency = "2 kHz"\n'
        '[analysis.screening]\nlimits.series_resistance.max = "28 mohm"\n'
    )
    assert cli("screen", spoiled, "--limits", limits).code == 0
    assert cli("screen", spoiled, "--limits", limits, "--max-frequency", "10kHz").code == 1


def test_a_short_is_taken_out_and_is_no_cell(cli, folder):
    outcome = cli("screen", folder, *MAX_RS, "--short", folder / "short.csv", "--json")
    assert dict(verdicts(outcome))["[red]high"] == "pass"
    assert "short" not in dict(verdicts(outcome))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "no limits"),
        (("--max", "series_resistance"), "NAME=VALUE"),
        (("--max", "series_resistance=3F"), "expected a quantity in ohm"),
        (("--max-frequency", "3V", *MAX_RS), "--max-frequency: expected a quantity in Hz"),
        (("--rig", "x"), "either"),
        (("--latest", *MAX_RS), "only to --rig"),
        (("--limits", __file__), "test_screen.py: "),
    ],
)
def test_bad_input_gets_one_line(cli, folder, arguments, message):
    outcome = cli("screen", folder, *arguments)
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert message in outcome.err


def live(impedance, number, cell="A", table=None, **settings):
    _, voltage, current = multisine(impedance)
    data = digitise(voltage, current, np.random.default_rng(number))
    result = measure(frames(data, cell=cell, screen=True, **settings), **table or {})
    return replace(result, origin=replace(result.origin, record=number))


def test_a_rigs_verdicts_with_retests_and_new_limits(cli, tmp_path):
    rig, analysis = tmp_path / "rig", {"screening": {"limits": LIMITS}}
    tests = [("S1", 0.03, "done"), ("S2", 0.025, "done"), ("S1", 0.022, "done"), ("", 0.022, "interrupted")]
    tests += [("", 0.022, "done"), ("", 0.023, "done")]
    spectra = [
        live(pore(TONES, series_resistance=ohms), number, serial=serial, end=end)
        for number, (serial, ohms, end) in enumerate(tests, 1)
    ]
    with running_hub(rig, description={"analysis": analysis}):
        assert "no screened cell" in cli("screen", "--rig", rig).err
        node = make_node("screening", analysis)
        submit(rig, *spectra, *(verdict for spectrum in spectra for verdict in node.feed(spectrum)))
    stored = cli("screen", "--rig", rig, "--json")
    assert (stored.code, verdicts(stored)) == (
        0,
        [("S2", "pass"), ("S1", "pass"), ("", "pass"), ("", "pass")],
    )
    tighter = cli("screen", "--rig", rig, "--max", "series_resistance=24mohm", "--json")
    assert (tighter.code, verdicts(tighter)[:2]) == (1, [("S2", "fail"), ("S1", "pass")])
    assert len(verdicts(cli("screen", "--rig", rig, "--latest", "--json"))) == 1


def test_standards_measured_on_a_rig_correct_its_cells(cli, tmp_path):
    rig, name, omega = tmp_path / "rig", 'a"b.c', 2 * np.pi * np.array(TONES)

    def fitted(impedance, number, rig_file):
        table = tomllib.loads(rig_file).get("analysis", {}).get("impedance")
        return live((impedance + 0.004 + 9e-8j * omega) * 1.04 * np.exp(-5e-6j * omega), number, name, table)

    with running_hub(rig):
        submit(rig, fitted(0, 1, ""), live(pore(TONES), 1, "cell"), live(0 * omega, 1, "perfect"))
        short = cli("fixture", "short", "--rig", rig)
        assert short.err.endswith("there: cell\n")
        assert cli("fixture", "short", "--rig", rig, "--cell", "cell").code == 2
        submit(rig, fitted(0.1, 2, short.out))
        resistor = cli("fixture", "resistor", "--rig", rig, "--resistance", "100mohm", "--tolerance", "0.1%")
        assert cli("fixture", "resistor", "--rig", rig).code == 2
    result = fitted(pore(TONES), 3, short.out + resistor.out)
    assert_recovered(result, CELLS["A"])
    assert result.quantities["series_resistance"].budget["resistor_gain"] == pytest.approx(
        0.0228e-3 / 3**0.5, rel=0.01
    )
