"""Streaming statistics of each pixel of a camera."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from caprig_bus.errors import CaprigError
from caprig_dsp.kernels.compiler import kernel, reads, writes
from caprig_dsp.kernels.inputs import Floats, numbers, whole

_DTYPES = tuple(np.dtype(name) for name in ("uint16", "float32", "float64"))
_MOST_COUNTED = 2**16  # frames of uint16 whose sum fits in 32 bits


@kernel(
    *(
        (reads(t.name), reads(t.name), writes(t.name), writes("float64"), writes("float64"))
        for t in _DTYPES[1:]
    )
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


@kernel((reads("uint16"), writes("uint16"), writes("uint32"), writes("uint64")))
def _add_counts(
    frame: NDArray[Any], maximum: NDArray[Any], sums: NDArray[Any], squares: NDArray[Any]
) -> None:
    for i in range(len(frame)):
        value = frame[i]
        sums[i] += value
        squares[i] += np.uint32(np.uint32(value) * np.uint32(value))
        maximum[i] = max(maximum[i], value)


class PixelStats:
    """Keep each pixel's mean, variance, maximum and total. As in numpy, a NaN spoils its own pixel alone.

    The sums are of differences from the first frame, so a large mean costs the variance no digits. Memory
    traffic sets the speed, so a camera's counts are first summed exactly, in narrow integers.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self._shape = tuple(
            whole("A side of shape", side, 1) for side in numbers("shape", shape).ravel().tolist()
        )
        self._sums = np.zeros(self._shape).ravel()
        self._squares = np.zeros_like(self._sums)
        self._origin: NDArray[Any] = np.zeros(0)
        self._maximum: NDArray[Any] = np.zeros(0)
        self._count = self._counted = 0
        self._count_sums = np.zeros(len(self._sums), np.uint32)
        self._count_squares = np.zeros(len(self._sums), np.uint64)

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
            self._settle()
            self._origin, self._maximum = self._origin.astype(np.float64), self._maximum.astype(np.float64)
        pixels = np.ascontiguousarray(frame, self._origin.dtype).ravel()
        if pixels.dtype == np.uint16:
            _add_counts(pixels, self._maximum, self._count_sums, self._count_squares)
            self._counted += 1
        else:
            _add(pixels, self._origin, self._maximum, self._sums, self._squares)
        self._count += 1
        if self._counted == _MOST_COUNTED:
            self._settle()

    def _settle(self) -> None:
        """Move the integer sums into the sums of differences."""
        if self._counted:
            origin, sums = self._origin.astype(np.int64), self._count_sums.astype(np.int64)
            changes = sums - self._counted * origin
            self._sums += changes
            self._squares += self._count_squares.view(np.int64) - origin * (sums + changes)
            self._count_sums[:] = self._count_squares[:] = self._counted = 0

    def _image(self, pixels: Floats) -> Floats:
        return pixels.reshape(self._shape)

    def _require(self, frames: int, name: str) -> None:
        if self._count < frames:
            raise CaprigError(
                f"The {name} needs {frames} or more frames and has {self._count}: feed more first."
            )
        self._settle()


def warm_up() -> None:
    """Compile now all that any later frame needs."""
    for dtype in (np.uint16, np.float64):
        PixelStats((1, 1)).feed(np.zeros((1, 1), dtype))
