import contextlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from caprig.analysis.files import analyze_file
from caprig.analysis.options import Options
from caprig_bus.errors import CaprigError
from caprig_dsp.methods.dc.discharge.cycling import analyze_gcd
from caprig_dsp.methods.dc.discharge.options import DischargeOptions
from caprig_dsp.methods.dc.inferred_current import infer_current
from support.dc_curves import driven, values, warned

CYCLES = [(0, 1), *[(1, 20), (-1, 20)] * 3]
RESTED = [(0, 1), *[(1, 20), (0, 5), (-1, 20), (0, 5)] * 3]


def one(steps=((0, 1), (-1, 20)), *, start=2.7, rated_voltage=2.7, esr=0.03, **options):
    record = driven(steps, start=start, esr=esr)
    (result,) = analyze_gcd(*record, rated_voltage=rated_voltage, options=DischargeOptions(**options))
    return result


@pytest.fixture(scope="module")
def real(reference_data):
    files = json.loads((reference_data / "data/expected.json").read_text())["files"]
    return {reference_data / "data" / name: entry for name, entry in files.items() if entry["kind"] == "gcd"}


def test_the_nine_iec_files_give_the_published_figures(real):
    files = {path: entry for path, entry in real.items() if path.name.endswith("_cut.csv")}
    assert len(files) == 9
    for path, entry in files.items():
        (result,) = analyze_file("gcd", path, Options(current=entry["current_a"], rated_voltage=3))
        esr = result.quantities["esr"]
        assert values(result)["capacitance"] == pytest.approx(
            entry["independent"]["capacitance_f"], rel=0.002
        )
        assert esr.value == pytest.approx(entry["authors"]["esr_U3_over_current_ohm"], rel=0.003)
        assert 0.05 < esr.u / esr.value < 0.2, "the extrapolation is a model, and u must say so"
        assert 0 < result.data["voltage"][-1] < 0.3, "the tail is no part of the discharge"


@pytest.mark.parametrize(
    ("window", "key"), [((0.9, 0.7), "esr_line_90_70_ohm"), ((0.8, 0.4), "esr_line_80_40_ohm")]
)
def test_lines_on_real_files_match_and_are_never_negative(real, window, key):
    for path in [path for path in real if "DUT2" in path.name]:
        (result,) = analyze_file("gcd", path, Options(esr_method="line", esr_window=window))
        if (expected := real[path]["independent"][key]) > 0:
            assert values(result)["esr"] == pytest.approx(expected, rel=0.02)
        else:
            assert "esr" not in result.quantities
            assert warned(result, "no positive voltage step")


def test_the_laboratory_cell_reverses_its_current(real):
    path, entry = next(item for item in real.items() if "lab_cell" in item[0].name)
    (result,) = analyze_file("gcd", path, Options(current=50e-6, rated_voltage=0.8))
    assert result.data["start_time"] == pytest.approx(entry["discharge_start_s"])
    assert values(result)["capacitance"] == pytest.approx(entry["independent"]["capacitance_f"], rel=0.002)
    assert values(result)["esr"] == pytest.approx(entry["independent"]["esr_cubic_start_to_70_ohm"], rel=0.01)
    assert warned(result, "depends on how the curve is extrapolated")
    (whole,) = analyze_file("gcd", path, Options(current=50e-6, capacitance_method="whole"))
    found = whole.quantities["capacitance"]
    assert found.value == pytest.approx(entry["authors"]["capacitance_f"], abs=found.u)


def test_short_pulses_give_no_capacitance(real):
    results = analyze_file("gcd", next(path for path in real if path.suffix == ".mpt"))
    assert len(results) == 4
    assert all("capacitance" not in r.quantities and warned(r, "no full discharge") for r in results)


@pytest.mark.parametrize("options", [{}, {"capacitance_method": "whole"}, {"esr_method": "line"}])
def test_every_method_is_exact_on_an_rc(options):
    exact = {"capacitance": 10, "esr": 0.03, "charge": 20, "energy": 20 * (1.7 - 0.03)}
    assert values(one(**options)) == pytest.approx(exact, rel=1e-6)


def test_the_drop_after_a_delay_includes_the_ramp():
    assert values(one(esr_method="delay", esr_delay=0.05))["esr"] == pytest.approx(0.03 + 0.05 / 10)
    assert warned(one(esr_method="delay", esr_delay=0.001), "outside the samples")


def test_a_reversal_is_a_step_of_twice_the_current_unless_the_papers_convention_is_named():
    steps = [(1, 20), (-1, 20)]
    assert values(one(steps, start=0.6))["esr"] == pytest.approx(0.03)
    assert values(one(steps, start=0.6, esr_convention="discharge-current"))["esr"] == pytest.approx(0.06)


