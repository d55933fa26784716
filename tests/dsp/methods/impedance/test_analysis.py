import json
import math

import numpy as np
import pytest
from GTC import cos, sin, ureal
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from caprig.formats.spectra import read_spectra
from caprig_bus.errors import CaprigError
from caprig_dsp.methods.impedance.analysis import Spectrum, SpectrumOptions, analyze_spectrum
from caprig_dsp.methods.uncertainty import SCATTER_ONLY, Accuracy, Instrument
from support.impedance import CELLS, NAMES, pore
from support.impedance_truth import assert_covered, true_figures

SWEEP = np.geomspace(1e4, 0.01, 49)
S = 2j * np.pi * SWEEP
A = CELLS["A"]


def analyze(impedance, frequency=SWEEP, instrument=None, **options):
    spectrum = Spectrum(frequency, impedance)
    return analyze_spectrum(spectrum, SpectrumOptions(**options), instrument or Instrument())


def noisy(impedance, rng, level=2e-3):
    return impedance * (1 + level * rng.standard_normal((len(impedance), 2)) @ [1, 1j])


def warned(result, text):
    return any(text in warning for warning in result.warnings)


@pytest.fixture
def rng():
    return np.random.default_rng(2)


@pytest.fixture(scope="module")
def real_spectra(reference_data):
    files = json.loads((reference_data / "data" / "expected.json").read_text())["files"]
    return [
        (name, expected, read_spectra(reference_data / "data" / name)[0])
        for name, expected in files.items()
        if expected["kind"] == "eis" and not name.endswith(".mpr")
    ]


@pytest.mark.parametrize("size", [1e-4, 1, 300])
def test_every_figure_of_an_exact_spectrum(size):
    cell = {name: value / size for name, value in A.items()} | {
        "cpe_coefficient": 6.7 * size,
        "cpe_exponent": 0.984,
    }
    result = analyze(pore(SWEEP, cell), current=0.1)
    for name, value in true_figures(cell, 0.01).items():
        found = result.quantities[name]
        assert abs(found.value - value) <= 1e-6 * value + 1.1 * found.budget.get("interpolation", 0), name
        assert found.u < 0.01 * value
    assert result.warnings == (SCATTER_ONLY,)
    assert result.data["frequency"] == SWEEP.tolist()


def test_the_step_response_and_the_papers_ratio_of_drops():
    peaks = []
    for d in (1, 0.95, 0.9):
        result = analyze(pore(SWEEP, cpe_coefficient=10, cpe_exponent=d), capacitance=10)
        peaks.append(result.quantities["step_voltage"].value)
        curve = np.array(result.data["step_response"])
        assert curve.max() == pytest.approx(peaks[-1])
        assert 1 - curve[-1] / curve[11] == pytest.approx(
            result.quantities["predicted_self_discharge"].value, abs=1e-9
        )
    assert peaks[0] == pytest.approx(1.4 + 0.1 * (0.0228 + 0.0485 / 3))
    assert (peaks[0] - peaks[1]) / (peaks[0] - peaks[2]) == pytest.approx(0.555, abs=0.003)


@pytest.mark.parametrize("points", [7, 49])
def test_two_u_covers_every_quantity(points, rng):
    frequency, gain = np.geomspace(3000, 0.05, points), Accuracy(gain=5e-4)
    results = [
        analyze(noisy(pore(frequency), rng) * rng.normal(1, 5e-4), frequency, Instrument(gain), current=0.1)
        for _ in range(300)
    ]
    assert_covered(results, true_figures(A, 0.05))


def test_the_covariance_is_that_of_scipy(rng):
    measured, scale = noisy(pore(SWEEP), rng), np.array(list(A.values()))

    def residuals(ratios):
        misses = (pore(SWEEP, dict(zip(NAMES, ratios * scale, strict=True))) - measured) / np.abs(measured)
        return misses.view(float)

    peer = least_squares(residuals, np.ones(5))
    covariance = np.linalg.inv(peer.jac.T @ peer.jac) * 2 * peer.cost / (98 - 5) * np.outer(scale, scale)
    result = analyze(measured)
    assert np.array(result.data["covariance"]["matrix"]) == pytest.approx(covariance, rel=0.1, abs=0)
    assert [result.quantities[name].value for name in NAMES] == pytest.approx(peer.x * scale, rel=1e-5, abs=0)


def test_gain_scales_resistances_and_offsets_cancel():
    found = analyze(pore(SWEEP), instrument=Instrument(Accuracy(0.1, 0.003), Accuracy(0.1, 0.004))).quantities
    for name in ("series_resistance", "capacitance", "cpe_coefficient", "dynamic_resistance"):
        assert math.hypot(
            found[name].budget["voltage_gain"], found[name].budget["current_gain"]
        ) == pytest.approx(0.005 * found[name].value)
    assert found["cpe_exponent"].u < 1e-6
    assert "current gain gives 64%" in found["capacitance"].advice
    assert warned(analyze(pore(SWEEP), instrument=Instrument(Accuracy(0.1))), "scatter alone")


