"""Turns the cell's fractional-order responses into banks of first-order modes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complexfloating[Any, Any]]

#: The 1/f noise levels off below this frequency, in Hz.
_LOWEST_FLICKER = 1e-4


@dataclass(frozen=True)
class Modes:
    """The impedance sum(gain / (s + rate)): resistor-capacitor pairs in series, the slowest first."""

    rates: Floats
    gains: Floats


@cache
def wall_modes(exponent: float) -> Modes:
    """Match 1 / s^exponent. The slowest mode is made a true capacitor, so that the wall loses no charge."""
    modes = _match(lambda s: s**-exponent, np.geomspace(3e-6, 3e5, 24))
    return Modes(np.concatenate([[0.0], modes.rates[1:]]), modes.gains)


@cache
def pore_modes(exponent: float) -> Modes:
    """Match what a pore of unit resistance and unit wall adds to the impedance of its wall."""

    def line(s: Complexes) -> Complexes:
        root = s ** (exponent / 2)
        added: Complexes = (root / np.tanh(root) - 1) / root**2
        return added

    return _match(line, np.geomspace(3e-2, 1e8, 24))


def _match(impedance: Callable[[Complexes], Complexes], points: Floats) -> Modes:
    """Match the value and slope of a resistor-capacitor impedance at real values of s.

    Both Loewner matrices of such an impedance are positive, so every rate and gain is: the bank is passive.
    """
    # A tiny imaginary step gives the derivative.
    probed = impedance(points * (1 + 1e-7j))
    value, slope = probed.real, probed.imag / (1e-7 * points)
    apart = points[:, None] - points + np.eye(len(points))
    storage = (value - value[:, None]) / apart - np.diag(slope)
    weighted = points * value
    loss = (weighted[:, None] - weighted) / apart + np.diag(value + points * slope)
    # Scaling to a unit diagonal keeps the many decades apart; directions that hold only rounding are dropped.
    scale = np.diag(storage) ** -0.5
    sizes, directions = np.linalg.eigh(storage * scale * scale[:, None])
    kept = sizes > 1e-7
    basis = scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
    rates, shapes = np.linalg.eigh(basis.T @ loss @ basis)
    return Modes(np.maximum(rates, 0.0), (value @ basis @ shapes) ** 2)


def flicker_filter(density: float, slope: float, sample_rate: float) -> Floats:
    """Return `[decay or weight, mode]` of one-pole filters that shape unit noise to density / f^slope."""
    order, step = slope / 2, 1.25
    # (1 - 1/z)^-a has the impulse response sin(pi a) / pi x the integral of exp(-pk) (exp(p) - 1)^-a dp.
    poles = np.exp(np.arange(np.log(20), np.log(2 * np.pi * _LOWEST_FLICKER / sample_rate), -step))
    weights = np.sin(np.pi * order) / np.pi * step * poles * np.expm1(poles) ** -order
    weights[-1] /= -np.expm1(-(1 - order) * step)
    decays = np.exp(-poles)
    # That spectrum goes as sin(w / 2), not w / 2. One zero takes out most of the difference.
    zero = 0.06 * slope
    weights = weights * (1 + zero / np.maximum(decays, 0.01))
    decays, weights = np.append(decays, 0.0), np.append(weights, 1 - weights.sum())
    size = np.sqrt(density * sample_rate / 2 * (2 * np.pi / sample_rate) ** slope) / (1 + zero)
    return np.array([decays, weights * size])
