import math

import numpy as np
import pytest

from caprig_bus.errors import CaprigError
from caprig_dsp.methods.impedance.analysis import Spectrum, analyze_spectrum
from caprig_dsp.methods.impedance.fixture import Fixture
from caprig_dsp.methods.uncertainty import UNSPECIFIED, Accuracy, Instrument
from support.impedance import CELLS, NAMES, pore

SWEEP = np.geomspace(1e4, 0.01, 49)
S = 2j * np.pi * SWEEP


def corrected(impedance, fixture, instrument=UNSPECIFIED):
    return analyze_spectrum(Spectrum(SWEEP, impedance), instrument=instrument, fixture=fixture)


def through_fixture(impedance):
    """Leads, a shunt, more leads, then a gain error and a filter in one channel."""
    inner = impedance + 0.004 + S * 60e-9
    return (0.002 + S * 20e-9 + 1 / (1 / inner + 0.05 + S * 1e-6)) * 1.03 / (1 + S * 3e-6)


def test_three_standards_remove_any_linear_fixture():
    short, opened, resistor = (Spectrum(SWEEP, through_fixture(ohms)) for ohms in (0, 1e14, 0.1))
    fixture, gain = Fixture(short, opened, resistor, 0.1, 1e-4), Instrument(Accuracy(gain=0.02))
    result = corrected(through_fixture(pore(SWEEP)), fixture, gain)
    assert [result.quantities[name].value for name in NAMES] == pytest.approx(
        list(CELLS["A"].values()), rel=1e-6, abs=0
    )
    assert result.quantities["series_resistance"].u == pytest.approx(0.0228e-3, rel=1e-3)
    assert result.conditions["fixture"] == "open+short+resistor"
    assert result.data["raw_z_real"] == through_fixture(pore(SWEEP)).real.tolist()


def test_a_short_serves_at_other_frequencies_but_not_higher_ones():
    def short(frequency):
        return Fixture(Spectrum(frequency, 0.005 + 2j * np.pi * np.array(frequency) * 1e-7))

    result = corrected(pore(SWEEP) + 0.005 + S * 1e-7, short([1, 1e4]))
    assert [result.quantities[name].value for name in NAMES] == pytest.approx(
        list(CELLS["A"].values()), rel=1e-6, abs=0
    )
    with pytest.raises(CaprigError, match="does not reach"):
        corrected(pore(SWEEP), short([1, 1e3]))
    with pytest.raises(CaprigError, match="reads far from"):
        corrected(pore(SWEEP), Fixture(resistor=Spectrum(SWEEP, 0.1 + 0 * S), resistance=100))


def test_the_standards_noise_reaches_the_corrected_spectrum():
    rng, noise = np.random.default_rng(2), {0: 1e-4, 1e14: 0.5, 0.1: 2e-4}

    def trial():
        standards = [
            Spectrum(
                SWEEP, through_fixture(ohms) + u * rng.standard_normal((49, 2)) @ [1, 1j], np.full(49, u)
            )
            for ohms, u in noise.items()
        ]
        return Fixture(*standards, 0.1).correct(Spectrum(SWEEP, through_fixture(pore(SWEEP)), np.zeros(49)))

    trials = [trial() for _ in range(200)]
    assert np.std([one.impedance for one in trials], axis=0) / math.sqrt(2) == pytest.approx(
        trials[0].u, rel=0.2
    )