def test_an_arc_spoils_the_fit_until_it_is_modelled_or_left_outside_the_window(rng):
    measured = noisy(pore(SWEEP) + 0.02 / (1 + 0.02 * 0.02 * S**0.9), rng, 5e-4)
    plain, windowed, arc = analyze(measured), analyze(measured, max_frequency=10), analyze(measured, arc=True)
    assert [warned(result, "Poor fit") for result in (plain, windowed, arc)] == [True, False, False]
    esr = plain.quantities["low_frequency_esr"]
    assert esr.advice.startswith("model misfit")
    assert abs(esr.value - (0.0428 + 0.0485 / 3)) < 2 * esr.u
    assert arc.quantities["arc_resistance"].value == pytest.approx(0.02, rel=0.02)
    assert arc.quantities["low_frequency_esr"].value == pytest.approx(0.0428 + 0.0485 / 3, rel=0.002)
    assert (windowed.conditions["max_frequency"], len(windowed.data["frequency"])) == (10, 49)
    assert warned(windowed, "does not determine inductance")


def test_a_cell_with_no_pores_gets_bounded_uncertainties(rng):
    for _ in range(10):
        found = analyze(noisy(0.05 + 1 / (10 * S), rng)).quantities
        assert found["low_frequency_esr"].value == pytest.approx(0.05, rel=0.005)
        assert abs(found["series_resistance"].value - 0.05) < 4 * found["series_resistance"].u < 0.15


def test_a_sweep_that_stops_above_the_knee_predicts_nothing(rng):
    frequency = np.geomspace(1e4, 6, 25)
    results = [analyze(noisy(pore(frequency), rng, 3e-3), frequency) for _ in range(10)]
    rivalled = [result for result in results if warned(result, "Another fit")]
    assert len(rivalled) > 5
    for result in rivalled:
        assert warned(result, "above the knee")
        assert "step_voltage" not in result.quantities
        assert "step_response" not in result.data


def test_unit_weights_suit_constant_noise(rng):
    measured = pore(SWEEP) + 1e-4 * rng.standard_normal((49, 2)) @ [1, 1j]
    found = analyze(measured, weights="unit").quantities
    assert found["capacitance"].u == pytest.approx(
        1e-4 / abs(pore(0.01).imag) * found["capacitance"].value, rel=0.2
    )


def test_kramers_kronig_tells_a_changing_cell_from_another_circuit():
    steady = analyze(pore(SWEEP) + 0.03 / (1 + S * 1e-3))
    elapsed = np.cumsum(1 / SWEEP) / np.sum(1 / SWEEP)
    changing = analyze(pore(SWEEP) + 0.05 * np.minimum(1, 300 * elapsed))
    assert (
        steady.quantities["kramers_kronig_residual"].value
        < 1e-4
        < 0.05
        < steady.quantities["fit_residual"].value
    )
    assert (warned(steady, "Kramers"), warned(changing, "Kramers")) == (False, True)


@pytest.mark.parametrize(
    ("impedance", "warning"),
    [
        (pore(SWEEP).conj(), "looks flipped"),
        ((10 + 100 / (1 + S * 0.01)).conj(), "looks flipped"),
        (-pore(SWEEP), "Z' is negative"),
        (10 + 100 / (1 + S * 0.01), "not look like a supercapacitor"),
        (0.1 + S * 1e-7, "not look like a supercapacitor"),
        (0.1 + 0 * S, "not look like a supercapacitor"),
        (0.02 + 0.01 / (1 + S * 0.01) + 0.01 / np.sqrt(S), "not look like a supercapacitor"),
    ],
)
def test_what_is_no_capacitor_keeps_its_data_and_gets_no_capacitance(impedance, warning):
    result = analyze(impedance)
    assert warned(result, warning)
    assert not {*NAMES, "capacitance", "differential_capacitance"} & set(result.quantities)
    assert result.data["z_imag"] == impedance.imag.tolist()


def test_too_few_points_and_bad_points():
    assert not analyze(pore([1, 2]), [1, 2]).quantities
    assert warned(analyze(pore(SWEEP), min_frequency=1e5), "widen")
    result = analyze(np.r_[pore(SWEEP), np.nan, 1, 0], np.r_[SWEEP, 1, 0, 1])
    assert warned(result, "3 of 52")
    assert result.quantities == analyze(pore(SWEEP)).quantities
    with pytest.raises(CaprigError, match="No point"):
        analyze([np.inf], [1])


