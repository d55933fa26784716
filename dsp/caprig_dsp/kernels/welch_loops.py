"""The compiled loops on either side of Welch's Fourier transforms."""

import numpy as np

from caprig_dsp.kernels.compiler import INTEGER, kernel, reads, writes
from caprig_dsp.kernels.inputs import Floats

TERMS = 8  # of the trend polynomial, at the most


@kernel(
    (
        reads("float64"),
        INTEGER,
        reads("float64", 2),
        reads("float64"),
        writes("float64"),
        writes("float64", 2),
    )
)
def taper(samples: Floats, hop: int, solver: Floats, window: Floats, trend: Floats, tapered: Floats) -> None:
    """Fill each row of `tapered` with a segment, less its trend, times the window.

    `solver` turns the sums of x t^k, for t from -1 to 1, into the trend's coefficients.
    """
    length = len(window)
    step = 2 / length
    for row in range(len(tapered)):
        segment = samples[row * hop :]
        # Taking a level off first keeps the sums small. Without detrending it has to stay.
        level = segment[length // 2] if solver[0, 0] else 0.0
        m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = 0.0
        for i in range(length):
            t = np.int32(i) * step + (step / 2 - 1)
            t2 = t * t
            t3 = t2 * t
            x = segment[i] - level
            x4 = x * t2 * t2
            m0, m1, m2, m3 = m0 + x, m1 + x * t, m2 + x * t2, m3 + x * t3
            m4, m5, m6, m7 = m4 + x4, m5 + x4 * t, m6 + x4 * t2, m7 + x4 * t3
        moments = (m0, m1, m2, m3, m4, m5, m6, m7)
        for k in range(TERMS):
            trend[k] = 0.0
            for j in range(TERMS):
                trend[k] += solver[k, j] * moments[j]
        c0, c1, c2, c3, c4, c5, c6, c7 = trend
        for i in range(length):
            t = np.int32(i) * step + (step / 2 - 1)
            fitted = c0 + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * (c5 + t * (c6 + t * c7))))))
            tapered[row, i] = (segment[i] - level - fitted) * window[i]


@kernel((reads("float64", 2), writes("float64")))
def add_power(transforms: Floats, power: Floats) -> None:
    """Add the squared modulus of each row, given as real and imaginary parts in turn."""
    for row in range(len(transforms)):
        for i in range(len(power)):
            real, imag = transforms[row, 2 * i], transforms[row, 2 * i + 1]
            power[i] += real * real + imag * imag
