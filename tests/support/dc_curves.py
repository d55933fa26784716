"""Closed-form records of an RC cell, and the frames that a daemon would make of them."""

from dataclasses import replace

import numpy as np

from caprig_bus.messages import Channel, Frame, Step

CHANNELS = (Channel("voltage", "V"), Channel("current", "A"))


def driven(steps, *, start=0.0, capacitance=10.0, esr=0.03, rate=100.0, phase=0.0):
    """Sample an ideal RC under `steps` of (current, seconds), from rest. Each step begins just after its time."""
    edges = np.cumsum([0.0, *(seconds for _, seconds in steps)])
    amperes = np.array([current for current, _ in steps], dtype=float)
    time = (np.arange(int(edges[-1] * rate + 1e-6) + 1) - phase) / rate
    index = np.searchsorted(edges + 1e-9, time) - 1
    current = np.where(index < 0, 0.0, amperes[np.clip(index, 0, len(steps) - 1)])
    charge = np.interp(time, edges, np.cumsum([0.0, *(amperes * np.diff(edges))]))
    return time, start + charge / capacitance + esr * current, current


def triangles(cycles=1, *, low=0.0, high=2.0, scan_rate=0.1, capacitance=1.0, esr=0.5, points=400, phase=0.0):
    """Sample an RC in the steady state of a triangular sweep."""
    half, tau = (high - low) / scan_rate, esr * capacitance
    time = np.minimum(np.arange(2 * cycles * points + 1) + phase, 2 * cycles * points) * half / points
    index, within = np.divmod(time, half)
    sign = np.where(index % 2, -1, 1)
    current = sign * capacitance * scan_rate * (1 - 2 * np.exp(-within / tau) / (1 + np.exp(-half / tau)))
    return time, np.where(sign > 0, low + scan_rate * within, high - scan_rate * within), current


class Recorder:
    """Cuts samples into the numbered frames of one cell's dc stream."""

    def __init__(self, cell="A", rate=100.0, block=50, channels=CHANNELS, **ratings):
        self.cell, self.rate, self.block, self.channels = cell, rate, block, channels
        self.ratings = {"rated_voltage": 2.7, "capacitance": 10.0} | ratings
        self.frames, self.records, self.before = [], 0, {}

    def record(self, kind, volts, amperes, *, end="done", time=None, **settings):
        self.records += 1
        step = Step(self.cell, self.records, kind, settings=self.ratings | self.before | settings)
        data = np.array([volts, amperes] if time is None else [volts, amperes, time], dtype=float)
        channels = self.channels if time is None else (*self.channels, Channel("time", "s"))
        for index, first in enumerate(range(0, data.shape[1], self.block)):
            rate, part = self.rate if time is None else 0.0, data[:, first : first + self.block]
            seq = len(self.frames) + 1
            self.frames.append(
                Frame(f"raw.dc.{self.cell}", 0.0, 0, rate, channels, part, (step,), index, seq=seq)
            )
        self.frames[-1] = replace(self.frames[-1], end=end)
        self.before = {"before": {"voltage": volts[-1], "current": amperes[-1], "time": -1 / self.rate}}
        return self

    def cycling(self, volts, amperes, *, set_points=None, early=0):
        """Make a record of each stretch of one set point, begun `early` samples before the source acts."""
        wanted = amperes if set_points is None else set_points
        starts = np.flatnonzero(np.diff(wanted)) + 1
        cuts = [0, *(starts - early), len(volts)]
        for first, last, current in zip(cuts[:-1], cuts[1:], wanted[[0, *starts]], strict=True):
            settings = {"current": current} if current else {}
            self.record("current" if current else "rest", volts[first:last], amperes[first:last], **settings)
        return self


def values(result):
    return {name: found.value for name, found in result.quantities.items()}


def warned(result, text):
    return any(text in warning for warning in result.warnings)
