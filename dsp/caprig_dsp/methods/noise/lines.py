"""Finds the lines in a spectrum: the mains, its harmonics, and any other steady tone."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from caprig_dsp.methods.noise.cascade import CORRELATION, StageSpectrum

_NEIGHBOURS = 41


def find_lines(stage: StageSpectrum, mains: float | None) -> tuple[list[float], NDArray[np.bool_]]:
    """Return the lines' frequencies, and which bins they reach."""
    psd, averages = stage.psd, stage.segments / CORRELATION[0]
    values, index = np.unique(averages, return_inverse=True)
    median = special.gammaincinv(values, 0.5) / values
    # The continuum is itself an estimate, worth about a third of its bins.
    chance = special.fdtri(2 * values, 2 * values * _NEIGHBOURS / 3, 1 - 1e-6)
    continuum = ndimage.median_filter(psd, _NEIGHBOURS, mode="mirror")
    # Mirroring would put the median below a spectrum that rises steeply towards its lowest bins.
    steep = ndimage.median_filter(psd[:_NEIGHBOURS], _NEIGHBOURS, mode="nearest")[
        : min(_NEIGHBOURS, len(psd)) // 2
    ]
    continuum[: len(steep)] = np.maximum(continuum[: len(steep)], steep)
    continuum /= median[index]
    peaks = (psd > np.maximum(chance[index], 1.1) * continuum) & (psd == ndimage.maximum_filter1d(psd, 5))
    reached = np.zeros(len(psd), bool)
    lines = []
    for peak in np.flatnonzero(peaks):
        # Hann's side lobes fall as 1 / (pi d^3) in amplitude. Follow them down to 2 % of the continuum.
        reach = max(2, round((70 * psd[peak] / continuum[peak] / np.pi**2) ** (1 / 6) + 0.5))
        reached[max(0, peak - reach) : peak + reach + 1] = True
        near = slice(max(0, peak - 2), peak + 3)
        lines.append(float(np.average(stage.frequency[near], weights=psd[near])))
    if mains and mains > 10 * stage.spacing:
        harmonic = np.maximum(np.round(stage.frequency / mains), 1) * mains
        reached |= np.abs(stage.frequency - harmonic) < 2 * stage.spacing
    return lines, reached
