"""A cell's standing in brief: its verdicts, and its newest capacitance and ESR."""

from collections.abc import Mapping

from caprig.figures import words
from caprig.views.panel import Badge
from caprig_bus.messages import Quantity, Result

_LABELS = {"capacitance": "C", "esr": "ESR", "low_frequency_esr": "ESR"}


def verdicts(newest: Mapping[str, Result]) -> list[Badge]:
    """Give both verdicts. Health compares a cell with its own past, so a part that fails screening can be healthy."""
    found = [Badge.of(newest["health"].verdict)] if "health" in newest else []
    if screened := newest.get("screening"):
        badge = screening_badge(screened)
        found.append(Badge(f"screening: {badge.text}", badge.tone) if found else badge)
    return found


def screening_badge(result: Result) -> Badge:
    badge = Badge.of(result.verdict)
    return Badge(f"{badge.text}, bin {result.data['bin']}", badge.tone) if result.data.get("bin") else badge


def source(newest: Mapping[str, Result]) -> Result | None:
    """Choose the result whose C and ESR stand for the cell."""
    return newest.get("gcd") or newest.get("eis")


def main_figures(result: Result | None) -> dict[str, Quantity]:
    """Give C and ESR by those labels, unless the data was cut short."""
    found = result.quantities if result and result.origin and result.origin.complete else {}
    return {label: found[name] for name, label in _LABELS.items() if name in found}


def basis(result: Result) -> str:
    """Say how C and ESR were measured, as each way gives its own values."""
    if result.kind != "gcd":
        return "impedance"
    return f"{words.condition('current', result.conditions.get('current') or '')} discharge".strip()
