import numpy as np
import pytest

from caprig_bus.errors import CaprigError
from caprig_dsp.methods.dc.leakage import analyze_leakage
from support.dc_curves import values, warned

TIME = np.arange(1.0, 3001)


def test_each_holding_voltage_gives_its_settled_resistance():
    voltage = np.where(TIME <= 1500, np.minimum(TIME / 50, 1.0), 2.0)
    current = voltage / 8000 + 0.1 * np.exp(-((TIME - 1) % 1500) / 30)
    results = analyze_leakage(TIME, voltage, current)
    assert [result.conditions["voltage"] for result in results] == [1, 2]
    for result in results:
        assert values(result)["holding_resistance"] == pytest.approx(8000, rel=1e-6)
        assert result.data["settled"]


def test_a_diffusion_current_that_is_still_falling_gives_a_lower_bound():
    (result,) = analyze_leakage(TIME, np.full(3000, 2.7), 0.01 / np.sqrt(TIME))
    found = result.quantities["holding_resistance"]
    assert warned(result, "lower bound")
    assert found.budget["settling"] > 0.25 * found.value


@pytest.mark.parametrize("amperes", [0.0, -1e-5])
def test_no_resistance_without_a_current_into_the_cell(amperes):
    (result,) = analyze_leakage(TIME, np.full(3000, 2.7), np.full(3000, amperes))
    assert values(result) == pytest.approx({"leakage_current": amperes})


def test_a_ramp_is_no_hold():
    with pytest.raises(CaprigError, match="never held"):
        analyze_leakage(TIME, TIME / 1000, np.ones(3000))
