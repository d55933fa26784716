"""The direct-current budgets against the 2014 paper, against GTC and against Monte Carlo."""

from collections import Counter

import GTC
import numpy as np
import pytest

from caprig_dsp.methods.dc.discharge.cycling import analyze_gcd
from caprig_dsp.methods.dc.discharge.options import DischargeOptions
from caprig_dsp.methods.dc.leakage import analyze_leakage
from caprig_dsp.methods.dc.self_discharge import analyze_self_discharge
from caprig_dsp.methods.dc.voltammetry import analyze_cv
from caprig_dsp.methods.uncertainty import SCATTER_ONLY, UNSPECIFIED, Accuracy, Instrument
from support.dc_curves import driven, triangles, warned

U_V, U_I = 0.005 / 3**0.5, 0.001 / 3**0.5
PAPER = Instrument(Accuracy(U_V, range=5), Accuracy(U_I, range=1), independent=True)
OFFSETS = Instrument(PAPER.voltage, PAPER.current)
#: Shi et al. 2014, table 3: volts, kOhm, u / R.
TABLE_3 = [
    *[(1, 8.59, 4.9597), (1, 3.84, 2.2181), (1, 3.40, 1.9606), (1, 3.47, 2.0063), (1, 8.04, 4.6426)],
    *[(2, 20.61, 5.9499), (2, 7.22, 2.0845), (2, 6.33, 1.8267), (2, 7.37, 2.1292), (2, 21.54, 6.2175)],
    *[(2.7, 180.68, 38.6368), (2.7, 7.48, 1.5995), (2.7, 6.62, 1.4159), (2.7, 15.12, 3.2348)],
    (2.7, 234.53, 50.1496),
]


def holding(volts, ohms, instrument, rows=100):
    return analyze_leakage(None, np.full(rows, volts), np.full(rows, volts / ohms), instrument=instrument)[0]


@pytest.mark.parametrize("instrument", [PAPER, OFFSETS])
def test_table_3_reproduces(instrument):
    for volts, kilohms, relative in TABLE_3:
        found = holding(volts, kilohms * 1e3, instrument).quantities["holding_resistance"]
        assert found.u / found.value == pytest.approx(relative, rel=0.01)


def test_a_hopeless_range_is_named_with_one_that_would_help():
    result = holding(1, 8590, OFFSETS)
    advice = "current offset gives 100% of the variance; measure the current on a 200 µA range instead of 1 A"
    assert result.quantities["holding_resistance"].advice == advice
    assert warned(result, "uncertainty of holding_resistance exceeds its value")
    assert SCATTER_ONLY not in result.warnings
    assert SCATTER_ONLY in holding(1, 8590, UNSPECIFIED).warnings


def test_equation_14_against_gtc():
    expected = GTC.ureal(0.01, U_V) / GTC.ureal(0.002, U_I)
    assert holding(0.01, 5, PAPER, rows=1).quantities["holding_resistance"].u == pytest.approx(expected.u)


@pytest.mark.parametrize("capacitance", [0.005, 1.0])
def test_equations_8_and_9_against_gtc(capacitance):
    time, voltage, current = triangles(capacitance=capacitance, esr=2 / capacitance, points=200)
    readings = [GTC.ureal(amperes, U_I) for amperes in current[200:]]
    charge = 0.1 * (sum(readings) - (readings[0] + readings[-1]) / 2)
    expected = charge / (GTC.ureal(0, U_V) - GTC.ureal(2, U_V))
    found = analyze_cv(time, voltage, current, instrument=PAPER)[0].quantities["integral_capacitance"]
    paper = expected.x * np.sqrt((200 - 0.5) * (0.1 * U_I / charge.x) ** 2 + 2 * (U_V / 2) ** 2)
    assert (found.value, found.u, found.u) == pytest.approx((expected.x, expected.u, paper), rel=0.01)


def test_equation_15_against_gtc():
    time = np.array([0.0, 2400, 4800])
    voltage = 2.2 + 0.5 * np.exp(-time / 2000)
    start, middle, end = (GTC.ureal(volts, U_V) for volts in voltage)
    tau = 2400 / GTC.log((start - middle) / (middle - end))
    (result,) = analyze_self_discharge(time, voltage, capacitance=0.8, u_capacitance=0.02, instrument=PAPER)
    assert result.quantities["time_constant"].u == pytest.approx(tau.u)
    assert result.quantities["self_discharge_resistance"].u == pytest.approx((tau / GTC.ureal(0.8, 0.02)).u)


