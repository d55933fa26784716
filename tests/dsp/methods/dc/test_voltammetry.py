import json

import numpy as np
import pytest

from caprig.analysis.files import analyze_file
from caprig_bus.errors import CaprigError
from caprig_dsp.methods.dc.voltammetry import analyze_cv
from support.dc_curves import triangles, values, warned

#: Of an RC with tau = 0.5 s and a half period of 20 s: C (1 - 2 tau / T tanh(T / 2 tau)).
EXACT = 0.95


def test_real_files_give_the_listed_capacitances(reference_data):
    files = json.loads((reference_data / "data/expected.json").read_text())["files"]
    files = {name: entry for name, entry in files.items() if entry["kind"] == "cv"}
    assert len(files) == 4
    for name, entry in files.items():
        for result, cycle in zip(
            analyze_file("cv", reference_data / "data" / name), entry["cycles"], strict=True
        ):
            found = values(result)
            assert result.conditions["scan_rate"] == pytest.approx(entry["scan_rate_v_per_s"], rel=0.002)
            assert found["loop_capacitance"] == pytest.approx(cycle["capacitance_loop_f"], rel=0.002)
            if discharge := cycle.get("capacitance_discharge_f"):
                assert found["discharge_capacitance"] == pytest.approx(discharge, rel=1e-4)
                assert found["integral_capacitance"] == pytest.approx(discharge, rel=0.015)


@pytest.mark.parametrize("start", [0, 3, 150, 400, 650])
@pytest.mark.parametrize("columns", ["time", "none", "cycle"])
def test_cycles_may_start_anywhere_with_or_without_time_and_cycle_columns(start, columns):
    time, voltage, current = (column[start : start + 1601] for column in triangles(3))
    extra = {
        "time": {},
        "none": {"scan_rate": 0.1},
        "cycle": {"cycle": 7 + np.maximum(np.arange(1601) - 1, 0) // 800},
    }
    results = analyze_cv(None if columns == "none" else time, voltage, current, mass=1e-3, **extra[columns])
    assert [result.data["cycle"] for result in results] == ([7, 8] if columns == "cycle" else [1, 2])
    for result in results:
        for name in ("integral_capacitance", "loop_capacitance", "specific_capacitance"):
            assert values(result)[name] == pytest.approx(EXACT, rel=1e-3)


def test_each_scan_rate_has_its_own_result():
    slow, fast = np.array(triangles(scan_rate=0.1)), np.array(triangles(scan_rate=0.4))
    fast[0] += slow[0, -1]
    results = analyze_cv(*np.hstack([slow, fast[:, 1:]]))
    assert [result.conditions["scan_rate"] for result in results] == [0.1, 0.4]
    assert [values(result)["loop_capacitance"] for result in results] == pytest.approx([EXACT, 0.8], rel=0.01)


def test_half_a_cycle_has_no_loop_and_a_stub_is_no_cycle():
    record = np.array(triangles(2))
    _, half = analyze_cv(*record[:, :1300])
    assert values(half) == pytest.approx({"integral_capacitance": EXACT}, rel=1e-3)
    assert warned(half, "not complete")
    assert len(analyze_cv(*record[:, :1000])) == 1


def test_a_rest_before_the_sweep_is_no_part_of_it():
    rest = np.array([np.arange(-300, 0) / 20, np.zeros(300), np.zeros(300)])
    (result,) = analyze_cv(*np.hstack([rest, triangles()]))
    assert result.conditions["scan_rate"] == 0.1
    assert values(result)["loop_capacitance"] == pytest.approx(EXACT, rel=1e-3)


def test_the_opposite_sign_convention_is_noticed():
    time, voltage, current = triangles()
    (result,) = analyze_cv(time, voltage, -current)
    assert values(result)["integral_capacitance"] == pytest.approx(EXACT, rel=1e-3)
    assert warned(result, "opposes the sweep")


def test_no_sweep_and_no_scan_rate_are_refused():
    time, voltage, current = triangles()
    with pytest.raises(CaprigError, match="--scan-rate"):
        analyze_cv(None, voltage, current)
    with pytest.raises(CaprigError, match="No voltage sweep"):
        analyze_cv(time, np.random.default_rng(0).normal(1, 1e-3, time.size), current)


def test_the_loop_owns_up_to_a_vertex_in_either_half():
    time = np.arange(401.0)
    voltage, current = np.abs(time - 200) / 100, np.where(time > 200, 0.1, -0.1)
    loop = analyze_cv(time, voltage, current)[0].quantities["loop_capacitance"]
    assert abs(loop.value - 10) < 2 * loop.u < 0.05
