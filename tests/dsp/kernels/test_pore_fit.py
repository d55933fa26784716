import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from caprig_bus.errors import CaprigError
from caprig_dsp import fit_pore_model
from support.blocks import generators

CELL = (230e-9, 0.0228, 0.0485, 6.7, 0.984)
ARC = (0.01, 0.05, 0.85)
SWEEP = np.geomspace(0.01, 1e4, 50)


def model(frequency, inductance, series, pore, coefficient, exponent, arc=0.0, arc_q=1.0, arc_n=1.0):
    jw = 2j * np.pi * np.asarray(frequency)
    admittance = coefficient * jw**exponent
    pores = np.sqrt(pore / admittance) / np.tanh(np.sqrt(pore * admittance))
    return jw * inductance + series + pores + arc / (1 + arc * arc_q * jw**arc_n)


def noisy(impedance, level, random):
    return impedance * (1 + random.normal(0, level, 2 * len(impedance)).view(complex))


def values(fit):
    return np.array(list(fit.values.values()))


def random_cell(random, arc):
    def between(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    coefficient, top = between(1e-3, 3e3), between(100, 2e5)
    series, inductance = between(0.02, 3) / coefficient**0.8, between(1e-9, 1e-6) * (random.random() > 0.2)
    exponent, arc_exponent = np.minimum(random.uniform(0.6, 1.05, 2), 1)
    cell = [inductance, series, series * between(0.1, 30), coefficient, exponent]
    if arc:
        resistance = series * between(0.1, 10)
        cell += [resistance, (2 * np.pi * between(3, top)) ** -arc_exponent / resistance, arc_exponent]
    frequency = random.permutation(np.geomspace(between(0.003, 0.3), top, int(between(7, 200))))
    return frequency, model(frequency, *cell), between(1e-5, 3e-2)


@pytest.mark.parametrize(("arc", "cells"), [(False, 2000), (True, 200)])
def test_the_fit_is_at_least_as_close_as_the_truth(arc, cells):
    for seed in range(cells):
        random = np.random.default_rng(seed)
        frequency, truth, level = random_cell(random, arc)
        measured = noisy(truth, level, random)
        fit = fit_pore_model(frequency, measured, arc=arc)
        assert fit.residual <= np.sqrt(np.mean(np.abs(truth / measured - 1) ** 2)), seed


def test_seven_exact_tones_give_the_cell_back():
    tones = [0.1, 0.3, 0.6, 0.9, 10, 100, 1000]
    fit = fit_pore_model(tones, model(tones, *CELL))
    names = ["inductance", "series_resistance", "pore_resistance", "cpe_coefficient", "cpe_exponent"]
    assert fit.values == pytest.approx(dict(zip(names, CELL, strict=True)), rel=1e-8, abs=0)
    assert fit.converged
    assert fit.at_bound == fit.ambiguous == ()


@pytest.mark.parametrize("cell", [CELL, CELL + ARC])
@pytest.mark.parametrize("weights", ["modulus", "unit", "given"])
def test_values_and_covariance_equal_scipy(cell, weights):
    random = np.random.default_rng(1)
    frequency = random.permutation(SWEEP)
    measured = noisy(model(frequency, *cell), 1e-3, random)
    errors = {"modulus": abs(measured), "unit": np.ones(50), "given": random.uniform(1e-4, 1e-3, 50)}[weights]
    fit = fit_pore_model(
        frequency, measured, weights=errors if weights == "given" else weights, arc=len(cell) > 5
    )
    ratios, covariance = optimize.curve_fit(
        lambda _, *ratios: model(frequency, *np.multiply(ratios, cell)).view(float),
        None,
        measured.view(float),
        np.ones(len(cell)),
        np.repeat(errors, 2),
        absolute_sigma=weights == "given",
    )
    u = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(values(fit) / cell - ratios) < 0.01 * u)
    assert np.all(np.abs(fit.covariance / np.outer(cell, cell) - covariance) < 0.01 * np.outer(u, u))
    assert list(fit.uncertainties.values()) == pytest.approx(u * cell, rel=0.01, abs=0)
    misses = np.abs(model(frequency, *values(fit)) - measured)
    assert fit.residual == pytest.approx(np.sqrt(np.mean((misses / abs(measured)) ** 2)))
    chi_square = np.sum((misses / errors) ** 2) / (100 - len(cell))
    assert fit.reduced_chi_square == (pytest.approx(chi_square) if weights == "given" else None)


@pytest.mark.parametrize("cell", [CELL, CELL + ARC])
def test_the_model_and_its_jacobian_hold_beyond_the_data(cell):
    fit = fit_pore_model(SWEEP, model(SWEEP, *cell), arc=len(cell) > 5)
    frequency = np.geomspace(1e-5, 1e7, 40)
    assert fit.impedance(frequency) == pytest.approx(model(frequency, *cell), rel=1e-7)
    for column, value, step in zip(fit.jacobian(frequency).T, cell, np.diag(cell) * 1e-6, strict=True):
        slope = (model(frequency, *(cell + step)) - model(frequency, *(cell - step))) / 2e-6
        assert np.all(np.abs(column * value - slope) < 1e-6 * np.abs(model(frequency, *cell)))


def test_two_standard_uncertainties_cover_the_truth():
    random = np.random.default_rng(0)
    fits = [fit_pore_model(SWEEP, noisy(model(SWEEP, *CELL), 5e-3, random)) for _ in range(2000)]
    covered = np.mean(
        [abs(values(fit) - CELL) < 2 * np.sqrt(np.diag(fit.covariance)) for fit in fits], axis=0
    )
    assert np.all((covered > 0.92) & (covered < 0.98))


