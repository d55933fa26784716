"""Streaming statistics of each pixel of a camera."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from caprig_bus.errors import CaprigError
from caprig_dsp.kernels.compiler import kernel, reads, writes
from caprig_dsp.kernels.inputs import Floats, numbers, whole

_DTYPES = tuple(np.dtype(name) for name in ("uint16", "float32", "float64"))


@kernel(
    *((reads(t.name), reads(t.name), writes(t.name), writes("float64"), writes("float64")) for t in _DTYPES)
)
def _add(
    frame: NDArray[Any], origin: NDArray[Any], maximum: NDArray[Any], sums: Floats, squares: Floats
) -> None:
    for i in range(len(frame)):
        value, highest = frame[i], maximum[i]
        change = np.float64(value) - np.float64(origin[i])
        sums[i] += change
        squares[i] += change * change
        maximum[i] = value if (value > highest) | (value != value) else highest


class PixelStats:
    """Keep each pixel's mean, variance, maximum and total. As in numpy, a NaN spoils its own pixel alone.

    The sums are of differences from the first frame, so a large mean costs the variance no digits. The first
    frame and the maximum keep the camera's narrow type, since memory traffic sets the speed.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self._shape = tuple(
            whole("A side of shape", side, 1) for side in numbers("shape", shape).ravel().tolist()
        )
        self._sums = np.zeros(self._shape).ravel()
        self._squares = np.zeros_like(self._sums)
        self._origin: NDArray[Any] = np.zeros(0)
        self._maximum: NDArray[Any] = np.zeros(0)
        self._count = 0

    def feed(self, frame: ArrayLike) -> None:
        """Take one frame, or a stack of any number as frames[frame, row, column]."""
        frames = numbers("The frame", frame)
        if frames.shape == self._shape:
            self._add(frames)
        elif frames.shape[1:] == self._shape:
            for one in frames:
                self._add(one)
        else:
            raise CaprigError(f"The frame has shape {frames.shape}: give frames of shape {self._shape}.")

    @property
    def count(self) -> int:
        """The number of frames fed."""
        return self._count

    @property
    def mean(self) -> Floats:
        self._require(1, "mean")
        return self._image(self._origin + self._sums / self._count)

    @property
    def variance(self) -> Floats:
        """The sample variance, with n - 1 in the denominator."""
        self._require(2, "variance")
        with np.errstate(invalid="ignore"):
            scatter = self._squares - self._sums * (self._sums / self._count)
        return self._image(np.maximum(scatter, 0) / (self._count - 1))

    @property
    def maximum(self) -> Floats:
        self._require(1, "maximum")
        return self._image(self._maximum.astype(np.float64))

    @property
    def total(self) -> Floats:
        """The sum over all frames."""
        self._require(1, "total")
        return self._image(self._origin.astype(np.float64) * self._count + self._sums)

    def _add(self, frame: NDArray[Any]) -> None:
        if not self._count:
            self._maximum = frame.astype(frame.dtype if frame.dtype in _DTYPES else np.float64).ravel()
            self._origin = np.nan_to_num(self._maximum, posinf=0, neginf=0)
        elif frame.dtype != self._origin.dtype != np.float64:
            self._origin, self._maximum = self._origin.astype(np.float64), self._maximum.astype(np.float64)
        pixels = np.ascontiguousarray(frame, self._origin.dtype).ravel()
        _add(pixels, self._origin, self._maximum, self._sums, self._squares)
        self._count += 1

    def _image(self, pixels: Floats) -> Floats:
        return pixels.reshape(self._shape)

    def _require(self, frames: int, name: str) -> None:
        if self._count < frames:
            raise CaprigError(
                f"The {name} needs {frames} or more frames and has {self._count}: feed more first."
            )


def warm_up() -> None:
    """Compile now all that any later frame needs."""
    PixelStats((1, 1)).feed([[0.0]])
