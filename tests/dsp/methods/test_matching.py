import pytest
from hypothesis import given
from hypothesis import strategies as st

from caprig_bus.messages import Quantity, Result
from caprig_dsp.methods.matching import match_sets


def passed(farads, ohms, verdict="pass"):
    figures = {"capacitance": Quantity(farads, 0, "F"), "low_frequency_esr": Quantity(ohms, 0, "ohm")}
    return Result("screening", "", figures, verdict=verdict)


def test_sets_match_in_both_capacitance_and_esr():
    cells = [
        passed(10, 1.05),
        passed(10.02, 1.5),
        passed(10.04, 1),
        passed(10.1, 1.52),
        passed(9, 1),
        passed(10, 1, "fail"),
    ]
    first, second = match_sets(cells, 2, 0.02, 0.1)
    assert (first.members, second.members) == ((0, 2), (1, 3))
    assert (first.capacitance_spread, first.esr_spread) == pytest.approx((0.004, 0.05))


@given(st.lists(st.tuples(st.floats(10, 10.5), st.floats(1, 1.3)), max_size=30), st.integers(2, 4))
def test_sets_are_disjoint_and_leave_no_further_set(cells, size):
    sets = match_sets([passed(*cell) for cell in cells], size, 0.02, 0.1)
    used = [place for matched in sets for place in matched.members]
    assert len(set(used)) == len(used) == size * len(sets)
    assert all(matched.capacitance_spread < 0.020001 and matched.esr_spread < 0.100001 for matched in sets)
    left = [cell for place, cell in enumerate(cells) if place not in used]
    for farads, _ in left:
        for _, ohms in left:
            assert sum(farads <= c <= 1.0199 * farads and ohms <= r <= 1.0999 * ohms for c, r in left) < size