@pytest.mark.parametrize("steps", [CYCLES, RESTED])
@pytest.mark.parametrize("column", [1, -1, "unsigned", None])
def test_cycles_split_by_themselves_whatever_the_current_column(steps, column):
    time, voltage, current = driven(steps, start=0.6)
    voltage += np.random.default_rng(0).normal(0, 2e-4, time.size)
    current = None if column is None else abs(current) if column == "unsigned" else column * current
    stated = 1 if current is None else None
    results = analyze_gcd(time, voltage, current, test_current=stated, rated_voltage=2.7, mass=2e-3)
    assert [result.data["discharge"] for result in results] == [1, 2, 3]
    for result in results:
        found = values(result)
        assert found["capacitance"] == pytest.approx(10, rel=1e-3)
        assert found["specific_capacitance"] == pytest.approx(5, rel=1e-3)
        assert found["esr"] == pytest.approx(0.03, rel=0.03)
        if column or steps is CYCLES:
            assert found["coulombic_efficiency"] == pytest.approx(1, abs=2e-3)
            assert found["energy_efficiency"] == pytest.approx(1.57 / 1.63, abs=2e-3)


def test_the_current_is_inferred_sample_for_sample():
    time, voltage, current = driven(RESTED, start=0.6)
    assert np.array_equal(infer_current(time, voltage, -1), current)


def test_a_faster_charge_is_noticed_without_a_current_column():
    time, voltage, _ = driven([(3, 7), (-1, 21)], start=0.5)
    (result,) = analyze_gcd(time, voltage, test_current=1, rated_voltage=2.7)
    assert values(result)["esr"] == pytest.approx(0.03, rel=0.01)
    assert warned(result, "3 times the discharge current")


def test_currents_that_differ_a_hundredfold_are_all_found():
    record = driven([(0, 1), (-2, 5), (-0.02, 500), (2, 10), (-0.5, 40)], start=2.7, rate=20)
    results = analyze_gcd(*record, rated_voltage=2.7)
    assert [result.conditions["current"] for result in results] == [2, 0.02, 0.5]
    assert [values(result)["capacitance"] for result in results] == pytest.approx([10] * 3)
    with pytest.raises(CaprigError, match="different currents"):
        analyze_gcd(*record, test_current=1)


@pytest.mark.parametrize("set_point", [1, -1])
def test_a_column_that_only_repeats_the_set_point(set_point):
    time, voltage, _ = driven([(-1, 20), (0, 5)], start=2.7)
    (result,) = analyze_gcd(time, voltage, np.full(time.size, set_point), rated_voltage=2.7)
    assert values(result) == pytest.approx(values(one()))


def test_noise_on_the_current_of_a_long_rest_is_no_discharge():
    time, voltage, current = driven([(0, 300), (-1, 20), (0, 300)], start=2.7, rate=10)
    assert len(analyze_gcd(time, voltage, np.random.default_rng(0).normal(current, 0.03))) == 1


def test_times_in_whole_seconds_are_spread_out():
    time, voltage, current = driven([(0, 1.3), (-1, 20)], start=2.7)
    (result,) = analyze_gcd(np.floor(time + 0.405), voltage, current, rated_voltage=2.7)
    assert values(result) == pytest.approx(values(one()))
    assert warned(result, "rounded more coarsely")


def test_a_stated_current_overrides_the_column():
    (result,) = analyze_gcd(*driven([(0, 1), (-1, 20)], start=2.7), test_current=2, rated_voltage=2.7)
    assert values(result)["capacitance"] == pytest.approx(20)
    assert warned(result, "overrides")


def test_uneven_sampling_a_spike_and_a_dropout_change_nothing():
    time, voltage, current = driven([(0, 1), (-1, 20)], start=2.7)
    voltage[300], current[1200] = 2.0, 0.0
    keep = np.random.default_rng(0).random(time.size) < 0.5
    keep[[100, 101, 300, 1200]] = True
    for column, stated in ((current[keep], None), (None, 1)):
        (result,) = analyze_gcd(time[keep], voltage[keep], column, test_current=stated, rated_voltage=2.7)
        assert values(result)["capacitance"] == pytest.approx(10, rel=0.005)
        assert values(result)["esr"] == pytest.approx(0.03, abs=2 * result.quantities["esr"].u)


@pytest.mark.parametrize(
    ("start", "esr", "seconds", "of"),
    [(1.5, 0.03, 14, "start voltage"), (2.7, 0.7, 15, "span"), (2.7, 0.03, 12, "span")],
)
def test_a_discharge_that_misses_the_rated_window_says_which_it_used(start, esr, seconds, of):
    result = one([(0, 1), (-1, seconds), (0, 1)], start=start, esr=esr)
    assert (values(result)["capacitance"], values(result)["esr"]) == pytest.approx((10, esr))
    assert result.conditions["window_of"] == of
    assert of in result.method
    assert warned(result, "does not cover the window")


