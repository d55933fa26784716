"""The constant-current part of a discharge, and the voltage windows that it spans."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from caprig_dsp.methods.dc.discharge.lead_in import Before, state_before
from caprig_dsp.methods.dc.smoothing import Array, fit_near, median
from caprig_dsp.methods.dc.splitting import FEWEST_SAMPLES
from caprig_dsp.methods.dc.trace import Trace


class Window(NamedTuple):
    """Two voltages, and what they are fractions of."""

    upper: float
    lower: float
    of: str


class Crossing(NamedTuple):
    """Where the curve passes a voltage."""

    time: float
    slope: float
    u_voltage: float


@dataclass(frozen=True)
class Curve:
    """A discharge at constant current, with time counted from the step."""

    trace: Trace
    #: The magnitude of the current.
    current: float
    #: Of one sample.
    voltage_noise: float
    current_noise: float
    #: None where the record begins after the step.
    before: Before | None
    #: The time of the step on the record's own clock.
    start_time: float
    rated_voltage: float | None
    #: The current was stated, not measured.
    stated: bool

    @property
    def start_voltage(self) -> float:
        return self.before.voltage if self.before else self.top

    @property
    def top(self) -> float:
        return float(self.trace.voltage[0])

    @property
    def bottom(self) -> float:
        return float(self.trace.voltage[-1])

    def window(self, fractions: tuple[float, float]) -> Window:
        """Place a window on the rated voltage, else on the start voltage, else on the span covered."""
        upper, lower = fractions
        for of, reference in (("rated voltage", self.rated_voltage), ("start voltage", self.start_voltage)):
            if reference and self.bottom <= lower * reference < upper * reference < self.top:
                return Window(upper * reference, lower * reference, of)
        span = self.top - self.bottom
        return Window(self.bottom + upper * span, self.bottom + lower * span, "span")

    def first_below(self, voltage: float) -> int:
        """Return the first point that, like the next, is at or below a voltage; failing that, the last."""
        below = self.trace.voltage <= voltage
        below[:-1] &= below[1:]
        below[-1] = True
        return int(below.argmax())

    def crossing(self, voltage: float, reach: float) -> Crossing:
        """Find a crossing from the points near it: noise makes the first point past the level come early."""
        trace = self.trace
        point = max(1, self.first_below(voltage))
        (early, late), (high, low) = trace.time[point - 1 : point + 1], trace.voltage[point - 1 : point + 1]
        near = float(
            early + (late - early) * (min(1, max(0, (high - voltage) / (high - low))) if high > low else 1)
        )
        fit = fit_near(trace.time, trace.voltage, trace.count, near, min(reach, near / 2), self.voltage_noise)
        if fit.slope >= 0 or abs(voltage - fit.value) > -fit.slope * reach:
            return Crossing(near, (self.bottom - self.top) / trace.duration, self.voltage_noise)
        return Crossing(near + (voltage - fit.value) / fit.slope, fit.slope, fit.u)


def curve_of(trace: Trace, tail: Array, rated_voltage: float | None, stated: bool) -> Curve | None:
    """Leave out the source's slew and any tail in which it could not hold the current."""
    if len(trace) < FEWEST_SAMPLES:
        return None
    level, noise = median(trace.current), trace.current_noise
    steady = np.flatnonzero(np.abs(trace.current - level) <= max(0.05 * abs(level), 5 * noise))
    trace = trace[steady[0] : steady[-1] + 1]
    if level >= 0 or len(trace) < FEWEST_SAMPLES or trace.duration <= 0:
        return None
    voltage_noise = trace.voltage_noise
    before = state_before(tail, level, voltage_noise, noise) if tail.size else None
    if before is not None and before.current - level < 0.1 * -level:
        before = None
    start = before.time if before else float(trace.time[0])
    trace = Trace(trace.time - start, trace.voltage, trace.current, trace.count)
    current = -float(trace.current @ trace.count / trace.count.sum())
    return (
        Curve(trace, current, voltage_noise, noise, before, start, rated_voltage, stated)
        if current > 0
        else None
    )
