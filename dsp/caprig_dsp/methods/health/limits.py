"""The changes that count as warning, degradation and end of life."""

import math
from dataclasses import dataclass

from caprig_bus.errors import CaprigError

#: From best to worst.
VERDICTS = ("healthy", "early_warning", "degrading", "end_of_life")
#: A change must pass its limit by this many standard uncertainties: 95 % confidence, one-sided.
GUARD = 1.645


@dataclass(frozen=True)
class Limits:
    """All are measured against the baseline."""

    #: End of life, as fractions.
    capacitance_loss: float = 0.2
    esr_rise: float = 1.0
    #: The share of the way to end of life at which a cell is degrading.
    drift: float = 0.5
    noise_factor: float = 3.0
    rise_factor: float = 2.0
    #: In pixels.
    hotspot_shift: float = 10.0
    #: Formation ends after this many cycles or seconds, whichever comes first.
    formation_cycles: int = 10_000
    formation_time: float = 500 * 3600.0
    #: The share of the way to end of life that formation may explain.
    formation_allowance: float = 0.25
    #: The fewest readings in a row that change a verdict.
    confirmations: int = 3

    def __post_init__(self) -> None:
        for name, good, expected in (
            ("capacitance_loss", 0 < self.capacitance_loss < 1, 'a fraction between 0 and 1, such as "20 %"'),
            ("esr_rise", 0 < self.esr_rise < math.inf, 'a positive fraction, such as "100 %"'),
            ("drift", 0 < self.drift <= 1, "a share above 0 and up to 1"),
            ("noise_factor", self.noise_factor > 1, "a factor above 1"),
            ("rise_factor", self.rise_factor > 1, "a factor above 1"),
            ("hotspot_shift", self.hotspot_shift > 0, "a positive number of pixels"),
            ("formation_cycles", self.formation_cycles >= 0, "0 or more cycles"),
            ("formation_time", self.formation_time >= 0, "0 or more seconds"),
            ("formation_allowance", 0 <= self.formation_allowance < 1, "a share from 0 to below 1"),
            ("confirmations", 1 <= self.confirmations <= 15, "1 to 15 readings"),
        ):
            if not good:
                raise CaprigError(f"{name}: expected {expected}, got {getattr(self, name):g}")

    def full_change(self, indicator: str) -> float | None:
        """Return the signed relative change at which an indicator ends a cell's life, if it can."""
        return {"capacitance": -self.capacitance_loss, "esr": self.esr_rise}.get(indicator)

    def thresholds(self, indicator: str, forming: bool = False) -> dict[str, float]:
        """Return, by verdict and mildest first, the ratio that brings it. For the hot spot, the distance."""
        if (change := self.full_change(indicator)) is not None:
            share = min(1.0, self.drift + forming * self.formation_allowance)
            return {"degrading": 1 + share * change, "end_of_life": 1 + change}
        return {
            "noise": {"early_warning": self.noise_factor},
            "rise": {"degrading": self.rise_factor},
            "hotspot": {"degrading": self.hotspot_shift},
        }.get(indicator, {})


DEFAULT_LIMITS = Limits()
