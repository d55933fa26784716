"""Frames of a cell with a known hot spot."""

import numpy as np

REFERENCE = (0, 8, 0, 8)
STUCK = (5, 30)


def spot(width=3.0, centre=(18, 24), shape=(32, 40)):
    """Return a Gaussian whose highest pixel is 1, and which leaves the reference field alone."""
    rows, columns = np.indices(shape)
    profile = np.exp(-((rows - centre[0]) ** 2 + (columns - centre[1]) ** 2) / (2 * width**2))
    profile[:8, :8] = 0
    return profile / profile.max()


def course(growth="constant", stages=(20, 150, 30)):
    """Return the share of the full rise in each frame."""
    done = np.arange(1, stages[1] + 1) / stages[1]
    heating = {"constant": 0 * done + 1, "ramp": done, "settling": np.expm1(-3 * done) / np.expm1(-3)}[growth]
    return np.r_[np.zeros(stages[0]), heating, np.exp(-np.arange(1, stages[2] + 1) / 8)]


def stack(seed=0, profile=None, shares=None, rise=5.0, drift=3.0, noise=0.065, stuck=True):
    profile, shares = spot() if profile is None else profile, course() if shares is None else shares
    frames = 22 + np.linspace(0, drift, len(shares))[:, None, None] + rise * shares[:, None, None] * profile
    frames += noise * np.random.default_rng(seed).standard_normal(frames.shape, np.float32)
    if stuck:
        frames[:, *STUCK] = 80
    return frames
