import pytest
from hypothesis import given
from hypothesis import strategies as st

from caprig_daemon.devices.ni_daqmx.regulator import Regulator


@pytest.mark.parametrize(
    ("farads", "ohms", "overshoot"),
    [(10, 0.07, 0.001), (100, 0.01, 0.001), (10, 1.0, 0.2), (0.1, 0.1, 0.5)],
    ids=["as set", "large cell", "ten times the resistance", "too small a cell"],
)
def test_the_regulator_settles_on_a_resistor_and_capacitor(farads, ohms, overshoot):
    regulator, inside, volts = Regulator(2.0, 0.3, 0.1), 1.8, [1.8]
    for _ in range(5000):
        current = regulator.steer(volts[-1])
        volts.append(inside + current * (ohms + 0.075 / farads))
        inside += current * 0.1 / farads
    assert volts[-2:] == pytest.approx([2.0, 2.0], abs=1e-4)
    assert max(volts) < 2.0 + overshoot


@given(st.lists(st.floats(-40, 40), max_size=30))
def test_no_reading_takes_the_regulator_past_its_limit(readings):
    regulator = Regulator(2.0, 0.5, 0.1)
    assert all(abs(regulator.steer(volts)) <= 0.5 + 1e-12 for volts in readings)
