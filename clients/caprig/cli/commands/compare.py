"""`caprig compare`: has a cell aged between two measurements?"""

from pathlib import Path
from typing import Annotated, Any

import typer

_LIMITS = ("capacitance_loss", "esr_rise", "drift", "noise_factor", "rise_factor", "hotspot_shift")


def _option(metavar: str, text: str) -> Any:
    return typer.Option(None, metavar=metavar, help=text, show_default=False)


def compare(
    context: typer.Context,
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help="The earlier file.", readable=False)],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help="The later file.", readable=False)],
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")] = False,
    kind: str | None = _option(
        "KIND", "Needed for noise, leakage and self-discharge. Others are recognised."
    ),
    unlike: Annotated[
        bool, typer.Option("--unlike", help="Compare even where the conditions differ.")
    ] = False,
    capacitance_loss: str | None = _option("RATIO", "End of life. Default: 20%."),
    esr_rise: str | None = _option("RATIO", "End of life. Default: 100%."),
    drift: str | None = _option("RATIO", "Degrading, as a share of the way to end of life. Default: 0.5."),
    noise_factor: str | None = _option("N", "Early warning. Default: 3."),
    rise_factor: str | None = _option("N", "Degrading, by temperature rise. Default: 2."),
    hotspot_shift: str | None = _option("PIXELS", "Degrading, by a hot spot that moved. Default: 10."),
    current: str | None = _option("A", "The test current, where the files have none."),
    rated_voltage: str | None = _option("V", "gcd: the voltage that the windows are fractions of."),
    scan_rate: str | None = _option("V/S", "cv: the scan rate, where the files have no times."),
    sample_rate: str | None = _option("HZ", "Samples a second, in place of a time column."),
    max_frequency: str | None = _option("HZ", "eis, noise: the highest frequency to use."),
    u_voltage: str | None = _option("V", "Standard uncertainty of the voltage offset."),
    u_current: str | None = _option("A", "Standard uncertainty of the current offset."),
    stages: str | None = _option("N,N,N", "thermal: frames of baseline, heating and cooling."),
    reference: str | None = _option("R:R,C:C", "thermal: the reference field's rows and columns."),
    columns: Annotated[
        list[str] | None,
        typer.Option("--column", metavar="ROLE=NAME", help="Pick a column by header or number."),
    ] = None,
    units: Annotated[
        list[str] | None, typer.Option("--unit", metavar="ROLE=UNIT", help="State a column's unit.")
    ] = None,
    others: Annotated[
        list[str] | None,
        typer.Option("--option", metavar="NAME=VALUE", help="Any other option of analyze: esr-method=line."),
    ] = None,
) -> None:
    """Judge a cell from two files of the same kind. Exit 1 at end of life."""
    from caprig.cli.comparing import compare_files, print_verdict

    given = {name: value for name, value in context.params.items() if value not in (None, (), [])}
    limits = {name: given[name] for name in _LIMITS if name in given}
    result = compare_files(before, after, kind, given, limits, unlike=unlike)
    print_verdict(result, as_json)
    if result.verdict == "end_of_life":
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(compare)
