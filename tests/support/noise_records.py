"""Noise of a known spectrum, and the decay that it rides on."""

import numpy as np

WHITE = 1e-16


def noise(seed, seconds, rate, flicker=0.0, slope=1.0, white=WHITE):
    """Return samples whose one-sided density is white + flicker / f^slope."""
    count = round(seconds * rate)
    samples = np.random.default_rng(seed).normal(size=2 * count if flicker else count)
    if not flicker:
        return samples * np.sqrt(white * rate / 2)
    frequency = np.maximum(np.fft.rfftfreq(2 * count, 1 / rate), 0.5 / seconds)
    return np.fft.irfft(np.fft.rfft(samples) * np.sqrt((white + flicker / frequency**slope) * rate / 2))[
        :count
    ]


def decay(seconds, rate, fast=300.0, slow=3000.0):
    time = np.arange(round(seconds * rate)) / rate
    return 0.035 * np.exp(-time / fast) + 0.020 * np.exp(-time / slow)
