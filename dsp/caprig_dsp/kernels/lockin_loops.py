"""The lock-in's compiled loops: fold stretches of samples, project them, and add up the tones.

Stretches lie on a grid that starts at the stream's first sample. One that a block covers in part is padded
with zeros, and the next block adds the rest: the sums are linear, so no sample has to be kept.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from caprig_dsp.kernels.compiler import INTEGER, inner, kernel, prefetch, reads, writes
from caprig_dsp.kernels.inputs import Floats

# Stretches and vectors projected at once. Their eight independent sums keep the multipliers busy.
ROWS, GROUP = 4, 2


@inner
def _fold(samples: NDArray[Any], centre: int, low: int, high: int, folded: Floats, row: int) -> None:
    """Split the stretch about `centre` into even and odd parts. Samples outside low:high count as zero."""
    half = folded.shape[2]
    # Reading outwards from each centre defeats the processor's own look-ahead.
    for ahead in range(centre + 3 * half, centre + 5 * half, 64 // samples.itemsize):
        prefetch(samples, ahead)
    if low <= centre - half and centre + half <= high:
        for i in range(half):  # Unsigned indices spare the test for a negative one, which stops vectorising.
            late, early = samples[np.uint64(centre + i)], samples[np.uint64(centre - 1 - i)]
            folded[0, row, i] = late + early
            folded[1, row, i] = late - early
    else:
        for i in range(half):
            after = samples[centre + i] if low <= centre + i < high else 0.0
            before = samples[centre - 1 - i] if low <= centre - 1 - i < high else 0.0
            folded[0, row, i] = after + before
            folded[1, row, i] = after - before


@inner
def _project(folded: Floats, vectors: Floats, weights: Floats) -> None:
    """Take the product of each folded stretch with each vector of its parity."""
    for p in range(2):
        for group in range(vectors.shape[1] // GROUP):
            k = GROUP * group
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = 0.0
            for i in range(vectors.shape[2]):
                v0, v1 = vectors[p, k, i], vectors[p, k + 1, i]
                a, b, c, d = folded[p, 0, i], folded[p, 1, i], folded[p, 2, i], folded[p, 3, i]
                a0, b0, c0, d0 = a0 + a * v0, b0 + b * v0, c0 + c * v0, d0 + d * v0
                a1, b1, c1, d1 = a1 + a * v1, b1 + b * v1, c1 + c * v1, d1 + d * v1
            for j, a, b, c, d in ((k, a0, b0, c0, d0), (k + 1, a1, b1, c1, d1)):
                weights[p, 0, j], weights[p, 1, j], weights[p, 2, j], weights[p, 3, j] = a, b, c, d


@inner
def _advance(turn: Floats, sums: Floats) -> None:
    """Move t = 0 on by one stretch, as in Horner's rule."""
    for tone in range(turn.shape[1]):
        real, imag = sums[0, tone], sums[1, tone]
        sums[0, tone] = real * turn[0, tone] - imag * turn[1, tone]
        sums[1, tone] = real * turn[1, tone] + imag * turn[0, tone]


@inner
def _add_tones(weights: Floats, row: int, tones: Floats, sums: Floats) -> None:
    for p in range(2):
        for group in range(tones.shape[1] // GROUP):
            k = GROUP * group
            w0, w1 = weights[p, row, k], weights[p, row, k + 1]
            for tone in range(tones.shape[2]):
                sums[p, tone] += w0 * tones[p, k, tone] + w1 * tones[p, k + 1, tone]


@kernel(
    (
        *(reads("int16"), reads("float64"), INTEGER, INTEGER, INTEGER),
        *(reads("float64", 3), reads("float64", 3), reads("float64", 2)),
        *(writes("float64", 3), writes("float64", 3), writes("float64", 3), writes("float64")),
    )
)
def demodulate(
    counts: NDArray[np.int16],
    reals: Floats,
    stride: int,
    count: int,
    first: int,
    vectors: Floats,
    tones: Floats,
    turn: Floats,
    folded: Floats,
    weights: Floats,
    sums: Floats,
    totals: Floats,
) -> None:
    """Add `count` samples of each channel, the stream's from `first` on, to `sums` and `totals`.

    Channels begin `stride` apart in `counts` or, if that is empty, in `reals`: one entry point for both halves
    the time to compile. sums[channel, real or imaginary, tone] has t = 0 at the centre of the latest stretch.
    """
    half, constant = vectors.shape[2], 1 / vectors[0, 0, 0]
    begin, end = first // (2 * half), (first + count - 1) // (2 * half) + 1
    for channel in range(len(sums)):
        low = channel * stride
        for stretch in range(begin, end, ROWS):
            rows = ROWS if stretch + ROWS <= end else end - stretch
            for row in range(rows):
                centre = low - first + (2 * (stretch + row) + 1) * half
                if len(counts):
                    _fold(counts, centre, low, low + count, folded, row)
                else:
                    _fold(reals, centre, low, low + count, folded, row)
            _project(folded, vectors, weights)
            for row in range(rows):
                if (stretch + row) * 2 * half >= first:
                    _advance(turn, sums[channel])
                _add_tones(weights, row, tones, sums[channel])
                totals[channel] += weights[0, row, 0] * constant
