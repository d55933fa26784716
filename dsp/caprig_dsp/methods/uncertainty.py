"""Uncertainty budgets, by first-order propagation (GUM).

Noise averages away. An offset or a gain error is the same in every sample, so it does not, but it cancels in
a difference or a ratio. Each method therefore states its sensitivity to each of the three.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from caprig_bus.messages import Channel, Quantity

SCATTER_ONLY = "No instrument accuracy was given, so u covers scatter alone."


@dataclass(frozen=True)
class Accuracy:
    """What is known of one input: standard uncertainties of its offset and gain, and its range."""

    offset: float | None = None
    gain: float | None = None
    range: float | None = None

    @classmethod
    def of(cls, channel: Channel) -> Self:
        return cls(channel.u_offset, channel.u_gain, channel.limit)

    @property
    def given(self) -> bool:
        return self.offset is not None or self.gain is not None

    def terms(self, name: str, per_offset: float, per_gain: float) -> dict[str, float]:
        """Return this input's budget terms, from the quantity's change per unit of offset and of gain."""
        return {
            f"{name}_{source}": sensitivity * u
            for source, sensitivity, u in (("offset", per_offset, self.offset), ("gain", per_gain, self.gain))
            if u is not None
        }


UNKNOWN = Accuracy()


def quantity(value: float, unit: str, terms: Mapping[str, float], advice: str = "") -> Quantity:
    """Combine independent contributions, given in `unit`, into a quantity that names the largest."""
    budget = {name: abs(float(term)) for name, term in terms.items()}
    u = math.hypot(*budget.values())
    if u > 0:
        largest = max(budget, key=budget.__getitem__)
        share = f"{largest.replace('_', ' ')} gives {(budget[largest] / u) ** 2:.0%} of the variance"
        advice = f"{share}; {advice}" if advice else share
    return Quantity(float(value), u, unit, budget, advice)


def budget_warnings(quantities: Mapping[str, Quantity], inputs: Iterable[Accuracy]) -> list[str]:
    """Warn of each u that exceeds its value, and of a budget with no instrument in it."""
    warnings = [
        f"The uncertainty of {name} exceeds its value: {found.advice}."
        for name, found in quantities.items()
        if found.u > abs(found.value)
    ]
    if quantities and not any(accuracy.given for accuracy in inputs):
        warnings.append(SCATTER_ONLY)
    return warnings
