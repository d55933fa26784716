"""The shipped rig files, pointed at emulators."""

import tomllib
from pathlib import Path

from support.rigs import merged, write_tables

EXAMPLES = Path(__file__).parents[2] / "examples"
#: Spares a test the start of a node whose results it does not read.
NO_HEALTH = {"nodes": {"remote": "health"}}


def example(name, folder, changes):
    return write_tables(folder, merged(tomllib.loads((EXAMPLES / f"{name}.toml").read_text()), changes))
