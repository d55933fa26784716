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
from scipy.special import spherical_jn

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


@lru_cache(maxsize=128)
def _terms(bins: tuple[int, ...]) -> Complex:
    """Return the phasors, [bin, term], of the terms of the drift."""
    k = np.array(bins)[:, None]
    polynomials = 2 * (-1.0) ** k * (-1j) ** _DEGREES * spherical_jn(_DEGREES, np.pi * k)
    return np.hstack([polynomials, 2 / (_RATES + 2j * np.pi * k)])


def _variance(colours: Real, bins: Bins) -> Real:
    return 1 + (colours[:, :1] / bins) ** colours[:, 1:]


class _Models:
    """Every pair of a colour and a shape, diagonalised on one set of unexcited bins."""

    def __init__(self, free: tuple[int, ...]) -> None:
        basis = parts(_terms(free))
        self.ramp = basis[:, 0] / np.linalg.norm(basis[:, 0])
        self.ramp_size = self.ramp / np.linalg.norm(basis[:, 0])
        self.colours = np.repeat(_COLOURS, len(_SHAPES), axis=0)
        shapes = np.tile(_SHAPES, (len(_COLOURS), 1))
        self.precision = np.tile(1 / _variance(self.colours, np.array(free)), 2)
        whiten = np.sqrt(self.precision)[:, :, None]
        left, self.singular, right = np.linalg.svd(whiten * basis * shapes[:, None, :], full_matrices=False)
        self.project = (left * whiten).transpose(0, 2, 1).reshape(-1, len(basis))
        self.coefficients = shapes[:, :, None] * right.transpose(0, 2, 1)
        #: The share of each component, [model, level, component], that is left to the noise.
        self.kept = 1 / (1 + (self.singular[:, None, :] * _LEVELS[:, None]) ** 2)
        # The ramp's width grows with the level. That is no evidence against the level, so it is taken out.
        self.penalty = (
            -np.log(self.kept).sum(axis=2) - np.log(self.precision).sum(axis=1)[:, None] - 2 * np.log(_LEVELS)
        )
        # Beforehand, white noise is as likely as all colours together, and so is a straight drift as all curved.
        self.penalty[: len(_SHAPES)] -= 2 * np.log(len(_COLOURS) - 1)
        self.penalty[:, 0] -= 2 * np.log(len(_LEVELS) - 1)


_models = lru_cache(maxsize=32)(_Models)


def find_background(bins: Bins, values: Complex, square: Complex, free: Bins, tones: Bins) -> Background:
    """Estimate the background of `values` from its positions `free`, and its errors at the positions `tones`.

    `free` are at least eight low bins with no tone. `square` has the phasors of the squared voltage.
    """
    models = _models(tuple(bins[free].tolist()))
    seen = parts(np.stack([values[free], square[free]], axis=1))
    # Take the bulk of the ramp out first: it can be a million times the noise, and would cost digits below.
    ramps = models.ramp_size @ seen
    seen = seen - np.outer(models.ramp, models.ramp @ seen)
    projected = (models.project @ seen).reshape(len(models.colours), -1, 2)

    # Inner products value.value, value.square and square.square under each model's inverse covariance.
    first, second = [0, 0, 1], [0, 1, 1]
    whole = models.precision @ (seen[:, first] * seen[:, second])
    inside = projected[..., first] * projected[..., second]
    outside = whole - inside.sum(axis=1) + whole * (1e-13, 0, 1e-13) + (1e-60, 0, 1e-60)
    products = outside[:, None, :] + models.kept @ inside
    multiples = products[..., 1] / products[..., 2]
    misfits = np.maximum(products[..., 0] - multiples * products[..., 1], 1e-13 * whole[:, :1] + 1e-60)
    freedom = len(seen) - 1
    evidence = -(freedom * np.log(misfits) + models.penalty + np.log(products[..., 2])) / 2
    weights = np.cumsum(np.exp(evidence - evidence.max()))
    model, level = np.divmod(np.searchsorted(weights, _QUANTILES * weights[-1]), len(_LEVELS))

    variance = misfits[model, level] / (freedom - 2)
    multiple = multiples[model, level]
    spread = _LEVELS[level, None] ** 2 * models.kept[model, level]
    mixtures = models.coefficients[model] @ ((spread * models.singular[model])[..., None] * projected[model])
    mixtures[:, 0] += ramps
    mixture = mixtures[..., 0] - multiple[:, None] * mixtures[..., 1]

    terms = _terms(tuple(bins.tolist()))
    at_tones, square_at_tones = parts(terms[tones]), parts(square[tones])
    predictions = mixture @ at_tones.T + np.outer(multiple, square_at_tones)
    between = predictions - predictions.mean(axis=0)
    of_multiple = (square_at_tones - mixtures[..., 1] @ at_tones.T) * np.sqrt(
        variance / products[model, level, 2]
    )[:, None]
    of_mixture = (at_tones @ models.coefficients[model]) * np.sqrt(variance[:, None] * spread)[:, None, :]
    errors = np.vstack([between, of_multiple, of_mixture.transpose(0, 2, 1).reshape(-1, len(at_tones))])
    # One ramp moves every tone alike, so the covariance is nearly singular and needs a lift to be factored.
    covariance = errors.T @ errors / len(model)
    modes = np.linalg.cholesky(covariance + np.diag(1e-10 * covariance.diagonal() + 1e-120))
    return Background(
        terms @ mixture.mean(axis=0),
        float(multiple.mean()),
        np.sqrt(variance @ _variance(models.colours[model], bins[tones]) / len(model)),
        modes[: len(tones)] + 1j * modes[len(tones) :],
    )
