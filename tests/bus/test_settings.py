import pytest

from caprig_bus.settings import unknown


@pytest.mark.parametrize(("name", "guess"), [("a", "'A'"), ("CAPACITANSE ", "'capacitance'"), ("z", None)])
def test_an_unknown_name_gets_a_guess_whatever_its_case(name, guess):
    text = unknown("name", name, ["A", "capacitance"])
    assert (f"did you mean {guess}?" in text) if guess else "did you mean" not in text
