from dataclasses import replace
from itertools import chain

import numpy as np
import pytest

from caprig_bus.messages import Quantity, Result
from caprig_bus.settings import SettingsError
from caprig_dsp.methods.screening import Criteria, Limit, screen
from caprig_dsp.nodes.catalogue import make_node
from support.impedance import CELLS, LIMITS, TONES, digitise, frames, measure, multisine, pore

OMEGA = 2 * np.pi * np.array(TONES)


def judge(measured, **table):
    (verdict,) = make_node("screening", {"screening": {"limits": LIMITS} | table}).feed(measured)
    return verdict


def measured_as(impedance, **table):
    _, voltage, current = multisine(impedance)
    return measure(frames(digitise(voltage, current, np.random.default_rng(4)), screen=True), **table)


def figures(**values):
    return Result("eis", "", {name: Quantity(*pair, "") for name, pair in values.items()})


def test_a_batch_of_forty_is_sorted_without_error():
    rng = np.random.default_rng(3)
    defects = {
        3: {"series_resistance": 0.029},
        8: {"cpe_coefficient": 5.9},
        13: {"cpe_exponent": 0.965},
        18: {"pore_resistance": 0.062},
        # So bad that the phase stays near zero, yet still a cell.
        23: {"series_resistance": 1.5},
    }
    records = []
    for position in range(40):
        cell = {
            name: value * rng.normal(1, 0.002 if name == "cpe_exponent" else 0.02)
            for name, value in CELLS["A"].items()
        }
        impedance = 1e-3 + 5e-8j * OMEGA if position == 30 else pore(TONES, cell, **defects.get(position, {}))
        time, voltage, current = multisine(impedance)
        if position in (33, 36):
            voltage = np.cumsum(rng.normal(0, 3e-3, len(time))) + np.sin(2 * np.pi * 49.98 * time)
        data = digitise(voltage, current * (position != 33), rng)
        records.append(frames(data, block=7000, cell=f"P{position}", serial=f"SN{position}", screen=True))
    impedance_node = make_node("impedance", {})
    verdicts = [
        judge(result) for frame in chain(*zip(*records, strict=True)) for result in impedance_node.feed(frame)
    ]

    expected = dict.fromkeys(defects, "fail") | {
        30: "shorted_contact",
        33: "open_contact",
        36: "open_contact",
    }
    assert [verdict.verdict for verdict in verdicts] == [
        expected.get(position, "pass") for position in range(40)
    ]
    assert [(verdict.cell, verdict.data["serial"]) for verdict in verdicts] == [
        (f"P{k}", f"SN{k}") for k in range(40)
    ]
    for position, changes in defects.items():
        assert verdicts[position].data["reasons"][0].startswith(*changes)


@pytest.mark.parametrize(
    ("value", "guarded", "plain"),
    [
        (9.7, "fail", "fail"),
        (9.9, "indeterminate", "fail"),
        (10.1, "indeterminate", "pass"),
        (10.3, "pass", "pass"),
        (11.9, "indeterminate", "pass"),
        (12.3, "fail", "fail"),
    ],
)
def test_guard_bands_lie_on_both_sides_of_both_limits(value, guarded, plain):
    limits, measured = {"capacitance": Limit(10, 12)}, figures(capacitance=(value, 0.1))
    assert [screen(measured, Criteria(limits, guard)).verdict for guard in (2, 0)] == [guarded, plain]


def test_the_guard_band_leaves_out_the_models_misfit():
    found = Quantity(10.7, 0.5, "F", {"noise": 0.3, "model_misfit": 0.4})
    verdicts = [
        screen(Result("eis", "", {"capacitance": found}), Criteria({"capacitance": Limit(least)})).verdict
        for least in (10, 10.2)
    ]
    assert verdicts == ["pass", "indeterminate"]


def test_nothing_passes_on_doubtful_evidence():
    good = measured_as(pore(TONES))
    assert judge(good).verdict == "pass"
    for doubtful, table, reason in [
        (good, {"limits": {}}, "No limits"),
        (replace(good, origin=replace(good.origin, complete=False)), {}, "cut short"),
        (
            measured_as(pore(TONES) + 0.02 / (1 + 2e-3j * OMEGA)),
            {"limits": {"capacitance": {"min": 5}}},
            "misses",
        ),
        (measured_as(np.full(7, 0.5 + 0j)), {}, "does not look like a supercapacitor"),
        (measured_as(pore(TONES) + 7), {"open_above": "1 kohm"}, "clipped"),
    ]:
        verdict = judge(doubtful, **table)
        assert verdict.verdict == "indeterminate"
        assert reason in verdict.data["reasons"][-1]


def test_a_contact_is_judged_before_any_figure():
    assert judge(measured_as(pore(TONES) + 4)).verdict == "open_contact"
    assert judge(measured_as(np.full(7, 1e-6 + 0j))).verdict == "shorted_contact"
    leads = 0.004 + 1e-7j * OMEGA
    short = {"frequency": list(TONES), "z_real": leads.real.tolist(), "z_imag": leads.imag.tolist()}
    fixtures = {"A": {"short": short}}
    assert judge(measured_as(leads, fixtures=fixtures)).verdict == "shorted_contact"
    assert judge(measured_as(pore(TONES) + 2 * leads)).verdict == "fail"
    assert judge(measured_as(pore(TONES) + 2 * leads, fixtures=fixtures)).verdict == "pass"
    assert judge(measured_as(pore(TONES) / 100), limits={"capacitance": {"min": 500}}).verdict == "pass"


def test_only_a_passed_cell_gets_a_bin_and_it_is_the_first_that_holds():
    bins = {"best": {"series_resistance": {"max": "22.5 mohm"}}, "rest": {}}
    grades = [
        judge(measured_as(pore(TONES, series_resistance=ohms)), bins=bins).data["bin"]
        for ohms in (0.022, 0.025, 0.03)
    ]
    assert grades == ["best", "rest", ""]


def test_only_steps_that_ask_are_screened():
    measured = measured_as(pore(TONES))
    assert judge(measured).origin == measured.origin
    assert not make_node("screening", {}).feed(replace(measured, conditions={}))


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"capacitance": {"min": "8 ohm"}}, "limits.capacitance.min: expected a quantity in F"),
        ({"capacitance": {"min": 8, "max": 7}}, "min below max"),
        ({"capacitance": {}}, "min, max or both"),
        ({"series_resistence": {"max": 1}}, "did you mean 'series_resistance'"),
    ],
)
def test_wrong_limits_are_refused(limits, message):
    with pytest.raises(SettingsError, match=message):
        make_node("screening", {"screening": {"limits": limits}})