def test_an_offset_cancels_in_a_difference_and_does_not_average_away():
    for rate in (10, 1000):
        record = driven([(0, 1), (-1, 20)], start=2.7, rate=rate)
        found = analyze_gcd(*record, rated_voltage=2.7, instrument=OFFSETS)[0].quantities
        assert found["capacitance"].u == pytest.approx(10 * U_I, rel=1e-3)
        assert not any("offset" in term for term in found["esr"].budget)


def test_the_pore_transient_is_within_the_esr_budget():
    time, voltage, current = driven([(0, 1), (-1, 20)], start=2.7)
    voltage -= 0.016 * (1 - np.exp(-np.maximum(time - 1, 0) / 0.1))
    found = analyze_gcd(time, voltage, current, rated_voltage=2.7)[0].quantities["esr"]
    assert 0.5 * found.u < 0.046 - found.value < 1.2 * found.u


def discharges(**options):
    def run(random, read, instrument):
        rests = random.uniform(1, 1.1, 2)
        steps = [
            (0, rests[0]),
            (1, random.uniform(20, 20.1)),
            (0, rests[1]),
            (-1, random.uniform(20, 20.1)),
            (0, 1),
        ]
        time, voltage, current = driven(steps, start=0.6, rate=25)
        seconds, chosen = steps[3][1], DischargeOptions(**options)
        charged = steps[1][1]
        energy, taken = seconds * (0.57 + charged / 10 - seconds / 20), charged * (0.63 + charged / 20)
        truth = {"capacitance": 10, "specific_capacitance": 5, "charge": seconds, "energy": energy}
        truth |= {"coulombic_efficiency": seconds / charged, "energy_efficiency": energy / taken}
        truth["esr"] = 0.03 + options.get("esr_delay", 0) / 10
        found = analyze_gcd(
            time, *read(voltage, current), rated_voltage=2.7, mass=2e-3, options=chosen, instrument=instrument
        )
        return found, truth

    return run


def sweeps(random, read, instrument):
    time, voltage, current = triangles(scan_rate=0.5, capacitance=2, esr=0.1, points=300)
    truth = dict.fromkeys(("integral_capacitance", "loop_capacitance"), 1.8)
    truth["discharge_capacitance"] = 2 * (1 - 0.1 * np.log(2))
    return analyze_cv(time, *read(voltage, current), instrument=instrument), truth


def holds(random, read, instrument):
    found = analyze_leakage(None, *read(np.full(500, 2.7), np.full(500, 0.1)), instrument=instrument)
    return found, {"holding_resistance": 27, "leakage_current": 0.1}


def decays(method):
    def run(random, read, instrument):
        time, capacitance = np.arange(0.0, 6001, 25), random.normal(1, 0.003)
        voltage, _ = read(2.2 + 0.5 * np.exp(-time / 2000), time)
        truth = {"time_constant": 2000, "self_discharge_resistance": 2000, "final_voltage": 2.2}
        found = analyze_self_discharge(
            time, voltage, capacitance=capacitance, u_capacitance=0.003, method=method, instrument=instrument
        )
        return found, truth | {"voltage_loss": 0.5 * (1 - np.exp(-3))}

    return run


MEASUREMENTS = {
    "cubic": discharges(),
    "line, whole": discharges(esr_method="line", capacitance_method="whole"),
    "delay": discharges(esr_method="delay", esr_delay=0.12),
    "cv": sweeps,
    "leakage": holds,
    "fit": decays("fit"),
    "three-point": decays("three-point"),
}


@pytest.mark.parametrize(
    ("name", "systematic"),
    [*((name, 0) for name in MEASUREMENTS), *((name, 2e-3) for name in ("cubic", "cv", "leakage", "fit"))],
)
def test_two_u_covers_the_truth_90_to_99_times_in_100(name, systematic):
    random, trials, covered = np.random.default_rng(2), 200, Counter()
    accuracy = Accuracy(systematic, systematic)

    def read(*signals):
        return [
            signal * random.normal(1, systematic)
            + random.normal(0, systematic)
            + random.normal(0, 2e-3, signal.size)
            for signal in signals
        ]

    for _ in range(trials):
        (result,), truth = MEASUREMENTS[name](random, read, Instrument(accuracy, accuracy))
        assert result.quantities.keys() == truth.keys()
        covered.update(
            key for key, found in result.quantities.items() if abs(found.value - truth[key]) <= 2 * found.u
        )
    shares = {key: covered[key] / trials for key in truth}
    assert all(0.9 <= share <= 0.99 for share in shares.values()), shares
