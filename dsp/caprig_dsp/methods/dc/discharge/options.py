"""The named ways to take capacitance and ESR from a discharge."""

from dataclasses import dataclass
from typing import Literal, get_args

from caprig_bus.errors import CaprigError

CapacitanceMethod = Literal["window", "whole"]
EsrMethod = Literal["cubic", "line", "delay"]
EsrConvention = Literal["step", "discharge-current"]
Procedure = Literal["every", "five-cycle"]


@dataclass(frozen=True)
class DischargeOptions:
    """Windows are an upper and a lower fraction of the rated voltage."""

    capacitance_method: CapacitanceMethod = "window"
    window: tuple[float, float] = (0.8, 0.4)
    esr_method: EsrMethod = "cubic"
    esr_window: tuple[float, float] = (0.9, 0.7)
    #: Seconds after the step at which the method "delay" reads the drop.
    esr_delay: float = 0.01
    #: Divide the drop by the change of current, or by the discharge current even where the current reverses.
    esr_convention: EsrConvention = "step"
    #: Report every discharge of a file, or the fifth alone.
    procedure: Procedure = "every"

    def __post_init__(self) -> None:
        for name, choices in (
            ("capacitance_method", CapacitanceMethod),
            ("esr_method", EsrMethod),
            ("esr_convention", EsrConvention),
            ("procedure", Procedure),
        ):
            if getattr(self, name) not in get_args(choices):
                known = ", ".join(get_args(choices))
                raise CaprigError(f"{name}: expected one of {known}, got {getattr(self, name)!r}")
        for name, (upper, lower) in (("window", self.window), ("esr_window", self.esr_window)):
            if not 0 <= lower < upper <= 1:
                raise CaprigError(
                    f"{name}: expected two fractions of the rated voltage, the higher first, "
                    f"such as 0.8 and 0.4, got {upper:g} and {lower:g}"
                )
        if not self.esr_delay > 0:
            raise CaprigError(f'esr_delay: expected a positive time, such as "10 ms", got {self.esr_delay:g}')


DEFAULTS = DischargeOptions()
