"""Quantiles by sorting. For finite arrays of the methods' sizes that is several times faster than numpy's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def medians(values: NDArray[np.float64], axis: int) -> NDArray[np.float64]:
    """Return the medians along an axis."""
    ordered, size = np.sort(np.moveaxis(values, axis, -1).copy()), values.shape[axis]
    return (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2


def quantile(values: NDArray[Any], share: float) -> float:
    """Return a quantile of all values, interpolated linearly."""
    ordered = np.sort(values, axis=None)
    below, between = divmod(share * (len(ordered) - 1), 1)
    low, high = ordered[int(below)], ordered[int(below) + (between > 0)]
    return float(low + between * (high - low))
