"""The cell against closed forms, scipy and ngspice."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, signal, special

from caprig_daemon.simulator.cell import Cell
from caprig_daemon.simulator.network import pore_modes, wall_modes
from caprig_daemon.simulator.settings import CellSettings
from caprig_daemon.simulator.waveform import Waveform

EFFECTS = """
    capacitance_slope diffusion_capacitance leakage_current white_noise flicker_noise cycle_life calendar_life
"""
RS, RE, Q, D = 0.0228, 0.0485, 6.70, 0.984


def plain(rate, **table):
    """A cell with nothing but the pore model, and what the table adds."""
    return Cell(CellSettings.from_table(dict.fromkeys(EFFECTS.split(), 0) | table), rate)


def pore(frequency, resistance=RE, coefficient=Q, exponent=D):
    admittance = coefficient * (2j * np.pi * frequency) ** exponent
    return np.sqrt(resistance / admittance) / np.tanh(np.sqrt(resistance * admittance))


@given(st.floats(0.5, 1) | st.sampled_from([1, 1 - 1e-9, 0.9999]), st.floats(0.01, 30))
def test_modes_are_passive_and_match_the_pore_model(exponent, product):
    frequency = np.geomspace(0.01, 1000, 101)
    s = 2j * np.pi * frequency[:, None]
    wall, line = wall_modes(exponent), pore_modes(exponent)
    bank = (wall.gains / (s + wall.rates)).sum(1) / product
    bank += (line.gains / (s * product ** (1 / exponent) + line.rates)).sum(1)
    assert min(wall.rates.min(), line.rates.min()) >= 0
    np.testing.assert_allclose(bank, pore(frequency, 1, product, exponent), rtol=1e-3)


@pytest.mark.parametrize(("slope", "bias"), [(0, 0), (0.2, 2.5)])
def test_multisine_gives_the_impedance_up_to_a_tenth_of_the_sample_rate(slope, bias):
    tones = np.array([0.1, 0.3, 0.9, 7.1, 41, 230, 1000])
    phase = 2 * np.pi * tones[:, None] * np.arange(100_000) / 10_000
    cell = plain(10_000, capacitance_slope=slope, initial_voltage=bias)
    cell.play(Waveform.from_samples(0.01 * np.cos(phase).sum(0), 10_000, 10_000))
    before = cell.step(100_000)[0][-1]
    voltage, current = cell.step(100_000)
    # A constant-phase wall is still settling from the start, which leaks into the low tones as a ramp.
    voltage -= (voltage[-1] - before) * np.arange(100_000) / 100_000
    voltage, current = np.fft.rfft([voltage, current])[:, np.rint(tones * 10).astype(int)]
    expected = RS + pore(tones, coefficient=Q * (1 + slope * bias))
    np.testing.assert_allclose(voltage / current, expected + 2j * np.pi * tones * 230e-9, rtol=3e-4)
    assert (voltage / current - expected)[-1].imag / (2000 * np.pi) == pytest.approx(230e-9, rel=2e-3)


@pytest.mark.parametrize("exponent", [1, 0.984, 0.9])
def test_step_response_holds_for_hours(exponent):
    cell = plain(1, cpe_exponent=exponent)
    cell.set_current(0.01)
    driven = cell.step(1000)[0]
    cell.off()
    resting = cell.step(35_000)[0]
    time = np.arange(1, 36_001)
    wall = (time**exponent - np.maximum(time - 1000, 0) ** exponent) / (special.gamma(1 + exponent) * Q)
    np.testing.assert_allclose(driven[5:], 0.01 * (RS + RE / 3 + wall[5:1000]), rtol=5e-4)
    np.testing.assert_allclose(resting, 0.01 * wall[1000:], rtol=2e-3)


def test_transient_agrees_with_an_ngspice_ladder(ngspice):
    count = 100
    lines = ["ladder", "I1 0 top PWL(0 0 1u 2 0.5 2 0.500001 -1)", f"Rs top n0 {RS}", "Rload top 0 0.5"]
    for k in range(count):
        lines += [f"R{k} n{k} n{k + 1} {RE / count / (1 if k else 2)}", f"C{k} n{k + 1} 0 {Q / count}"]
    expected = ngspice(lines, ["tran 1m 1 uic", "linearize v(top)"], "top")[5::10, 1]
    cell = plain(1000, cpe_exponent=1)
    cell.set_load(0.5)
    cell.set_current(2)
    first = cell.step(500)[0]
    cell.set_current(-1)
    np.testing.assert_allclose(np.append(first, cell.step(500)[0])[4::10], expected, atol=5e-5)


def test_slope_diffusion_and_leakage_agree_with_scipy():
    table = {"capacitance_slope": 0.2, "diffusion_capacitance": 3, "diffusion_resistance": 200}
    cell = plain(10, cpe_exponent=1, pore_resistance=0, leakage_current="1 mA", **table)

    def change(time, volts, current):
        diffusing = (volts[0] - volts[1]) / 200
        return (current - diffusing - volts[0] / 2700) / (Q * (1 + 0.2 * volts[0])), diffusing / 3

    volts = [0, 0]
    for current, seconds in [(0.5, 45), (0, 3000), (-0.2, 60)]:
        time = np.arange(1, 10 * seconds + 1) / 10
        path = integrate.solve_ivp(change, (0, seconds), volts, t_eval=time, args=(current,), rtol=1e-9).y
        volts = path[:, -1]
        cell.set_current(current)
        np.testing.assert_allclose(cell.step(len(time))[0], path[0] + RS * current, atol=2e-4)


@pytest.mark.parametrize("rate", [1, 10, 1000, 250_000])
def test_hold_is_stable_and_keeps_its_current_limit(rate):
    cell = Cell(CellSettings(initial_voltage=2.6 if rate > 1000 else 1), rate)
    cell.set_voltage(2.7, 3)
    voltage, current = cell.step(max(10_000, rate // 4))
    assert current.max() == pytest.approx(3)
    assert current.min() > 0
    assert np.diff(current[current.argmax() :]).max() < 1e-3
    np.testing.assert_allclose(voltage[current < 2.999], 2.7, atol=5e-5)
    assert current[-1] < 1.5


def test_long_hold_settles_to_the_leakage_current():
    cell = Cell(CellSettings(cpe_exponent=1), 1)
    cell.set_voltage(2.7, 1)
    assert cell.step(40_000)[1][-1] == pytest.approx(30e-6, rel=0.01)


def test_sweep_draws_capacitance_times_slope():
    cell = plain(10, cpe_exponent=1)
    cell.set_voltage(0, 1, slope=0.05)
    voltage, current = cell.step(200)
    assert (voltage[-1], current[-1]) == pytest.approx((1, 0.05 * Q))


def test_compliance_holds_the_voltage():
    cell = plain(10)
    cell.set_current(2, voltage_limit=1.5)
    voltage, current = cell.step(200)
    assert (current[0], voltage.max(), voltage[-1]) == pytest.approx((2, 1.5, 1.5))
    assert 0 < current[-1] < 0.05


def test_imposed_drift():
    assert plain(10, voltage_drift="2 mV/s").step(50)[0][-1] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("rate", "slope", "age", "factor"), [(100, 1, 0, 1), (5000, 1.3, 0, 1), (100, 1, 0.5, 100)]
)
def test_noise_has_its_stated_density_at_any_rate(rate, slope, age, factor):
    cell = plain(rate, white_noise=1e-16, flicker_noise=2e-15, flicker_slope=slope, age=age)
    frequency, density = signal.welch(cell.step(400_000)[0], rate, nperseg=4096)
    ratio = density[1:] / (factor * (1e-16 + 2e-15 / frequency[1:] ** slope))
    assert [ratio[band].mean() for band in (np.s_[3:40], np.s_[40:400], np.s_[400:1500])] == pytest.approx(
        [1, 1, 1], rel=0.05
    )


def cycle(cell, current=1.4):
    """Cycle once between half and rated voltage, and return the discharge's capacitance and the ESR."""
    cell.set_current(current)
    while cell.voltage < 2.7:
        cell.step(2)
    top, samples = cell.voltage, 1
    cell.set_current(-current)
    first = cell.step(1)[0][0]
    while cell.voltage > 1.35:
        samples += len(cell.step(2)[0])
    return current * samples / 10 / (first - cell.voltage), (top - first - current / 100) / (2 * current)


