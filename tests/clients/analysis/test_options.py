import inspect
import re
from pathlib import Path

import pytest

from caprig.analysis.options import KINDS, Options, flag
from caprig.cli.commands.analyze import analyze
from caprig_bus.errors import CaprigError


def test_every_option_has_a_flag_a_kind_and_a_place_in_the_manual():
    manual = "".join(
        (Path(__file__).parents[3] / "docs" / page).read_text() for page in ("analyze.md", "formats.md")
    )
    for name in Options.model_fields:
        assert name in inspect.signature(analyze).parameters
        assert re.search(f"`{flag(name)}[ `]", manual), name
        refusals = 0
        for kind in KINDS:
            try:
                Options.model_construct(**{name: {"voltage": "1"}}).check(kind)
            except CaprigError as error:
                refusals += "does not apply" in str(error)
        assert refusals < len(KINDS), name


@pytest.mark.parametrize("kind", KINDS[:5])
def test_every_electrical_kind_takes_the_facts_of_the_set_up(kind):
    facts = Options(rated_voltage=2.7, capacitance=10, u_voltage=1e-3, u_current=1e-3)
    assert facts.check(kind) is None
