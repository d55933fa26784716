"""Judges a cell from one measurement before and one after."""

from collections.abc import Sequence
from dataclasses import replace

from caprig_bus.errors import CaprigError
from caprig_bus.messages import Result
from caprig_dsp.methods.health.findings import Finding, health_result
from caprig_dsp.methods.health.limits import DEFAULT_LIMITS, Limits
from caprig_dsp.methods.health.readings import Reading, Subject, beyond, change, readings_in
from caprig_dsp.methods.health.series import GUARD


def compare(
    before: Sequence[Result],
    after: Sequence[Result],
    limits: Limits = DEFAULT_LIMITS,
    *,
    unlike: bool = False,
) -> Result:
    """Compare the last result under each set of conditions. `unlike` allows conditions that differ."""
    old, new = _latest(before, "before"), _latest(after, "after")
    findings, warnings, mismatches = [], [], []
    for subject, reading in new:
        same = [pair for pair in old if (pair[0].name, pair[0].kind) == (subject.name, subject.kind)]
        if not same:
            warnings.append(f"Only the later measurement gives {subject.quantity}, so it is not compared.")
            continue
        nearest, baseline = min(same, key=lambda pair: len(pair[0].differences(subject)))
        if differences := ", ".join(nearest.differences(subject)):
            mismatches.append(differences)
            outcome = "but it is compared anyway" if unlike else "so it is not compared"
            warnings.append(f"The conditions of {subject.quantity} differ ({differences}), {outcome}.")
        if unlike or not differences:
            findings.append(_finding(subject, baseline, reading, limits))
    for quantity in sorted(
        {subject.quantity for subject, _ in old} - {subject.quantity for subject, _ in new}
    ):
        warnings.append(f"Only the earlier measurement gives {quantity}, so it is not compared.")
    if mismatches and not findings:
        raise CaprigError(
            f"The two were not measured alike ({mismatches[0]}). Repeat one, or compare them anyway with --unlike."
        )
    if not findings:
        raise CaprigError(
            f"The two have no figure in common ({before[0].kind} and {after[0].kind}); give two of one kind."
        )
    earlier, later = before[-1].warnings, after[-1].warnings
    for warning in dict.fromkeys((*earlier, *later)):
        side = "Before" if warning not in later else "After" if warning not in earlier else "Both"
        warnings.append(f"{side}: {warning}")
    result = health_result(findings, "the last result after against the last before")
    data = {**result.data, "forecast_withheld": "two measurements show no trend"}
    return replace(result, data=data, warnings=tuple(warnings))


def _latest(results: Sequence[Result], side: str) -> list[tuple[Subject, Reading]]:
    found: list[tuple[Subject, Reading]] = []
    for result in reversed(results):
        found += [
            pair for pair in readings_in(result) if not any(pair[0].is_like(other) for other, _ in found)
        ]
    if not found:
        cause = f" {results[-1].warnings[0]}" if results and results[-1].warnings else ""
        raise CaprigError(f"The measurement {side} gives no figure to compare; see 'caprig analyze'.{cause}")
    return found


def _finding(subject: Subject, baseline: Reading, reading: Reading, limits: Limits) -> Finding:
    found, thresholds = change(subject.name, baseline, reading), limits.thresholds(subject.name)
    passed = [
        verdict
        for verdict, threshold in thresholds.items()
        if beyond(subject.name, found.value, threshold) >= GUARD * found.u - 1e-12
    ]
    return Finding(subject, baseline, reading, found, thresholds, passed[-1] if passed else "healthy", 2)
