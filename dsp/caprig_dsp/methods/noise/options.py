"""What the noise method is told about a measurement."""

import math
from dataclasses import dataclass

from caprig_bus.errors import CaprigError


@dataclass(frozen=True)
class NoiseOptions:
    """Frequencies are in hertz."""

    band: tuple[float, float] = (2.0, 20.0)
    #: Preamplifier gain that the samples still hold.
    gain: float = 1.0
    min_frequency: float = 0.1
    max_frequency: float | None = None
    #: The instrument's own noise, in V^2/Hz at the cell.
    noise_floor: float | None = None
    #: Corners of the preamplifier's filters.
    high_pass: float | None = None
    low_pass: float | None = None
    #: Stop once the band power's random error is this fraction.
    target_error: float | None = None
    #: Multiples of this are left out of the figures even where they are too weak to be found.
    mains: float | None = None

    def __post_init__(self) -> None:
        for name in (
            "gain",
            "min_frequency",
            "max_frequency",
            "high_pass",
            "low_pass",
            "target_error",
            "mains",
        ):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise CaprigError(f"The {name.replace('_', ' ')} is {value:g}: give a value above zero.")
        if not 0 <= (self.noise_floor or 0) < math.inf:
            raise CaprigError(
                f"The noise floor is {self.noise_floor:g}: give a density in V^2/Hz, zero or more."
            )
        if not 0 < self.band[0] < self.band[1] < math.inf:
            raise CaprigError(
                f"The band is {self.band[0]:g} to {self.band[1]:g} Hz: give two rising frequencies."
            )
        if (self.max_frequency or math.inf) <= self.min_frequency:
            raise CaprigError(
                f"The highest frequency is not above the lowest, {self.min_frequency:g} Hz: raise it."
            )
        if (self.target_error or 0) >= 1:
            raise CaprigError(
                f"The target error is {self.target_error:g}: give a fraction, such as 0.1 or 10 %."
            )
