"""Takes health indicators from results, and says which may be compared."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from caprig_bus.messages import Quantity, Result

Conditions = Mapping[str, float | str]

#: By kind of result: each indicator and the quantity that it follows.
FOLLOWED = {
    "gcd": {"capacitance": "capacitance", "esr": "esr"},
    "eis": {"capacitance": "differential_capacitance", "esr": "low_frequency_esr"},
    "cv": {"capacitance": "loop_capacitance"},
    "noise": {"noise": "band_power"},
    "thermal": {"rise": "mean_rise", "hotspot": "hotspot_row"},
    "leakage": {"holding_resistance": "holding_resistance"},
    "self-discharge": {"time_constant": "time_constant"},
}
#: Endings of the budget terms that repeat from one measurement to the next, and so mostly cancel in a ratio.
_SYSTEMATIC = (
    *("gain", "offset", "timing", "extrapolation", "charging_current"),
    *("fixture", "model_misfit", "interpolation", "emissivity", "filter_order", "instrument_floor"),
)
#: Conditions that ageing itself moves, at one and the same set point.
CREEPING = ("start_voltage", "heating_time")
#: Relative change of capacitance from no voltage to the rated one: 0.74 F to 1.15 F in Shi et al. 2014.
_VOLTAGE_DEPENDENCE = 0.45


@dataclass(frozen=True)
class Reading:
    """One value of an indicator. For the hot spot, `value` is its row."""

    value: float
    #: The part of the standard uncertainty that is drawn anew each time.
    u: float
    #: The other terms, relative to the value.
    systematic: dict[str, float] = field(default_factory=dict)
    column: float = 0.0
    #: The middle of a capacitance's voltage window, over the start voltage.
    centre: float = 0.0
    #: A noise level that is not clear of the instrument's floor.
    upper_bound: bool = False
    cycle: int = 0
    elapsed: float = 0.0


@dataclass(frozen=True)
class Subject:
    """An indicator, and how it was measured."""

    name: str
    kind: str
    quantity: str
    unit: str
    conditions: dict[str, float | str]

    def differences(self, other: "Subject") -> list[str]:
        """List the conditions that differ by more than their tolerance."""
        mine, theirs = self.conditions, other.conditions
        return [
            f"{key} {mine.get(key, 'not stated')} against {theirs.get(key, 'not stated')}"
            for key in (*mine, *(key for key in theirs if key not in mine))
            if not _alike(self.kind, key, mine.get(key), theirs.get(key))
        ]

    def is_like(self, other: "Subject") -> bool:
        same = self.name == other.name and self.kind == other.kind
        return same and (self.conditions == other.conditions or not self.differences(other))


def _alike(kind: str, key: str, first: float | str | None, second: float | str | None) -> bool:
    if first is None or second is None or isinstance(first, str) or isinstance(second, str):
        return first == second
    loose = key in CREEPING or key == "duration" or kind == "thermal"
    # A fixed number of cycles takes less time as the capacitance falls, and fast so near the end.
    tolerance = 0.4 if key == "heating_time" else 0.12 if loose else 0.05
    volts = key.endswith("voltage") or key == "bias"
    return math.isclose(first, second, rel_tol=tolerance, abs_tol=0.05 if volts else 0.0)


def readings_in(result: Result) -> Iterator[tuple[Subject, Reading]]:
    """Yield the indicators of a result. Clipped data gives none, except noise, which leaves it out."""
    if result.data.get("clipped") and result.kind != "noise":
        return
    origin = result.origin
    cycle, elapsed = (origin.cycle, origin.elapsed) if origin else (0, 0.0)
    for name, source in FOLLOWED.get(result.kind, {}).items():
        found = result.quantities.get(source)
        if found is None or not math.isfinite(found.value + found.u):
            continue
        conditions = _relevant(result, name)
        if name == "hotspot":
            if (column := result.quantities.get("hotspot_column")) is None:
                continue
            reading = Reading(
                found.value, max(found.u, column.u), {}, column.value, cycle=cycle, elapsed=elapsed
            )
        elif result.data.get("at_floor") and (bound := found.value + 2 * found.u) > 0:
            reading = Reading(bound, 0.0, upper_bound=True, cycle=cycle, elapsed=elapsed)
        elif found.value > 0:
            centre = _centre(result) if name == "capacitance" else 0.0
            reading = Reading(found.value, *_split(found), centre=centre, cycle=cycle, elapsed=elapsed)
        else:
            continue
        yield Subject(name, result.kind, source, found.unit, conditions), reading


def _relevant(result: Result, name: str) -> dict[str, float | str]:
    conditions = dict(result.conditions)
    if result.kind == "gcd":
        # A growing resistive drop pushes the window down. That widens the uncertainty, and keeps the baseline.
        other = "esr_method" if name == "capacitance" else "capacitance_method"
        for key in ("upper_voltage", "lower_voltage", "window_of", other):
            conditions.pop(key, None)
    if result.origin and result.origin.label:
        conditions["step"] = result.origin.label
    return conditions


def _centre(result: Result) -> float:
    upper, lower, start = (result.conditions.get(f"{key}_voltage") for key in ("upper", "lower", "start"))
    if isinstance(upper, float) and isinstance(lower, float) and isinstance(start, float) and start:
        return (upper + lower) / 2 / start
    return 0.0


def _split(found: Quantity) -> tuple[float, dict[str, float]]:
    systematic = {
        name: term / found.value for name, term in found.budget.items() if name.endswith(_SYSTEMATIC)
    }
    shared = math.hypot(*systematic.values()) * found.value
    return math.sqrt(max(0.0, found.u**2 - shared**2)), systematic


class Change(NamedTuple):
    """A ratio to the baseline, or the hot spot's distance from it."""

    value: float
    random: float
    systematic: float

    @property
    def u(self) -> float:
        return math.hypot(self.random, self.systematic)


def change(name: str, baseline: Reading, reading: Reading) -> Change:
    """Compare two readings. Of a systematic term only the difference between the two remains."""
    if name == "hotspot":
        distance = math.hypot(reading.value - baseline.value, reading.column - baseline.column)
        return Change(distance, math.hypot(baseline.u, reading.u), 0.0)
    ratio = reading.value / baseline.value
    if reading.upper_bound:
        ratio = min(ratio, 1.0)
    first, second = baseline.systematic, reading.systematic
    left = [first.get(term, 0.0) - second.get(term, 0.0) for term in sorted(first.keys() | second.keys())]
    shifted = _VOLTAGE_DEPENDENCE * (reading.centre - baseline.centre)
    random = math.hypot(baseline.u / baseline.value, reading.u / reading.value)
    return Change(ratio, ratio * random, ratio * math.hypot(*left, shifted))


def unchanged(name: str) -> float:
    """Return the change that is none: a distance of 0, or a ratio of 1."""
    return 0.0 if name == "hotspot" else 1.0


def beyond(name: str, value: float, threshold: float) -> float:
    """Return how far a change is past a threshold in the direction of ageing."""
    return threshold - value if name == "capacitance" else value - threshold
