"""Sum the power spectra of real segments whose length is a power of two, in less time than their FFTs take.

Two segments go through one complex transform, as its real and imaginary parts, and are never told apart:
|A[k]|^2 + |B[k]|^2 = (|Z[k]|^2 + |Z[-k]|^2) / 2. The sum also stays in the transform's digit-reversed order
until it is read. What is left is decimation in frequency, in loops that all take vector instructions.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from caprig_dsp.kernels.compiler import aligned_zeros, inner, kernel, reads, writes
from caprig_dsp.kernels.inputs import Floats

_LEAF = 256  # the length at which blocks leave the segment for scratch
_QUARTER, _LEAF_PASSES = _LEAF // 4, 4
_POWERS_OF_FOUR = 0x5555_5555_5555_5555


def suits(length: int) -> bool:
    """Tell whether segments of this length can be paired."""
    return length >= _LEAF and length.bit_count() == 1


class PairedPower:
    """The summed squared transforms of pairs of segments."""

    def __init__(self, length: int) -> None:
        self._twiddles = _twiddles(length)
        self._scratch = aligned_zeros(2, 2 * _LEAF)
        self._power = aligned_zeros(length)

    def add(self, segments: Floats) -> None:
        """Add an even number of rows, and overwrite them. Columns beyond the length are padding."""
        _add_pairs(segments, *self._twiddles, self._scratch, self._power)

    def power(self) -> Floats:
        """Return the sum, from zero frequency to Nyquist."""
        rising, falling = _places(len(self._power))
        power: Floats = (self._power.take(rising) + self._power.take(falling)) / 2
        return power


@lru_cache(maxsize=4)
def _places(length: int) -> NDArray[np.intp]:
    """Return where bins k and -k are in the digit-reversed order, for k from zero to Nyquist."""
    fours, two = divmod(length.bit_length() - 1, 2)
    places, bins = np.arange(length).reshape([2] * two + [4] * fours).T.ravel(), np.arange(length // 2 + 1)
    return np.stack([places[bins], places[-bins]])


@lru_cache(maxsize=4)
def _twiddles(length: int) -> tuple[Floats, Floats]:
    """Return [cos or sin, factor] for the passes in place, one after another, and for a leaf's passes."""
    cycles, size = [np.empty(0)], length
    while size > _LEAF:
        radix = 4 if size.bit_length() % 2 else 2
        cycles.append(np.arange(size // radix) / size)
        size //= radix
    leaf = [np.arange(_QUARTER) // 4**k * 4**k / _LEAF for k in range(_LEAF_PASSES)]

    def table(parts: list[Floats]) -> Floats:
        angle = -2 * np.pi * np.concatenate(parts)
        factors = aligned_zeros(2, len(angle))
        factors[:] = np.cos(angle), np.sin(angle)
        return factors

    return table(cycles), table(leaf)


@inner
def _butterfly(a: complex, b: complex, c: complex, d: complex, w: complex) -> tuple[complex, ...]:
    plus, minus, others, turned = a + c, a - c, b + d, complex(b.imag - d.imag, d.real - b.real)
    return plus + others, (minus + turned) * w, (plus - others) * (w * w), (minus - turned) * (w * w * w)


@inner
def _halve(real: Floats, imag: Floats, half: int, cos: Floats, sin: Floats) -> None:
    for i in range(half):
        j = np.uint64(i + half)
        a, b = complex(real[i], imag[i]), complex(real[j], imag[j])
        a, b = a + b, (a - b) * complex(cos[i], sin[i])
        real[i], imag[i], real[j], imag[j] = a.real, a.imag, b.real, b.imag


@inner
def _quarter(real: Floats, imag: Floats, quarter: int, cos: Floats, sin: Floats) -> None:
    for i in range(quarter):
        j, k, m = np.uint64(i + quarter), np.uint64(i + 2 * quarter), np.uint64(i + 3 * quarter)
        a, b = complex(real[i], imag[i]), complex(real[j], imag[j])
        c, d = complex(real[k], imag[k]), complex(real[m], imag[m])
        a, b, c, d = _butterfly(a, b, c, d, complex(cos[i], sin[i]))
        real[i], real[j], real[k], real[m] = a.real, b.real, c.real, d.real
        imag[i], imag[j], imag[k], imag[m] = a.imag, b.imag, c.imag, d.imag


@inner
def _shuffle(real: Floats, imag: Floats, cos: Floats, sin: Floats, out: Floats) -> None:
    """Make one pass in Pease's constant geometry, where the loop stays long as the blocks grow short."""
    for i in range(_QUARTER):
        j, k, m = i + _QUARTER, i + 2 * _QUARTER, i + 3 * _QUARTER
        a, b = complex(real[i], imag[i]), complex(real[j], imag[j])
        c, d = complex(real[k], imag[k]), complex(real[m], imag[m])
        a, b, c, d = _butterfly(a, b, c, d, complex(cos[i], sin[i]))
        j, k = 4 * i, 4 * i + _LEAF
        out[j], out[j + 1], out[j + 2], out[j + 3] = a.real, b.real, c.real, d.real
        out[k], out[k + 1], out[k + 2], out[k + 3] = a.imag, b.imag, c.imag, d.imag


@kernel(
    (writes("float64", 2), reads("float64", 2), reads("float64", 2), writes("float64", 2), writes("float64"))
)
def _add_pairs(segments: Floats, twiddles: Floats, leaf: Floats, scratch: Floats, power: Floats) -> None:
    for pair in range(len(segments) // 2):
        for start in range(0, len(power), _LEAF):
            real, imag = segments[2 * pair, start:], segments[2 * pair + 1, start:]
            size, used = len(power), 0
            while size > _LEAF:  # Depth first: split each block that starts here, so the rest stays in cache.
                part = size // 4 if size & _POWERS_OF_FOUR else size // 2
                if start & (size - 1) == 0:
                    if 4 * part == size:
                        _quarter(real, imag, part, twiddles[0, used:], twiddles[1, used:])
                    else:
                        _halve(real, imag, part, twiddles[0, used:], twiddles[1, used:])
                size, used = part, used + part
            for k in range(_LEAF_PASSES):
                _shuffle(real, imag, leaf[0, k * _QUARTER :], leaf[1, k * _QUARTER :], scratch[k % 2])
                real, imag = scratch[k % 2, :_LEAF], scratch[k % 2, _LEAF:]
            for i in range(_LEAF):
                power[np.uint64(start + i)] += real[i] * real[i] + imag[i] * imag[i]