def test_cycling_at_1_4_amperes_warms_the_cell_by_5_kelvin():
    cell = plain(10, thermal_time_constant=30)
    for _ in range(20):
        cycle(cell)
    assert cell.rise == pytest.approx(1.4**2 * (RS + RE / 3) * 65, rel=0.03)
    assert cell.rise == pytest.approx(5, abs=0.2)
    warm = cell.rise
    cell.off()
    cell.step(300)
    assert cell.rise == pytest.approx(warm / np.e)


def test_ageing_forms_first_and_ends_with_low_capacitance_and_doubled_esr():
    cell = Cell(CellSettings(cycle_life=50, initial_voltage=1.35, thermal_resistance=0), 10)
    history = []
    while cell.age < 1:
        history.append((*cycle(cell), cell.age))
    capacitance, esr, age = np.array(history).T
    noisy = np.searchsorted(age, 0.5)
    assert 45 < len(history) < 60
    assert capacitance[noisy] / capacitance[0] == pytest.approx(0.99, abs=0.02)
    assert 0.9 < esr[noisy] / esr[0] < 0.97
    assert capacitance[-1] / capacitance[0] < 0.8
    assert 1.9 < esr[-1] / esr[0] < 2.3


@pytest.mark.parametrize(("voltage", "ambient", "factor"), [(2.7, 25, 1), (2.9, 25, 2), (2.5, 45, 2)])
def test_floating_ages_by_voltage_and_temperature(voltage, ambient, factor):
    cell = Cell(CellSettings(initial_voltage=voltage, calendar_life=10_000), 1, ambient=ambient)
    cell.set_voltage(voltage, 1)
    cell.step(1000)
    assert cell.age == pytest.approx(0.1 * factor, rel=1e-3)


@given(st.lists(st.tuples(st.sampled_from("ivo"), st.floats(-5, 5), st.integers(1, 300)), max_size=8))
def test_abuse_never_gives_a_number_that_is_not_finite(commands):
    cell = Cell(CellSettings(cpe_coefficient=0.5, cycle_life=10), 1)
    for kind, level, samples in commands:
        {"i": cell.set_current, "v": cell.set_voltage, "o": lambda *_: cell.off()}[kind](level, 10)
        assert np.abs(cell.step(samples)).max() < 12
