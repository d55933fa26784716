"""The lock-in's compiled loops: fold stretches of samples, project them, and add up the tones.

Stretches lie on a grid that starts at the stream's first sample. One that a block covers in part is padded
with zeros, and the next block adds the rest: the sums are linear, so no sample has to be kept.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from caprig_dsp.kernels.compiler import INTEGER, inner, kernel, reads, writes
from caprig_dsp.kernels.inputs import Complexes, Floats
from caprig_dsp.kernels.lockin_basis import GROUP

ROWS = 4  # stretches projected at once: 4 x 3 sums and their operands fill AVX2's 16 registers


@inner
def _fold(samples: NDArray[Any], start: int, folded: Floats, row: int) -> None:
    """Split the stretch that begins at `start` into its even and odd parts."""
    half = folded.shape[2]
    centre = start + half
    if start >= 0 and centre + half <= len(samples):
        for i in range(half):  # Unsigned indices spare the test for a negative one, which stops vectorising.
            late, early = samples[np.uint64(centre + i)], samples[np.uint64(centre - 1 - i)]
            folded[0, row, i] = late + early
            folded[1, row, i] = late - early
    else:
        for i in range(half):
            after = samples[centre + i] if 0 <= centre + i < len(samples) else 0.0
            before = samples[centre - 1 - i] if 0 <= centre - 1 - i < len(samples) else 0.0
            folded[0, row, i] = after + before
            folded[1, row, i] = after - before


@inner
def _project(folded: Floats, vectors: Floats, weights: Floats) -> None:
    """Take the product of each folded stretch with each vector of its parity."""
    for p in range(2):
        for group in range(vectors.shape[1] // GROUP):
            k = GROUP * group
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = 0.0
            for i in range(vectors.shape[2]):
                v0, v1, v2 = vectors[p, k, i], vectors[p, k + 1, i], vectors[p, k + 2, i]
                a, b, c, d = folded[p, 0, i], folded[p, 1, i], folded[p, 2, i], folded[p, 3, i]
                a0, a1, a2 = a0 + a * v0, a1 + a * v1, a2 + a * v2
                b0, b1, b2 = b0 + b * v0, b1 + b * v1, b2 + b * v2
                c0, c1, c2 = c0 + c * v0, c1 + c * v1, c2 + c * v2
                d0, d1, d2 = d0 + d * v0, d1 + d * v1, d2 + d * v2
            weights[p, 0, k], weights[p, 0, k + 1], weights[p, 0, k + 2] = a0, a1, a2
            weights[p, 1, k], weights[p, 1, k + 1], weights[p, 1, k + 2] = b0, b1, b2
            weights[p, 2, k], weights[p, 2, k + 1], weights[p, 2, k + 2] = c0, c1, c2
            weights[p, 3, k], weights[p, 3, k + 1], weights[p, 3, k + 2] = d0, d1, d2


@inner
def _add_tones(weights: Floats, row: int, tones: Floats, turn: Floats, running: Floats) -> None:
    """Refer the running sums to this stretch's centre (Horner's rule), and add the stretch."""
    for tone in range(tones.shape[2]):
        real, imag = running[0, tone], running[1, tone]
        running[0, tone] = real * turn[0, tone] - imag * turn[1, tone]
        running[1, tone] = real * turn[1, tone] + imag * turn[0, tone]
    for p in range(2):
        for group in range(tones.shape[1] // GROUP):
            k = GROUP * group
            w0, w1, w2 = weights[p, row, k], weights[p, row, k + 1], weights[p, row, k + 2]
            for tone in range(tones.shape[2]):
                running[p, tone] += (
                    w0 * tones[p, k, tone] + w1 * tones[p, k + 1, tone] + w2 * tones[p, k + 2, tone]
                )


@inner
def _add_moments(
    weights: Floats, row: int, powers: Floats, centre: float, moments: Floats, channel: int
) -> None:
    """Add the stretch's sums of x t^k, moved from its centre to the stream's start by the binomial theorem."""
    for j in range(moments.shape[1]):
        term = 0.0
        for k in range(powers.shape[1]):
            term += weights[j % 2, row, k] * powers[j, k]
        for power in range(j, moments.shape[1]):
            moments[channel, power] += term
            term *= centre * (power + 1) / (power + 1 - j)


_TABLES = (
    reads("float64", 3),
    reads("float64", 3),
    reads("float64", 2),
    reads("float64", 2),
    reads("uint64"),
)
_STATE = (writes("complex128", 2), writes("float64", 2))


@kernel(*((reads(dtype, 2, "A"), INTEGER, *_TABLES, *_STATE) for dtype in ("int16", "float64")))
def demodulate(
    block: NDArray[Any],
    first: int,
    vectors: Floats,
    tones: Floats,
    powers: Floats,
    turn: Floats,
    steps: NDArray[np.uint64],
    sums: Complexes,
    moments: Floats,
) -> None:
    """Add a block that begins at sample `first` to `sums`, whose t = 0 is the first stretch's centre."""
    length = 2 * vectors.shape[2]
    begin, end = first // length, (first + block.shape[1] - 1) // length + 1
    folded = np.zeros((2, ROWS, vectors.shape[2]))
    weights = np.zeros((2, ROWS, vectors.shape[1]))
    phases = np.zeros((2, 2, len(steps)))
    running, last = phases[0], phases[1]
    for tone in range(len(steps)):
        angle = np.int64(steps[tone] * np.uint64(end - 1)) * (2 * math.pi / 2.0**64)
        last[0, tone], last[1, tone] = math.cos(angle), -math.sin(angle)
    for channel in range(block.shape[0]):
        samples = np.ascontiguousarray(block[channel])
        for stretch in range(begin, end, ROWS):
            rows = min(ROWS, end - stretch)
            for row in range(rows):
                _fold(samples, (stretch + row) * length - first, folded, row)
            _project(folded, vectors, weights)
            for row in range(rows):
                _add_tones(weights, row, tones, turn, running)
                _add_moments(weights, row, powers, stretch + row + 0.5, moments, channel)
        for tone in range(len(steps)):
            sums[channel, tone] += complex(running[0, tone], running[1, tone]) * complex(
                last[0, tone], last[1, tone]
            )
            running[0, tone] = running[1, tone] = 0.0
