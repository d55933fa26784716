"""What comes before a discharge: the charge that went in, and the state just before the current steps."""

from dataclasses import dataclass

import numpy as np

from caprig_dsp.methods.dc.smoothing import Array, fit_polynomial
from caprig_dsp.methods.dc.trace import BATCH

#: Samples before the step that are kept.
TAIL = 32
#: Seconds of hold or rest after which an efficiency would measure leakage, and none is given.
LONGEST_WAIT = 3600.0


@dataclass
class Intake:
    """Totals since a charge began."""

    #: Of the last sample before it.
    start_voltage: float
    start_current: float
    charge: float = 0.0
    energy: float = 0.0
    duration: float = 0.0
    #: Integral of voltage over time, which is how energy answers to a current offset.
    volt_seconds: float = 0.0
    #: Sum of the squared sampling intervals, which is how charge answers to current noise.
    squares: float = 0.0
    #: Variance of the charge from not knowing where between two samples the current changed.
    timing: float = 0.0
    #: Energy that is counted too much if those changes came half way between their samples.
    lag: float = 0.0
    peak_current: float = 0.0
    #: When the current was last at least half of its peak.
    last_charging: float = 0.0

    def add(self, block: Array) -> None:
        """Integrate from the block's first sample to its last."""
        time, voltage, current = block
        interval, change = time[1:] - time[:-1], current[1:] - current[:-1]
        self.peak_current = max(self.peak_current, float(current.max()))
        jumps = np.abs(change) > 0.25 * self.peak_current
        # Trapezoids, except that a step of current counts from the last sample before it.
        earlier = np.where(jumps, 0.0, 0.5)
        volts = voltage[1:] - earlier * (voltage[1:] - voltage[:-1])
        charges = (current[1:] - earlier * change) * interval
        unsure = (change * interval)[jumps]
        self.charge += float(charges.sum())
        self.energy += float(charges @ volts)
        self.duration += float(time[-1] - time[0])
        self.volt_seconds += float(volts @ interval)
        self.squares += float(interval @ interval)
        self.timing += float(unsure @ unsure) / 12
        self.lag += float(unsure @ volts[jumps]) / 2
        charging = time[current >= self.peak_current / 2]
        if charging.size:
            self.last_charging = float(charging[-1])


class LeadIn:
    """Follows the samples between two discharges."""

    def __init__(self) -> None:
        self._blocks: list[Array] = []
        self._waiting = 0
        self._intake: Intake | None = None

    def feed(self, block: Array) -> None:
        """Take `block[(time, voltage, current), sample]`."""
        if block.size:
            self._blocks.append(block)
            self._waiting += block.shape[1]
            if self._waiting > BATCH:
                self.tail()

    def begin_charge(self, block: Array) -> None:
        """Take a block whose first sample is charging. A charge that is under way goes on."""
        if self._intake is None:
            tail = self.tail()
            self._intake = Intake(*(tail[1:, -1] if tail.size else block[1:, 0]).tolist())
        self.feed(block)

    def last(self) -> Array | None:
        """Return the newest sample."""
        return self._blocks[-1][:, -1] if self._blocks else None

    def tail(self) -> Array:
        """Return the newest samples."""
        if self._waiting:
            block = np.concatenate(self._blocks, axis=1)
            if self._intake is not None:
                self._intake.add(block[:, -self._waiting - 1 :])
            self._blocks, self._waiting = [block[:, -TAIL:].copy()], 0
        return self._blocks[0] if self._blocks else np.zeros((3, 0))

    def intake(self) -> Intake | None:
        """Return the totals of the charge, unless there was none or it is long past."""
        tail, intake = self.tail(), self._intake
        return intake if intake is not None and tail[0, -1] - intake.last_charging <= LONGEST_WAIT else None


@dataclass(frozen=True)
class Before:
    """The cell at the last sample before the current stepped."""

    time: float
    voltage: float
    current: float
    u_voltage: float
    #: Volts per second.
    slope: float = 0.0
    #: How many samples the current is the mean of.
    samples: int = 1


def state_before(tail: Array, discharge_current: float, noise: float, current_noise: float) -> Before:
    """Average the last samples at steady current along their trend, where they follow one."""
    currents = tail[2].tolist()
    tolerance = max(0.05 * abs(currents[-1] - discharge_current), 6 * current_noise)
    if len(currents) > 2 and currents[-2] - currents[-1] > tolerance >= abs(currents[-3] - currents[-2]):
        # This sample caught the source in mid-step, where the two channels need not agree.
        tail, currents = tail[:, :-1], currents[:-1]
    steady = next(
        (n for n, other in enumerate(reversed(currents)) if abs(other - currents[-1]) > tolerance), 0
    )
    time, voltage, _ = tail[:, -steady:]
    now, last = float(time[-1]), float(voltage[-1])
    if len(time) < 3:
        return Before(now, last, currents[-1], noise)
    line = fit_polynomial(time - now, voltage, np.ones(len(time)), 1, noise)
    if line.u > noise or abs(line.value - last) > 4 * noise:
        slope = (last - float(voltage[-3])) / (now - float(time[-3]) or np.inf)
        return Before(now, last, currents[-1], noise, slope)
    return Before(now, line.value, sum(currents[-steady:]) / len(time), line.u, line.slope, len(time))
