"""The compiled loops on either side of Welch's Fourier transforms."""

import numpy as np

from caprig_dsp.kernels.compiler import INTEGER, inner, kernel, reads, writes
from caprig_dsp.kernels.inputs import Floats

TERMS = 8  # of the trend polynomial, at the most


@inner
def _taper(
    segment: Floats, level: float, solver: Floats, window: Floats, trend: Floats, out: Floats, high: bool
) -> None:
    length = len(window)
    step = 2 / length
    m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = 0.0
    for i in range(length // 2):  # Samples at t and -t share their powers of t.
        t = (1 - step / 2) - np.int32(i) * step
        late, early = segment[np.uint64(length - 1 - i)], segment[i]
        even, odd, t2 = (late - level) + (early - level), (late - early) * t, t * t
        m0, m1, m2, m3 = m0 + even, m1 + odd, m2 + even * t2, m3 + odd * t2
        if high:
            t4, t6 = t2 * t2, t2 * t2 * t2
            m4, m5, m6, m7 = m4 + even * t4, m5 + odd * t4, m6 + even * t6, m7 + odd * t6
    moments = (m0, m1, m2, m3, m4, m5, m6, m7)
    for k in range(TERMS):
        trend[k] = 0.0
        for j in range(TERMS):
            trend[k] += solver[k, j] * moments[j]
    c0, c1, c2, c3, c4, c5, c6, c7 = trend
    for i in range(length):
        t = np.int32(i) * step - (1 - step / 2)
        t2 = t * t
        fitted = c0 + c1 * t + t2 * (c2 + c3 * t)
        if high:
            fitted += t2 * t2 * (c4 + c5 * t + t2 * (c6 + c7 * t))
        out[i] = (segment[i] - level - fitted) * window[i]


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
    """Start each row of `tapered` with a segment, less its trend, times the window.

    `solver` turns the sums of x t^k, for t from -1 to 1, into the trend's coefficients.
    """
    length = len(window)
    for row in range(len(tapered)):
        segment = samples[row * hop :]
        # Taking a level off first keeps the sums small, and leaves nothing of an odd length's middle sample.
        level = segment[length // 2] if solver[0, 0] else 0.0
        # Each call is compiled in place, so the usual orders do not pay for the high ones.
        if solver[4, 4]:
            _taper(segment, level, solver, window, trend, tapered[row], True)
        else:
            _taper(segment, level, solver, window, trend, tapered[row], False)


@kernel((reads("float64", 2), writes("float64")))
def add_power(transforms: Floats, power: Floats) -> None:
    """Add the squared modulus of each row, given as real and imaginary parts in turn."""
    for row in range(len(transforms)):
        for i in range(len(power)):
            real, imag = transforms[row, 2 * i], transforms[row, 2 * i + 1]
            power[i] += real * real + imag * imag