def test_a_record_cut_short_gives_what_it_can():
    ended_early, began_late = (
        one([(0, 1), (-1, 8)]),
        analyze_gcd(*np.array(driven([(-1, 20)], start=2.7))[:, 5:])[0],
    )
    assert set(values(ended_early)) == {"esr", "charge", "energy"}
    assert warned(ended_early, "above the window")
    assert set(values(began_late)) == {"capacitance", "charge", "energy"}


@pytest.mark.parametrize("seconds", [17, 25])
def test_no_efficiency_after_a_charge_from_another_voltage(seconds):
    assert "coulombic_efficiency" not in one([(1, 26), (-1, seconds)], start=0.0).quantities


def test_the_five_cycle_procedure_reports_the_fifth_discharge():
    options = DischargeOptions(procedure="five-cycle")
    (fifth,) = analyze_gcd(*driven(CYCLES * 2, start=0.6, rate=10), options=options)
    (last,) = analyze_gcd(*driven(CYCLES, start=0.6, rate=10), options=options)
    assert (fifth.data["discharge"], last.data["discharge"]) == (5, 3)
    assert warned(last, "needs five")


@pytest.mark.parametrize("steps", [[(0, 1), (-1, 0.04), (0, 1)], [(1, 10)], [(0, 1)]])
def test_a_pulse_a_charge_or_a_rest_is_no_discharge(steps):
    with pytest.raises(CaprigError, match="No constant-current discharge"):
        analyze_gcd(*driven(steps, start=1))


def test_a_discharge_through_a_resistor_is_refused():
    time = np.arange(3000) / 10
    with pytest.raises(CaprigError, match="No constant-current discharge"):
        analyze_gcd(time, 2.7 * np.exp(-time / 100), -0.27 * np.exp(-time / 100))


@pytest.mark.parametrize("options", [{"window": (0.4, 0.8)}, {"esr_method": "spline"}, {"esr_delay": 0}])
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(CaprigError, match=next(iter(options))):
        DischargeOptions(**options)


@given(st.integers(0, 2**32), st.booleans())
def test_any_record_gives_sound_figures_or_a_clear_error(seed, with_current):
    random = np.random.default_rng(seed)
    size = random.integers(1, 200)
    time = random.choice([0, 0.1, 1], size).cumsum()
    current = np.repeat(random.choice([-1, 0, 1.0], size), 20)[:size]
    voltage = np.round(
        random.normal(current * random.choice([0, 0.1, -0.1]), 0.05).cumsum(), random.integers(3)
    )
    with contextlib.suppress(CaprigError):
        for result in analyze_gcd(time, voltage, current if with_current else None, test_current=1):
            assert all(np.isfinite([found.value, found.u]).all() for found in result.quantities.values())
            assert min(values(result).get("esr", 1), values(result).get("capacitance", 1)) > 0


def test_voltage_alone_warns_of_a_test_at_several_currents():
    for second, doubted in ((1, False), (2, True)):
        time, voltage, _ = driven(
            [(1, 24), (-1, 24), (second, 24 / second), (-second, 24 / second)], start=0.2
        )
        results = analyze_gcd(time, voltage, test_current=1.0)
        assert [warned(result, "The pace changes 2-fold") for result in results] == [doubted] * 2


def test_voltage_alone_puts_a_slower_charge_into_the_budget():
    time, voltage, _ = driven([(0.8, 25), (-1, 20)], start=0.3, rate=200)
    esr = analyze_gcd(time, voltage, test_current=1.0)[0].quantities["esr"]
    assert abs(esr.value - 0.03) < 2 * esr.u < 0.004


@pytest.mark.parametrize("column", [False, True])
@pytest.mark.parametrize("noise", [1e-4, 2e-3])
def test_a_noisy_record_that_begins_under_load_has_no_esr(noise, column):
    rng, time = np.random.default_rng(3), np.arange(0, 20, 0.01)
    for _ in range(10):
        voltage = 2.35 - time / 10 + rng.normal(0, noise, len(time))
        (result,) = analyze_gcd(time, voltage, -np.ones(len(time)) if column else None, test_current=1.0)
        assert values(result)["capacitance"] == pytest.approx(10, rel=2e-3)
        assert "esr" not in result.quantities
        assert warned(result, "no sample from before")


def test_a_step_far_smaller_than_the_fall_between_samples_is_still_seen():
    time, voltage, _ = driven([(-1, 22)], start=2.7, rate=0.5)
    assert values(analyze_gcd(time, voltage, test_current=1.0)[0])["esr"] == pytest.approx(0.03)
