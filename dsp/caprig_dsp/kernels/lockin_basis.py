"""Find the few vectors that span a lock-in's references over one short stretch of samples.

About a stretch's centre every cosine is even and every sine odd, so each kind needs only half a stretch.
Tones far below the sample rate are nearly alike there, and a handful of vectors spans any number of them.
High tones take one vector each, which is the direct method.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from caprig_dsp.kernels.inputs import Floats

TOLERANCE = 1e-9  # the most by which any sample of a unit reference may be off
GROUP = 3  # vectors that the compiled loop takes at once
_LENGTHS = (64, 128, 192, 256, 384, 512, 768, 1024)


@dataclass(frozen=True)
class Basis:
    """The tables for one set of tones. A first index of 0 means even, or real; 1 means odd, or imaginary."""

    vectors: Floats  # [2, vector, sample of the stretch's second half]
    tones: Floats  # [2, vector, tone]: exp(-jwt) in terms of the vectors, with t = 0 at the centre
    powers: Floats  # [power, vector]: t^power in terms of the vectors of its parity, t in stretches
    turn: Floats  # [2, tone]: exp(jw length)
    half_steps: NDArray[np.uint64]  # [tone]: the phase of half a sample, in units of 2^-64 cycles
    steps: NDArray[np.uint64]  # [tone]: the phase of a stretch, likewise

    @property
    def length(self) -> int:
        return 2 * int(self.vectors.shape[2])


@lru_cache(maxsize=64)
def basis_for(sample_rate: float, frequencies: tuple[float, ...], powers: int) -> Basis:
    """Build the cheapest tables that hold the tones, and exactly hold t^0 to t^(powers - 1)."""
    cycles = np.array(frequencies) / sample_rate
    vectors = min((_span(cycles, length, powers) for length in _LENGTHS), key=lambda v: _cost(v, len(cycles)))
    length = 2 * vectors.shape[2]
    references, monomials = _references(cycles, length, powers)
    # Phases are whole numbers that wrap with the cycle, so they stay exact however long the stream is.
    exact = [Fraction(frequency) / Fraction(sample_rate) * 2**64 for frequency in frequencies]
    steps = np.array([round(step * length) % 2**64 for step in exact], np.uint64)
    angle = steps * (2 * np.pi / 2**64)
    return Basis(
        vectors=vectors,
        tones=vectors @ references.transpose(0, 2, 1),
        powers=np.array([vectors[k % 2] @ monomials[k] for k in range(powers)]),
        turn=np.array([np.cos(angle), np.sin(angle)]),
        half_steps=np.array([round(step / 2) for step in exact], np.uint64),
        steps=steps,
    )


def _references(cycles: Floats, length: int, powers: int) -> tuple[Floats, Floats]:
    time = np.arange(length // 2) + 0.5
    angle = 2 * np.pi * np.outer(cycles, time)
    return np.array([np.cos(angle), -np.sin(angle)]), (time / length) ** np.arange(powers)[:, None]


def _span(cycles: Floats, length: int, powers: int) -> Floats:
    """Return orthonormal vectors, padded with zeros to whole groups, by Gram-Schmidt with pivoting."""
    references, monomials = _references(cycles, length, powers)
    found = [_orthonormal(monomials[parity::2], references[parity]) for parity in (0, 1)]
    vectors = np.zeros((2, GROUP * math.ceil(max(map(len, found)) / GROUP), length // 2))
    for parity, rows in enumerate(found):
        vectors[parity, : len(rows)] = rows
    return vectors


def _orthonormal(exact: Floats, references: Floats) -> Floats:
    rows = np.linalg.qr(exact.T)[0].T
    rest = references - references @ rows.T @ rows
    while (errors := np.abs(rest).max(axis=1)).max() > TOLERANCE:
        row = rest[errors.argmax()]
        row = row - rows @ row @ rows  # Again, since rounding is large beside so small a remainder.
        row /= np.linalg.norm(row)
        rows = np.vstack([rows, row])
        rest -= np.outer(rest @ row, row)
    return rows


def _cost(vectors: Floats, tones: int) -> float:
    """Estimate the work per sample, in multiplications: the projection, then the overheads of a stretch."""
    _, count, half = vectors.shape
    return float(count + (count * (80 + 4 * tones) + 8 * tones + 300) / (2 * half))