@given(
    st.lists(
        st.tuples(st.sampled_from([1e-3, 0.1, 1, 1.1, 2, 3, 5, 1e6]), st.floats(-9, 9), st.floats(-1.7, 0.6)),
        min_size=1,
        max_size=14,
    ),
    st.booleans(),
)
def test_any_spectrum_gives_finite_figures_or_none(points, arc):
    frequency, size, phase = np.array(points).T
    result = analyze(np.exp(size + 1j * phase), frequency, arc=arc)
    json.dumps([result.data, [(q.value, q.u) for q in result.quantities.values()]], allow_nan=False)


def test_real_supercapacitors_reach_the_listed_residuals(real_spectra):
    cells = [spectrum for spectrum in real_spectra if spectrum[1]["supercapacitor"]]
    assert len(cells) == 8
    for name, expected, sweep in cells:
        for key, top in (("fit_up_to_100_hz", 100), ("fit_all_points", None)):
            result = analyze(sweep.impedance, sweep.frequency, max_frequency=top)
            found, listed = {name: q.value for name, q in result.quantities.items()}, expected[key]
            assert found["fit_residual"] <= listed["rms_relative_residual"] * 1.0005, name
            assert found["series_resistance"] == pytest.approx(listed["Rs_ohm"], rel=1e-3)
            assert result.quantities["series_resistance"].u > listed["std_error"]["Rs_ohm"]
            assert found["differential_capacitance"] == pytest.approx(
                expected["capacitance_at_lowest_frequency_f"], rel=1e-4
            )
            assert warned(result, "Poor fit") == (listed["rms_relative_residual"] > 0.05)
        assert analyze(sweep.impedance, sweep.frequency, arc=True).quantities["fit_residual"].value < 0.05


def test_other_real_spectra_get_no_confident_capacitance(real_spectra):
    for name, expected, sweep in real_spectra:
        result = analyze(sweep.impedance, sweep.frequency)
        assert len(result.data["frequency"]) == len(sweep.frequency)
        assert not warned(result, "flipped"), name
        assert warned(analyze(sweep.impedance.conj(), sweep.frequency), "flipped") or "parstat" in name, name
        if not expected["supercapacitor"] and "capacitance" in result.quantities:
            assert warned(result, "Poor fit") or warned(result, "above the knee"), name


def test_the_independent_form_is_gtcs_propagation():
    volts, u_v, u_i, u_phase, u_f = 0.05, 0.005 / math.sqrt(3), 0.001 / math.sqrt(3), 0.02, 0.01
    impedance = 30 * pore(SWEEP)
    instrument = Instrument(Accuracy(u_v), Accuracy(u_i), independent=True)
    found = analyze(
        impedance, instrument=instrument, voltage_amplitude=volts, u_phase=u_phase, u_frequency=u_f
    )

    def modulus(k):
        return ureal(volts, u_v) / ureal(volts / abs(impedance[k]), u_i)

    def phase(k):
        return ureal(np.angle(impedance[k]), u_phase)

    def resistance(at):
        k = int(np.argmax(np.angle(impedance) < at)) - 1
        first, second = (modulus(j) * cos(phase(j)) for j in (k, k + 1))
        before, after = phase(k), phase(k + 1)
        return ((after - at) * first - (before - at) * second) / (after - before)

    for name, peer in {
        "differential_capacitance": -1
        / (modulus(-1) * sin(phase(-1)) * 2 * math.pi * ureal(0.01, 0.01 * u_f)),
        "zero_phase_resistance": resistance(0),
        "dynamic_resistance": resistance(-math.pi / 4) - resistance(0),
    }.items():
        assert (found.quantities[name].value, found.quantities[name].u) == pytest.approx(
            (peer.x, peer.u), rel=1e-9
        )
    with pytest.raises(CaprigError, match="amplitude"):
        analyze(impedance, instrument=instrument)


def test_a_window_for_the_fit_keeps_the_crossings_above_it():
    whole, cut = (analyze(pore(SWEEP), max_frequency=top).quantities for top in (None, 100))
    for name in ("zero_phase_resistance", "dynamic_resistance"):
        assert cut[name].value == pytest.approx(whole[name].value, rel=1e-9)


def test_a_cell_without_pores_still_has_a_series_resistance(rng):
    clean = 1e-7 * S + 0.03 + 1 / (10 * S**0.95)
    found = [analyze(noisy(clean, rng, 5e-3)).quantities["series_resistance"] for _ in range(100)]
    assert max(each.u for each in found) < 2e-4
    assert 90 <= sum(abs(each.value - 0.03) < 2 * each.u for each in found) <= 99


def test_a_low_exponent_that_fits_well_is_reported():
    found = analyze(pore(SWEEP, cpe_exponent=0.6)).quantities
    assert found["cpe_exponent"].value == pytest.approx(0.6, abs=1e-6)
