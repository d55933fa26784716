"""`caprig results`"""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Annotated, Any

import typer

from caprig.cli.options import RigAddress

#: Rows of each kind in the readable table, unless --last says otherwise.
_ROWS = 20
_KINDS = ("gcd", "cv", "eis", "leakage", "self-discharge", "noise", "thermal", "health", "screening")


def register(app: typer.Typer) -> None:
    app.command()(results)


def _seconds(text: str | None, option: str) -> float | None:
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(
            f"expected a time such as 2026-03-01T14:00, got {text!r}.", param_hint=option
        ) from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def results(
    rig: RigAddress,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one object a line, for every result.")
    ] = False,
    kind: Annotated[str | None, typer.Option(help="Such as gcd, eis, noise, thermal or health.")] = None,
    cell: Annotated[str | None, typer.Option(help="Only this cell.")] = None,
    run: Annotated[int | None, typer.Option(help="Only this run of a cell.")] = None,
    label: Annotated[str | None, typer.Option(help="Only steps with this label.")] = None,
    verdict: Annotated[str | None, typer.Option(help="Only this verdict.")] = None,
    since: Annotated[
        str | None, typer.Option(help="From this time: 2026-03-01T14:00, UTC by default.")
    ] = None,
    until: Annotated[str | None, typer.Option(help="Up to this time.")] = None,
    last: Annotated[int | None, typer.Option(min=1, help="Only the newest N.", metavar="N")] = None,
    analysis: Annotated[str, typer.Option(help="The name of a reprocessing.")] = "live",
    budget: Annotated[bool, typer.Option("--budget", help="Show each term of the uncertainties.")] = False,
) -> None:
    """Print stored results, whether or not the daemon runs."""
    from caprig.client import connect
    from caprig.printing import print_results
    from caprig_bus.json_form import json_line
    from caprig_bus.messages import Result

    filters: dict[str, Any] = {"run": run, "label": label, "verdict": verdict, "analysis": analysis}
    filters |= {"since": _seconds(since, "--since"), "until": _seconds(until, "--until")}
    with connect(rig) as client:
        counts = client.counts(analysis)
        kinds = sorted({name for by_kind in counts.values() for name in by_kind})
        _refuse_unknown("cell", cell, sorted({*counts, *client.describe().get("cells", ())}))
        _refuse_unknown("kind", kind, sorted({*kinds, *_KINDS}))
        cut = False
        found: Iterable[Result]
        if last:
            found = list(client.results(kind, cell, limit=last, newest_first=True, **filters))[::-1]
        elif as_json:
            found = client.results(kind, cell, **filters)
        else:
            pages = [
                list(client.results(k, cell, limit=_ROWS + 1, newest_first=True, **filters))
                for k in ([kind] if kind else kinds)
            ]
            found = [result for page in pages for result in page[:_ROWS][::-1]]
            cut = any(len(page) > _ROWS for page in pages)
        if as_json:
            for result in found:
                print(json_line(result))
        elif found := list(found):
            print_results(found, budget=budget)
        else:
            print("No stored result matches." if counts else "No result is stored yet.")
        if cut:
            print(f"These are the newest {_ROWS} of each kind; --last N shows more, and --json all.")


def _refuse_unknown(what: str, name: str | None, known: list[str]) -> None:
    from caprig_bus.errors import CaprigError

    if name is not None and name not in known:
        raise CaprigError(f"unknown {what} {name!r}; expected one of: {', '.join(known)}")
