"""Fits S(f) = white + flicker / f^slope to a spectrum, by the likelihood of averaged periodograms (Whittle)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from caprig_dsp.methods.noise.sampling import Floats
from caprig_dsp.methods.noise.spectrum import Points

#: The fall in deviance at which a 1/f part is believed. White noise reaches it once in several thousand records.
_RESOLVED = 16.0
_SLOPES = (0.2, 3.5)


@dataclass(frozen=True)
class Estimate:
    value: float
    u: float


@dataclass(frozen=True)
class NoiseModel:
    """The cell's noise, above the instrument's floor. What the spectrum does not resolve is None."""

    white: Estimate | None
    slope: Estimate | None
    corner: Estimate | None
    #: The scatter about the model, over the scatter expected. Where it is above 1, each `u` has grown by it.
    misfit: float


def _deviance(measured: Floats, expected: Floats | float, weight: Floats) -> Floats:
    """Return residuals whose squares sum to the deviance of gamma-distributed points."""
    ratio = measured / expected
    residuals: Floats = np.sign(ratio - 1) * np.sqrt(2 * weight * np.maximum(ratio - 1 - np.log(ratio), 0))
    return residuals


def fit_model(points: Points) -> NoiseModel:
    weight = points.weight
    unit = float(np.average(points.psd, weights=weight))
    psd, floor = points.psd / unit, points.floor / unit
    mean_floor = float(np.average(floor, weights=weight))
    # A floor stated above what was measured cannot be fitted; only its shape matters here.
    shape = floor - floor.min()
    flat = float(np.sum(_deviance(psd, 1.0, weight) ** 2))
    if len(psd) >= 6 and flat > _RESOLVED:
        pivot = float(points.frequency[0])
        logs = np.log(points.frequency / pivot)

        def expected(x: Floats) -> Floats:
            total: Floats = shape + x[0] * level + np.exp(x[1] - x[2] * logs)
            return total

        def residuals(x: Floats) -> Floats:
            return _deviance(psd, expected(x), weight)

        level = float(np.median(psd[-max(3, len(psd) // 4) :]))
        start = [0.8, np.clip(math.log(max(psd[:3].mean() - level, level)), -59, 59), 1.0]
        bounds = [0, -60, _SLOPES[0]], [np.inf, 60, _SLOPES[1]]
        fit = optimize.least_squares(residuals, start, bounds=bounds, ftol=1e-6)
        if flat - 2 * fit.cost > _RESOLVED:
            flicker = np.exp(fit.x[1] - fit.x[2] * logs)
            gradient = np.array([np.full_like(logs, level), flicker, -logs * flicker]) / expected(fit.x)
            misfit = math.sqrt(2 * fit.cost / (len(psd) - 3))
            covariance = np.linalg.pinv((gradient * weight) @ gradient.T) * max(1, misfit) ** 2
            white = fit.x[0] * level - floor.min()
            u_white, _, u_slope = np.sqrt(np.abs(covariance.diagonal())) * (level, 1, 1)
            slope = (
                Estimate(fit.x[2], u_slope) if u_slope < 0.5 * fit.x[2] and not fit.active_mask[2] else None
            )
            corner = None
            if slope and white > 2 * u_white:
                log_corner = (fit.x[1] - math.log(white)) / slope.value
                change = np.array([-level / white, 1, -log_corner]) / slope.value
                hertz = pivot * math.exp(log_corner)
                corner = Estimate(hertz, hertz * math.sqrt(abs(change @ covariance @ change)))
            seen = fit.x[0] * level > 2 * u_white
            return NoiseModel(Estimate(white * unit, u_white * unit) if seen else None, slope, corner, misfit)
    misfit = math.sqrt(flat / max(len(psd) - 1, 1))
    return NoiseModel(
        Estimate((1 - mean_floor) * unit, unit * max(1, misfit) / math.sqrt(weight.sum())), None, None, misfit
    )
