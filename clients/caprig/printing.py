"""Results as people and programs read them: value ± u at sensible digits, tables, and JSON lines."""

import json
import math
import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import IO

from caprig_bus import shapes
from caprig_bus.messages import Quantity, Result

PLUS_MINUS = "± is one standard uncertainty (k = 1, about 68 %)."

_PREFIXES = {-12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
#: The powers of ten between which a unit takes a prefix. Nobody writes kiloseconds or millikelvin of heating.
_PREFIXED = {
    **dict.fromkeys(("V", "A", "Ω", "H", "W", "J", "C", "Hz", "V/s", "F/g", "A/g"), (-12, 9)),
    **dict.fromkeys(("F", "s"), (-12, 0)),
}
_HEADLINES = {
    "gcd": ("capacitance", "esr"),
    "cv": ("integral_capacitance", "loop_capacitance"),
    "eis": ("series_resistance", "pore_resistance", "cpe_coefficient", "cpe_exponent", "fit_residual"),
    "leakage": ("holding_resistance",),
    "self-discharge": ("time_constant", "self_discharge_resistance"),
    "noise": ("band_power", "white_level"),
    "thermal": ("mean_rise", "max_rise"),
}
#: Conditions that get a column where they differ among the rows.
_SETTINGS = {"current": "A", "scan_rate": "V/s", "voltage": "V", "bias": "V"}
_MOST_IN_FULL = 3
_WIDEST = 100


def plain(text: object) -> str:
    """Make control characters visible, so that users' text cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def format_value(value: float, unit: str = "", digits: int = 4) -> str:
    """Write a number to `digits` significant digits, with an SI prefix where its unit takes one."""
    rounded = float(f"{value:.{digits}g}")
    power, symbol = _prefix(abs(rounded), unit)
    scaled = rounded / 10.0**power
    whole = math.isfinite(scaled) and 10**digits <= abs(scaled) < 1e7
    return f"{scaled + 0.0:.{7 if whole else digits}g} {symbol}".rstrip()


def format_quantity(quantity: Quantity) -> str:
    """Write u to two significant digits and the value to the same place (GUM 7.2.6)."""
    value, u = quantity.value, quantity.u
    if not math.isfinite(value) or u == 0:
        return format_value(value, quantity.unit)
    if not math.isfinite(u):
        return f"{format_value(value, quantity.unit)} (u undetermined)"
    size = max(abs(value), u)
    power, symbol = _prefix(size, quantity.unit)
    # A u at the rounding error of the arithmetic would ask for sixteen digits.
    place = max(Decimal(f"{u:.1e}").adjusted() - 1, Decimal(size).adjusted() - 9)
    exponent = Decimal(size).adjusted() - power
    if -4 <= exponent < 6:
        exponent = 0
    step = Decimal(1).scaleb(place)
    numbers = (
        Decimal(value).quantize(step) or Decimal(0).quantize(step),
        max(Decimal(f"{u:.1e}").quantize(step), step),
    )
    pair = " ± ".join(f"{number.scaleb(-power - exponent):f}" for number in numbers)
    return (f"({pair})e{exponent} {symbol}" if exponent else f"{pair} {symbol}").rstrip()


def _prefix(size: float, unit: str) -> tuple[int, str]:
    symbol = unit.replace("ohm", "Ω").replace("Ohm", "Ω").replace("degC", "°C").replace("^2", "²")
    if symbol not in _PREFIXED or not 0 < size < math.inf:
        return 0, "" if symbol == "1" else symbol
    lowest, highest = _PREFIXED[symbol]
    power = min(max(3 * math.floor(math.log10(size) / 3), lowest), highest)
    return power, _PREFIXES[power] + symbol


def _headlines(result: Result) -> list[str]:
    return [name for name in _HEADLINES.get(result.kind, ()) if name in result.quantities] or list(
        result.quantities
    )


def summary(result: Result, limit: int = 3) -> str:
    """Put a result's verdict and main quantities on one line."""
    parts = [f"{name} {format_quantity(result.quantities[name])}" for name in _headlines(result)[:limit]]
    return plain(", ".join([result.verdict, *parts] if result.verdict else parts) or "no figures")


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], title: str = "", file: IO[str] | None = None
) -> None:
    """Print aligned columns. Text stays text, and no cell is cut."""
    from rich.cells import cell_len

    cells = [[plain(cell) for cell in row] for row in (headers, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    if title:
        _say(plain(title), file)
    for row in cells:
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        _say("  ".join(padded).rstrip(), file)


def _say(line: str, file: IO[str] | None) -> None:
    file = file or sys.stdout
    encoding = getattr(file, "encoding", None) or "utf-8"
    if not encoding.lower().startswith("utf"):
        for symbol, spelled in (("±", "+/-"), ("Ω", "Ohm"), ("µ", "u"), ("²", "^2"), ("°", "deg")):
            line = line.replace(symbol, spelled)
        line = line.encode(encoding, "backslashreplace").decode(encoding)
    print(line, file=file)


def print_prose(text: str, file: IO[str] | None = None) -> None:
    """Print a sentence, folded between words on a terminal. Elsewhere it stays one line, for grep."""
    if (file or sys.stdout).isatty():
        _fold(text, file)
    else:
        _say(plain(text), file)


def _fold(text: str, file: IO[str] | None) -> None:
    width = max(40, min(_WIDEST, shutil.get_terminal_size((_WIDEST, 0)).columns))
    lines = textwrap.wrap(
        plain(text), width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    _say("\n".join(lines), file)


def print_results(
    results: Sequence[Result], title: str = "", budget: bool = False, file: IO[str] | None = None
) -> None:
    """Print a few results in full, or many with a row each. `budget` prints all in full, with each term of u."""
    if title:
        _say(plain(title), file)
    if budget or len(results) <= _MOST_IN_FULL:
        for number, result in enumerate(results, 1):
            _print_in_full(result, f" ({number} of {len(results)})" * (len(results) > 1), budget, file)
        _print_remedies(results, file)
    else:
        for kind in dict.fromkeys(result.kind for result in results):
            _print_rows([result for result in results if result.kind == kind], file)
    if any(result.quantities for result in results):
        _say(PLUS_MINUS, file)


def _largest_term(quantity: Quantity) -> tuple[str, str]:
    """Return the name of the largest term of u, and its share of the variance."""
    if not quantity.budget or not 0 < quantity.u < math.inf:
        return "", ""
    name = max(quantity.budget, key=quantity.budget.__getitem__)
    return name.replace("_", " "), f"{(quantity.budget[name] / quantity.u) ** 2:.0%}"


def _print_in_full(result: Result, position: str, budget: bool, file: IO[str] | None) -> None:
    _fold(f"{result.cell}{position}: {result.kind}, {result.method}".lstrip(": "), file)
    if result.verdict:
        _say(plain(f"verdict: {result.verdict}"), file)
    rows = []
    for name, quantity in result.quantities.items():
        rows.append((name, format_quantity(quantity), *_largest_term(quantity)))
        terms = sorted(quantity.budget.items(), key=lambda term: -term[1]) if budget else []
        rows += [(f"  {source}", f"  {format_value(u, quantity.unit, 2)}", "", "") for source, u in terms]
    if rows:
        print_table(("quantity", "value ± u", "largest term", "of u²"), rows, file=file)
    for warning in result.warnings:
        print_prose(f"warning: {warning}", file)
    _say("", file)


def _print_remedies(results: Sequence[Result], file: IO[str] | None) -> None:
    """Say once, for each largest term, what would reduce it."""
    quantities = (quantity for result in results for quantity in result.quantities.values())
    for term, remedy in dict.fromkeys((_largest_term(q)[0], q.advice.partition("; ")[2]) for q in quantities):
        if term and remedy:
            print_prose(f"For less {term}: {remedy}.", file)


def _print_rows(results: Sequence[Result], file: IO[str] | None) -> None:
    names = list(dict.fromkeys(name for result in results for name in _headlines(result)[:5]))
    columns = {"#": [str(number) for number in range(1, len(results) + 1)]}
    one_cell = len({result.cell for result in results}) == 1
    if not one_cell:
        columns["cell"] = [result.cell for result in results]
    if any(result.origin for result in results):
        columns["cycle"] = [str(result.origin.cycle) if result.origin else "" for result in results]
    if any(result.verdict for result in results):
        columns["verdict"] = [result.verdict for result in results]
    for name, unit in _SETTINGS.items():
        settings = [result.conditions.get(name) for result in results]
        if len(set(settings)) > 1:
            columns[name] = [format_value(s, unit) if isinstance(s, int | float) else "-" for s in settings]
    for name in names:
        columns[name] = [
            format_quantity(r.quantities[name]) if name in r.quantities else "-" for r in results
        ]
    methods = list(dict.fromkeys(result.method for result in results))
    method = methods[0] if len(methods) == 1 else f"{len(methods)} methods"
    _fold(f"{results[0].cell * one_cell}: {results[0].kind}, {method}".lstrip(": "), file)
    print_table(list(columns), zip(*columns.values(), strict=True), file=file)
    _print_warnings(results, file)
    _say("", file)


def _print_warnings(results: Sequence[Result], file: IO[str] | None) -> None:
    """Print each warning once. Of those that differ only in their figures, print the first."""
    alike: dict[str, dict[int, str]] = {}
    for number, result in enumerate(results, 1):
        for warning in result.warnings:
            alike.setdefault(re.sub(r"\d[\d.]*", "", warning), {}).setdefault(number, warning)
    for texts in alike.values():
        numbers, (first, *others) = list(texts), dict.fromkeys(texts.values())
        some = "#" + ", ".join(map(str, numbers[:8])) + (f" and {len(numbers) - 8} more" * (len(numbers) > 8))
        which = "all" if len(numbers) == len(results) else some
        print_prose(f"warning ({which}{f'; figures of #{numbers[0]}' * bool(others)}): {first}", file)


def result_json(result: Result, **extra: object) -> str:
    """Write a result as one line of strict JSON."""
    fields = {**extra, **shapes.plain(result), "uncertainty": "standard (k = 1)"}
    if result.origin is None:
        for live_only in ("origin", "analysis", "preview", "seq"):
            del fields[live_only]
    return json.dumps(fields, allow_nan=False)