def test_bounds_hold_and_are_named():
    fit = fit_pore_model(SWEEP, model(SWEEP, -1e-8, 0.02, 0.05, 6.7, 1.01))
    assert fit.at_bound == ("inductance", "cpe_exponent")
    assert (fit.values["inductance"], fit.values["cpe_exponent"]) == (0, 1)


def test_what_the_data_cannot_show_is_not_stated_with_confidence():
    high = np.geomspace(100, 1e4, 30)  # Far above the knee, only Re / Q shows.
    for seed in range(50):
        fit = fit_pore_model(high, noisy(model(high, *CELL), 1e-3, np.random.default_rng(seed)))
        assert fit.uncertainties["pore_resistance"] > 0.9 * fit.values["pore_resistance"], seed


def test_a_slope_that_two_cells_explain_is_called_ambiguous():
    cell, frequency = (0, 0.05, 3.0, 500, 0.9), np.geomspace(0.1, 1e4, 40)
    spectra = [noisy(model(frequency, *cell), 1e-3, np.random.default_rng(seed)) for seed in range(20)]
    for spectrum in spectra:
        assert "cpe_exponent" in fit_pore_model(frequency, spectrum).ambiguous
        assert "cpe_exponent" in fit_pore_model(frequency, spectrum, weights=abs(spectrum)).ambiguous


def real_spectrum(path):
    if path.suffix == ".txt":
        frequency, real, minus_imag = np.loadtxt(path, skiprows=1, usecols=(0, 1, 2), unpack=True)
        return frequency, real - 1j * minus_imag
    table = np.genfromtxt(path, delimiter=",", skip_header=4, usecols=(5, 10, 11), invalid_raise=False)
    frequency, real, imag = table[table[:, 0] > 0].T
    return frequency, real + 1j * imag


@pytest.mark.parametrize(("window", "top"), [("fit_all_points", np.inf), ("fit_up_to_100_hz", 100)])
def test_real_cells_reach_the_best_of_many_random_starts(reference_data, window, top):
    files = json.loads((reference_data / "data" / "expected.json").read_text())["files"]
    listed = {name: facts[window] for name, facts in files.items() if window in facts}
    assert len(listed) == 8
    for name, best in listed.items():
        frequency, impedance = real_spectrum(reference_data / "data" / name)
        spectrum = frequency[frequency <= top], impedance[frequency <= top]
        fit = fit_pore_model(*spectrum)
        assert len(spectrum[0]) == best["points"]
        assert float(f"{fit.residual:.4g}") <= best["rms_relative_residual"], name
        assert values(fit)[1:] == pytest.approx([best[k] for k in ("Rs_ohm", "Re_ohm", "Q", "d")], rel=1e-3)
        assert list(fit.uncertainties.values()) == pytest.approx(list(best["std_error"].values()), rel=0.06)
        assert not fit.ambiguous
        assert ("inductance" in fit.at_bound) == ("L_h" in best["at_bound"])
        assert fit_pore_model(*spectrum, arc=True).residual < fit.residual


@given(
    st.integers(0, 5), st.floats(0.001, 14), st.booleans(), st.sampled_from(["modulus", "unit"]), generators
)
def test_any_other_spectrum_gives_finite_figures(kind, decades, arc, weights, random):
    frequency = 10 ** random.uniform(-decades, decades, random.integers(5, 30))
    garbage = 10 ** random.uniform(-decades, decades, len(frequency)) * np.exp(
        7j * random.random(len(frequency))
    )
    circuits = [np.full_like(frequency, 5), 1j * frequency, -1j / frequency, 1 + 9 / (1 + 1j * frequency)]
    fit = fit_pore_model(frequency, [*circuits, garbage, -abs(garbage)][kind], arc=arc, weights=weights)
    assert np.isfinite([*fit.values.values(), *fit.uncertainties.values(), fit.residual]).all()
    assert np.isfinite(fit.impedance(frequency)).all()


@pytest.mark.parametrize(
    ("frequency", "impedance", "options", "message"),
    [
        ([1, 2, 3], [1, 1], {}, "same length"),
        ([], [], {}, "0 distinct"),
        ([1, 2, 2], [1, 1, 1], {}, "3 or more"),
        ([1, 2, 3, 4], [1, 1, 1, 1], {"arc": True}, "5 or more"),
        ([0, 2, 3], [1, 1, 1], {}, "frequency is 0 Hz"),
        ([1, np.nan, 3], [1, 1, 1], {}, "frequency is nan"),
        ([1, 2, 3], [1, 0, 1], {}, "impedance is 0 ohm"),
        ([1, 2, 3], [1, complex(1, np.nan), 1], {}, "impedance is nan"),
        ([1j, 2, 3], [1, 1, 1], {}, "real numbers"),
        ([1, 2, 3], [1, 1, 1], {"weights": "equal"}, "'modulus', 'unit'"),
        ([1, 2, 3], [1, 1, 1], {"weights": [1, 1]}, "3 uncertainties"),
        ([1, 2, 3], [1, 1, 1], {"weights": [1, 0, 1]}, "uncertainty is 0"),
    ],
)
def test_bad_input_is_refused(frequency, impedance, options, message):
    with pytest.raises(CaprigError, match=message):
        fit_pore_model(frequency, impedance, **options)
