"""A block of samples on its way from an input to the cells that share it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from caprig_bus.messages import Channel
from caprig_daemon.devices.interface import Block, InputFormat


@dataclass(slots=True)
class Samples:
    """Some rows of a block, as they go into a frame."""

    data: NDArray[Any]
    channels: tuple[Channel, ...]
    #: 0 where `times` gives each sample's time.
    rate: float
    first_sample: int
    time: float
    times: NDArray[np.float64] | None = None

    def offset(self, sample: int) -> float:
        """Return the seconds from the first sample to another."""
        return sample / self.rate if self.times is None else float(self.times[sample] - self.times[0])

    def cut(self, start: int, stop: int) -> "Samples":
        times = None if self.times is None else self.times[start:stop]
        time = self.time + self.offset(start)
        return Samples(
            self.data[:, start:stop], self.channels, self.rate, self.first_sample + start, time, times
        )


@dataclass(slots=True)
class Reading:
    """One cell's voltage and current over one block."""

    raw: Samples
    #: The same, averaged down for slow steps.
    dc: Samples
    voltage: NDArray[np.float64]
    current: NDArray[np.float64]
    #: Extremes of the raw samples. They are NaN where any sample is.
    lowest_voltage: float
    highest_voltage: float
    peak_current: float
    duration: float


class Splitter:
    """Keeps one input's sample clock, and reduces all rows of each block in one pass."""

    def __init__(self, input_format: InputFormat, dc_rate: float) -> None:
        self.format = input_format
        #: Raw samples in one averaged sample. Every read is a multiple of it.
        self.factor = max(1, round(input_format.rate / dc_rate))
        self._scale = np.array([[channel.scale] for channel in input_format.channels])
        self._offset = np.array([[channel.offset] for channel in input_format.channels])
        self._named: dict[tuple[tuple[int, ...], bool], tuple[Channel, ...]] = {}
        self._count = 0
        self._origin = 0.0
        #: UTC of the first sample. The caller sets it once, so a step of the wall clock moves nothing.
        self.anchor: float | None = None
        #: Seconds of sample clock from the first sample to the end of the latest block.
        self.elapsed = 0.0

    def take(self, block: Block, now: float) -> None:
        """Make a block that has just arrived the current one."""
        data, rate = block.data, self.format.rate
        self._block, self._first = block, self._count
        if block.times is None:
            self._start, end = self._first / rate, (self._first + data.shape[1]) / rate
        else:
            if not self._first:
                self._origin = float(block.times[0])
            self._start, end = float(block.times[0]) - self._origin, float(block.times[-1]) - self._origin
        if self.anchor is None:
            self.anchor = now - end if self.format.real_time else now
        self.duration, self.elapsed = end - self.elapsed, end
        self._count += data.shape[1]

        self._averaged = block.times is None and self.factor > 1
        with np.errstate(invalid="ignore", over="ignore"):
            if self._averaged:
                wide = np.int32 if data.dtype == np.int16 and self.factor < 1 << 16 else np.float64
                groups = data.reshape(len(data), -1, self.factor)
                self._slow = groups.sum(axis=2, dtype=wide) * (self._scale / self.factor) + self._offset
            else:
                self._slow = data * self._scale + self._offset
            extremes = np.stack((data.min(axis=1), data.max(axis=1)), axis=1) * self._scale + self._offset
        self._extremes = extremes.tolist()

    @property
    def time(self) -> float:
        """UTC at the end of the current block."""
        return (self.anchor or 0.0) + self.elapsed

    def samples(self, rows: Sequence[int], averaged: bool = False) -> Samples:
        """Cut a cell's voltage row, and its current row where given, out of the current block."""
        source = self._slow if averaged else self._block.data
        adjacent = rows[-1] - rows[0] == len(rows) - 1
        data = source[rows[0] : rows[-1] + 1] if adjacent else source[list(rows)]
        channels, time = self._channels(tuple(rows), averaged), (self.anchor or 0.0) + self._start
        if averaged:
            rate = self.format.rate / self.factor
            return Samples(data.astype(np.float32), channels, rate, self._first // self.factor, time)
        times = self._block.times
        return Samples(data, channels, self.format.rate if times is None else 0.0, self._first, time, times)

    def reading(self, rows: tuple[int, int]) -> Reading:
        raw = self.samples(rows)
        volts, amperes = self._extremes[rows[0]], self._extremes[rows[1]]
        return Reading(
            raw,
            self.samples(rows, averaged=True) if self._averaged else raw,
            self._slow[rows[0]],
            self._slow[rows[1]],
            min(volts),
            max(volts),
            max(map(abs, amperes)),
            self.duration,
        )

    def _channels(self, rows: tuple[int, ...], averaged: bool) -> tuple[Channel, ...]:
        if (rows, averaged) not in self._named:
            scaling: dict[str, Any] = {"scale": 1.0, "offset": 0.0} if averaged else {}
            self._named[rows, averaged] = tuple(
                replace(self.format.channels[row], name=name, unit=unit, **scaling)
                for row, name, unit in zip(rows, ("voltage", "current"), "VA", strict=False)
            )
        return self._named[rows, averaged]
