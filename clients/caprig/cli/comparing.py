"""The work of `caprig compare`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from caprig.cli.analyzing import read_options
from caprig.formats.analysis import analyze_file, detect_kind
from caprig.formats.options import Options, flag
from caprig.printing import print_results, print_table, result_json
from caprig_bus.errors import CaprigError
from caprig_bus.messages import Result
from caprig_bus.settings import SettingsError, unknown
from caprig_dsp.methods.health.comparison import compare
from caprig_dsp.nodes.health_settings import HealthSettings


def compare_files(
    before: Path,
    after: Path,
    kind: str | None,
    given: Mapping[str, Any],
    limits: Mapping[str, Any],
    *,
    unlike: bool,
) -> Result:
    """Analyse both files in the same way, and judge the second against the first."""
    try:
        settings = HealthSettings.from_table(limits)
    except SettingsError as error:
        raise CaprigError(re.sub(r"^\w+", lambda key: flag(key[0]), str(error))) from None
    parameters: dict[str, Any] = dict.fromkeys(Options.model_fields) | dict(given)
    for entry in given.get("others", ()):
        name, _, value = entry.partition("=")
        name = name.strip(" -").replace("-", "_")
        if name not in Options.model_fields:
            known = [flag(field).lstrip("-") for field in Options.model_fields]
            raise CaprigError(f"--option: {unknown('option', name.replace('_', '-'), known)}")
        parameters[name] = value or True
    if kind is None:
        layout = dict.fromkeys(Options.model_fields)
        layout |= {name: parameters[name] for name in ("columns", "units", "sheet", "decimal", "sample_rate")}
        kinds = [
            "thermal" if parameters["stages"] else detect_kind(path, read_options("gcd", layout))
            for path in (before, after)
        ]
        if kinds[0] != kinds[1]:
            raise CaprigError(
                f"{before} looks like {kinds[0]} and {after} like {kinds[1]}; give two of one kind, or use --kind"
            )
        kind = kinds[0]
    options = read_options(kind.lower(), parameters)
    old, new = (analyze_file(kind.lower(), path, options) for path in (before, after))
    result = compare(old, new, settings.limits(), unlike=unlike)
    return replace(result, cell=after.stem, data={**result.data, "before": str(before), "after": str(after)})


def print_verdict(result: Result, as_json: bool) -> None:
    if as_json:
        print(result_json(result))
    else:
        print_results([result])
        print()
        print_table(("evidence",), [(sentence,) for sentence in result.data["evidence"]])
