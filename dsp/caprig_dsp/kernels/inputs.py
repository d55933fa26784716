"""Check what callers give to the kernels. Compiled loops check nothing, not even an index."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from caprig_bus.errors import CaprigError

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


def positive(name: str, value: object) -> float:
    """Return a finite number above zero."""
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise CaprigError(f"{name} is {value!r}: give a finite number above zero.")
    return float(value)


def whole(name: str, value: object, least: int, most: float = math.inf) -> int:
    """Return a whole number within limits."""
    if not (isinstance(value, Real) and float(value).is_integer() and least <= float(value) <= most):
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise CaprigError(f"{name} is {value!r}: give a whole number {limits}.")
    return int(float(value))


def numbers(name: str, values: ArrayLike, kinds: str = "iuf") -> NDArray[Any]:
    """Return an aligned array of one of numpy's kinds of number, copied only if need be."""
    if type(values) is not np.ndarray and np.ma.is_masked(values):
        raise CaprigError(f"{name} has masked values: fill or remove them.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise CaprigError(f"{name} has rows of unequal length: give a rectangular array.") from None
    if array.dtype.kind not in kinds:
        raise CaprigError(f"{name} has type {array.dtype}: give {'' if 'c' in kinds else 'real '}numbers.")
    return array if array.flags.aligned else array.copy()


def require_finite(name: str, array: NDArray[Any]) -> None:
    """Refuse NaN and infinity, one of which would spoil every later answer."""
    if array.dtype.kind in "fc" and not np.isfinite(array).all():
        raise CaprigError(f"{name} holds NaN or infinity: give finite values only.")
