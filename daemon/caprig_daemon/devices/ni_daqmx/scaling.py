"""Decides whether a converter's codes can be stored as they are, with one scale and one offset."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

# Calibration leaves the end codes a little short of the nominal range, or a few per cent beyond it.
_REACH = 0.98


def straight_line(
    coefficients: Sequence[float], limit: float, resolution: float, bits: int
) -> tuple[float, float] | None:
    """Return the scale and offset that match a board's polynomial to half a step over ±`limit` volts.

    Return None where no line does, or where that range does not fit signed integers of `bits` bits.
    """
    if len(coefficients) < 2 or not coefficients[1]:
        return None
    ends = (np.array([-limit, limit]) - coefficients[0]) / coefficients[1]
    if _REACH * np.abs(ends).max() > 2.0 ** (bits - 1):
        return None
    if not any(coefficients[2:]):
        return coefficients[1], coefficients[0]
    codes = np.linspace(ends[0], ends[1], 257)
    volts = polynomial.polyval(codes, coefficients)
    offset, scale = polynomial.polyfit(codes, volts, 1)
    half_step = limit / 2.0**resolution
    return (
        (float(scale), float(offset)) if np.abs(volts - offset - scale * codes).max() <= half_step else None
    )
