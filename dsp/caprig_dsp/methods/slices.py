"""A bounded history of a stream of arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class Slices:
    """Sum a stream in at most `limit` consecutive slices, whose length doubles whenever they run out.

    Within a slice the items are dealt in turn to `ways` sums, whose noise is therefore independent.
    """

    def __init__(self, limit: int, ways: int = 1) -> None:
        self._limit, self._ways = limit, ways
        self._sums: list[NDArray[Any]] = []
        #: Items in a full slice, and in all.
        self.length = ways
        self.total = 0

    def add(self, items: NDArray[Any]) -> None:
        """Take `items[item, ...]`."""
        while len(items):
            if self.total == self._limit * self.length:
                self._sums = [a + b for a, b in zip(self._sums[::2], self._sums[1::2], strict=True)]
                self.length *= 2
            filled = self.total % self.length
            if not filled:
                self._sums.append(np.zeros((self._ways, *items.shape[1:]), items.dtype))
            piece, items = items[: self.length - filled], items[self.length - filled :]
            for first in range(min(self._ways, len(piece))):
                self._sums[-1][(filled + first) % self._ways] += piece[first :: self._ways].sum(axis=0)
            self.total += len(piece)

    def read(self) -> tuple[NDArray[Any], NDArray[np.int64]]:
        """Return `sums[slice, way, ...]` and `counts[slice, way]`. A short last slice joins the one before."""
        sums = np.array(self._sums)
        lengths = np.minimum(self.total - self.length * np.arange(len(sums)), self.length)
        if len(sums) > 1 and lengths[-1] < max(self.length / 2, self._ways):
            sums[-2] += sums[-1]
            lengths[-2] += lengths[-1]
            sums, lengths = sums[:-1], lengths[:-1]
        return sums, (lengths[:, None] + self._ways - 1 - np.arange(self._ways)) // self._ways
