"""Each cell at a glance, and what is wrong with the rig."""

from dataclasses import dataclass

from caprig.figures.words import duration
from caprig.printing import format_quantity, format_value
from caprig.views.panel import Badge, Panel, Tone
from caprig.web.snapshot import Snapshot
from caprig_bus.messages import Result
from caprig_bus.status import CellStatus, Status

#: Seconds without a sample from a running cell, or a report from a node, that count as silence.
_SILENCE = 30.0
_LAG = 10_000


@dataclass(frozen=True)
class Card:
    name: str
    badge: Badge
    tone: Tone
    doing: str
    alarm: str = ""
    facts: tuple[tuple[str, str], ...] = ()
    verdict: Badge | None = None
    progress: float | None = None


def alarm_of(cell: CellStatus | None) -> str:
    if cell and cell.state == "tripped":
        return cell.reason or f"{cell.interlock} interlock"
    if cell and cell.state == "running" and (cell.sample_age or 0) > _SILENCE:
        return f"No sample for {duration(round(cell.sample_age or 0))}"
    return ""


def doing(cell: CellStatus | None) -> str:
    if cell is None:
        return "no word from the daemon"
    cycle = f"cycle {cell.cycle:,}" if cell.cycle else ""
    reason = "" if cell.state == "tripped" else cell.reason
    return " · ".join(
        filter(None, (cell.step, cycle, cell.label) if cell.state == "running" else (reason, cycle))
    )


def readings(cell: CellStatus | None) -> list[tuple[str, str]]:
    """Write the newest samples, with fixed places so that the digits hold still."""
    if cell is None:
        return []
    found = (
        ("Voltage", cell.voltage, "{:z.3f} V"),
        ("Current", cell.current, "{:z.3f} A"),
        ("Temperature", cell.temperature, "{:z.1f} °C"),
    )
    return [
        (label, form.format(value).replace("-", "−")) for label, value, form in found if value is not None
    ]


def _figures(result: Result | None, brief: bool) -> list[tuple[str, str]]:
    names = {"capacitance": "C", "esr": "ESR", "low_frequency_esr": "ESR"}
    found = result.quantities if result and result.origin and result.origin.complete else {}
    return [
        (
            label,
            format_value(found[name].value, found[name].unit, 3) if brief else format_quantity(found[name]),
        )
        for name, label in names.items()
        if name in found
    ]


def _verdict(result: Result) -> Badge:
    badge = Badge.of(result.verdict)
    return Badge(f"{badge.text}, bin {result.data['bin']}", badge.tone) if result.data.get("bin") else badge


def cell_card(now: Snapshot, name: str, brief: bool) -> Card:
    cell, results = now.cell(name), now.results(name)
    badge, alarm = Badge.of(cell.state if cell else "unknown"), alarm_of(cell)
    judged = results.get("health") or results.get("screening")
    verdict = _verdict(judged) if judged else None
    tone: Tone = "bad" if alarm else "warn" if verdict and verdict.tone in ("warn", "bad") else badge.tone
    live, figures = readings(cell), _figures(results.get("gcd") or results.get("eis"), brief)
    facts = _paired(live[:2]) + live[2:] + _paired(figures) if brief else live + figures
    if brief:
        facts = [(label.replace("Voltage, Current", "U, I"), value) for label, value in facts]
    return Card(name, badge, tone, doing(cell), alarm, tuple(facts), verdict, cell.progress if cell else None)


def _paired(facts: list[tuple[str, str]]) -> list[tuple[str, str]]:
    return [(", ".join(label for label, _ in facts), ", ".join(value for _, value in facts))] if facts else []


def screening_card(now: Snapshot, name: str, brief: bool) -> Card:
    """Show the verdict on the part that is in a position now, and never that on the one before it."""
    cell, result = now.cell(name), now.results(name).get("screening")
    if result is None or result.origin is None:
        badge = (
            Badge("testing")
            if cell and cell.state == "running"
            else Badge.of(cell.state if cell else "unknown")
        )
        return Card(name, badge, badge.tone, cell.serial if cell else "", alarm_of(cell))
    badge, passed = _verdict(result), result.verdict == "pass"
    when = f"{duration(max(round(now.status.time - result.origin.time), 1))} ago" if now.status else ""
    reason = "" if passed else " ".join(result.data.get("reasons", ())[:1])
    figures = _figures(result, brief) if passed or not brief else []
    which = " · ".join(filter(None, (result.data.get("serial"), when)))
    return Card(name, badge, badge.tone, which, reason, tuple(figures))


def troubles(status: Status) -> list[str]:
    """List what needs a person, apart from the cells."""
    return [
        *(f"Storage is failing: {error}" for error in [status.storage.error] if error),
        *(f"Device {one.name} is not connected. {one.error}" for one in status.devices if not one.connected),
        *(f"Process {one.name} keeps crashing." for one in status.processes if one.failing),
        *(f"Node {one.name} is {one.lag:,} messages behind." for one in status.nodes if one.lag > _LAG),
        *(f"Node {one.name} has stopped reporting." for one in status.nodes if one.silence > _SILENCE),
    ]


def rig_panel(status: Status) -> Panel:
    states = [cell.state for cell in status.cells]
    storage = status.storage
    facts = [
        ("Cells", ", ".join(f"{states.count(state)} {state}" for state in dict.fromkeys(states))),
        ("Results", f"{storage.results:,}"),
        ("Gaps", f"{storage.gaps:,}"),
        ("Raw data", f"{storage.journal_bytes / 1e9:.2f} GB"),
        ("Disk free", f"{storage.free_bytes / 1e9:.1f} GB"),
    ]
    alarms = [f"Cell {cell.name}: {alarm}" for cell in status.cells if (alarm := alarm_of(cell))]
    subtitle = f"{status.state} for {duration(round(status.uptime))}, caprig {status.software}"
    return Panel(status.rig, subtitle, facts=facts, warnings=[*alarms, *troubles(status)])
