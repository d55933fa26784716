"""Tells drift from tones, by what the drift leaves in the unexcited bins of a record.

Over a single period a cubic is almost a sine, so no fixed polynomial will do: a low order leaves curvature in
the lowest tone, and a high one multiplies its noise. Here drift is a random mixture of polynomials and exponentials,
and noise is white plus 1/f or 1/f^2. Each size and shape of the two is weighed by its marginal likelihood
(Gaussian-process regression), so a quiet record pays little and the uncertainty follows the curvature found.

A cell whose capacitance changes with voltage puts the square of its voltage in the same bins. That is fitted too.
Bins count periods per record, and time runs from 0 to 1.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf
from scipy.special import spherical_jn

from caprig_dsp.kernels.drift_loops import predict, regress
from caprig_dsp.methods.impedance.inputs import Complex, Real, parts

Bins = NDArray[np.int64]

#: Drift is made of Legendre polynomials of these degrees, then exponentials of these rates.
_DEGREES = np.arange(1, 9)
_RATES = np.geomspace(1, 64, 9)


def _shape(pace: float, exponentials: Real) -> Real:
    """Size the terms. The ramp is as good as free, and the polynomials fall as those of exp(2 pace t) do."""
    return np.concatenate([[1e5, 1.0], np.cumprod(pace / (2 * _DEGREES[2:] - 1)), exponentials])


_SHAPES = np.array(
    [_shape(pace, 0 * _RATES) for pace in (0.1, 0.4, 1, 2.5)]
    + [_shape(0.5, 10 * (1 + (_RATES / cutoff) ** 2) ** -4) for cutoff in (4, 8, 16, 64)]
    + [_shape(0.5, 10 * _RATES**-power) for power in (1, 2, 3)]
)
#: Sizes of the whole mixture, in units of the noise.
_LEVELS = np.logspace(-1.5, 7.5, 19)
#: Corner bin and exponent of the coloured part of the noise.
_COLOURS = np.array([(0, 1), (3, 1), (12, 1), (100, 1), (2, 2), (4, 2), (8, 2), (20, 2), (100, 2)], float)
#: The average over all models is taken at these quantiles of their weights.
_QUANTILES = (np.arange(24) + 0.5) / 24
_MEAN = np.full(24, 1 / 24)


@dataclass(frozen=True)
class Background:
    """What the bins would hold without the tones."""

    drift: Complex
    #: The multiple of the squared voltage.
    nonlinearity: float
    #: Standard deviation of the noise in either part of each tone. It holds among the low bins only.
    noise: Real
    #: Independent errors, [tone, mode], of what drift and nonlinearity add to the tones.
    errors: Complex


def _terms(bins: Bins) -> Complex:
    """Return the phasors, [bin, term], of the terms of the drift."""
    k = bins[:, None]
    polynomials = 2 * (-1.0) ** k * (-1j) ** _DEGREES * spherical_jn(_DEGREES, np.pi * k)
    return np.hstack([polynomials, 2 / (_RATES + 2j * np.pi * k)])


def _variance(colours: Real, bins: Bins) -> Real:
    return 1 + (colours[:, :1] / bins) ** colours[:, 1:]


class _Models:
    """Every pair of a colour and a shape, diagonalised on one set of unexcited bins."""

    def __init__(self, free: tuple[int, ...]) -> None:
        basis = parts(_terms(np.array(free)))
        self.colours = np.repeat(_COLOURS, len(_SHAPES), axis=0)
        shapes = np.tile(_SHAPES, (len(_COLOURS), 1))
        self.precision = np.tile(1 / _variance(self.colours, np.array(free)), 2)
        whiten = np.sqrt(self.precision)[:, :, None]
        left, self.singular, right = np.linalg.svd(whiten * basis * shapes[:, None, :], full_matrices=False)
        self.project = np.ascontiguousarray((left * whiten).transpose(0, 2, 1))
        #: Each component in terms of the drift, [model, component, term].
        self.coefficients = right * shapes[:, None, :]
        #: The share of each component, [model, level, component], that is left to the noise.
        self.kept = 1 / (1 + (self.singular[:, None, :] * _LEVELS[:, None]) ** 2)
        # The ramp's width grows with the level. That is no evidence against the level, so it is taken out.
        penalty = (
            -np.log(self.kept).sum(axis=2) - np.log(self.precision).sum(axis=1)[:, None] - 2 * np.log(_LEVELS)
        )
        # Beforehand, white noise is as likely as all colours together, and so is a straight drift as all curved.
        penalty[: len(_SHAPES)] -= 2 * np.log(len(_COLOURS) - 1)
        penalty[:, 0] -= 2 * np.log(len(_LEVELS) - 1)
        self.prior = np.exp((penalty.min() - penalty) / 2)
        #: The variance of each component, [model and level, component], once the data is seen.
        self.spreads = (_LEVELS[:, None] ** 2 * self.kept).reshape(penalty.size, -1)


_models = lru_cache(maxsize=32)(_Models)


class Drift:
    """Finds the background of any phasors at one set of bins.

    `free` and `tones` are positions among `bins`. `free` are at least eight low bins with no tone.
    """

    def __init__(self, bins: Bins, free: Bins, tones: Bins) -> None:
        self._models = models = _models(tuple(bins[free].tolist()))
        self._terms = terms = _terms(bins)
        self._ramp = terms[:, 0].copy().view(float)
        # Positions among phasors that are viewed as pairs of floats. The models have `free` in the order of `parts`.
        self._free = np.concatenate([2 * free, 2 * free + 1])
        self._tones = np.column_stack([2 * tones, 2 * tones + 1]).ravel()
        self._fit_ramp = np.zeros_like(self._ramp)
        self._fit_ramp[self._free] = self._ramp[self._free] / np.sum(self._ramp[self._free] ** 2)
        self._responses = models.coefficients @ terms[tones].T.copy().view(float)
        self._colouring = _variance(models.colours, bins[tones])
        diagonal = np.eye(2 * len(tones))
        self._lift, self._floor = (1 + 1e-10 * diagonal) / len(_QUANTILES), 1e-120 * diagonal

    def background(self, values: Complex, square: Complex) -> Background:
        """Estimate the background of `values`. `square` has the phasors of the squared voltage."""
        models, given = self._models, np.array([values, square]).view(float)
        # Take the bulk of the ramp out first: it can be a million times the noise, and would cost digits below.
        ramps = given.dot(self._fit_ramp)
        given -= ramps[:, None] * self._ramp
        count, levels, rank = models.kept.shape
        components, fits = np.empty((count, 2, rank)), np.empty((4, count, levels))
        seen = given.take(self._free, axis=1)
        regress(seen, models.precision, models.project, models.kept, models.prior, components, fits)

        picks = fits[3].ravel().searchsorted(_QUANTILES * fits.item(-1))
        model, picked = picks // levels, fits.reshape(4, -1).take(picks, axis=1)
        picked[0] /= len(self._free) - 3
        errors, mixture = np.zeros((2 + rank, len(picks), len(self._tones))), np.zeros(self._terms.shape[1])
        tables = models.spreads.take(picks, axis=0), models.singular, components, models.coefficients
        predict(model, picked, *tables, self._responses, given[1].take(self._tones), errors, mixture)
        # The spread among the predictions is an error too.
        errors[0] -= _MEAN.dot(errors[0])
        multiple = float(_MEAN.dot(picked[1]))
        mixture[0] += ramps.item(0) - multiple * ramps.item(1)
        noise = np.sqrt((_MEAN * picked[0]).dot(self._colouring.take(model, axis=0)))
        return Background(self._terms.dot(mixture), multiple, noise, self._modes(errors))

    def _modes(self, errors: Real) -> Complex:
        """Reduce the errors of all the picks to as many independent ones as the tones have parts."""
        errors = errors.reshape(-1, len(self._tones))
        covariance = errors.T.dot(errors)
        # One ramp moves every tone alike, so the covariance is nearly singular and needs a lift to be factored.
        modes, _ = dpotrf(covariance * self._lift + self._floor, lower=True)
        return np.ascontiguousarray(modes.T).view(complex).T


def warm_up() -> None:
    """Compile now all that any later record needs."""
    bins, nothing = np.arange(1, 10), np.zeros(9, complex)
    Drift(bins, np.arange(1, 9), np.arange(1)).background(nothing, nothing)
