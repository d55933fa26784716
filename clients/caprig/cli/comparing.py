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
from caprig_dsp.methods.health.comparison import compare, shared_window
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
    stated = kind is not None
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
    try:
        old, new = _analyze_alike(kind.lower(), (before, after), parameters)
    except CaprigError as error:
        if stated or kind != "gcd":
            raise
        raise CaprigError(f"{str(error).rstrip('.')}. If these are not discharges, give --kind.") from None
    result = compare(old, new, settings.limits(), unlike=unlike)
    return replace(result, cell=after.stem, data={**result.data, "before": str(before), "after": str(after)})


def _analyze_alike(kind: str, paths: tuple[Path, Path], parameters: Mapping[str, Any]) -> list[list[Result]]:
    """Analyse both files, and again over one window if their discharges were read at different voltages."""
    options = read_options(kind, parameters)
    results = [list(analyze_file(kind, path, options)) for path in paths]
    if (window := shared_window(*results)) is None:
        return results
    rated = options.rated_voltage or max(float(side[-1].conditions["start_voltage"]) for side in results)
    if window[0] > rated:
        return results
    options = options.model_copy(
        update={"rated_voltage": rated, "window": (window[0] / rated, window[1] / rated)}
    )
    again = [list(analyze_file(kind, path, options)) for path in paths]
    if not all(side and side[-1].conditions.get("window_of") == "rated voltage" for side in again):
        return results
    note = f"Capacitance is taken from {window[0]:.3g} to {window[1]:.3g} V, which the larger drop leaves."
    return [[*side[:-1], replace(side[-1], warnings=(note, *side[-1].warnings))] for side in again]


def print_verdict(result: Result, as_json: bool) -> None:
    if as_json:
        print(result_json(result))
    else:
        print_results([result])
        print()
        print_table(("evidence",), [(sentence,) for sentence in result.data["evidence"]])
