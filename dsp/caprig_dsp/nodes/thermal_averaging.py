"""Averages a fast camera's whole images, so that the work for each cell is done less often."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from caprig_bus.messages import Frame

#: The most images in one mean, which bounds the memory if the clock stands.
_MOST = 64


class ImageAverager:
    """Merge the images of one stream that follow each other within `period` seconds.

    A shutter frame is never merged. Nor is a frame in which any cell changes its stage: it passes at once, and
    so a replay that starts with a measurement forms the same groups again.
    """

    def __init__(self, period: float) -> None:
        self._period = 0.99 * period
        self._held: list[Frame] = []
        self._sum = np.zeros(0, np.float32)
        self._state: object = None

    def feed(self, frame: Frame) -> Iterator[Frame]:
        state = [(step.record, step.stage) for step in frame.steps], frame.data.shape, frame.channels
        alone = state != self._state or frame.data.ndim != 3 or not frame.steps or frame.notes.get("shutter")
        self._state = state
        late = self._held and abs(frame.time - self._held[0].time) >= self._period
        if alone or late or len(self._held) == _MOST:
            yield from self.flush()
        if alone:
            yield frame
            return
        # Each image is added as it arrives, while it is still in the processor's cache.
        if self._held:
            with np.errstate(all="ignore"):
                self._sum += frame.data
        else:
            self._sum = frame.data.astype(np.float32)
        self._held.append(frame)

    def flush(self) -> Iterator[Frame]:
        held, self._held = self._held, []
        if len(held) < 2:
            yield from held
            return
        self._sum /= len(held)
        readings = defaultdict(list)
        for frame in held:
            for cell, current in frame.notes.get("current", {}).items():
                if current is not None:
                    readings[cell].append(current)
        rms = {cell: math.hypot(*known) / math.sqrt(len(known)) for cell, known in readings.items()}
        yield replace(held[-1], data=self._sum, notes={"current": rms})
