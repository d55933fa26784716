"""The compiled loops of Gaussian-process regression under many models at once, each at many levels.

A model is diagonalised: `project` takes data to its components, which have the sizes `singular` times the level,
in units of the noise. Data comes as two rows: the values, and a regressor of which any multiple may be in them.
"""

import math

import numpy as np
from numpy.typing import NDArray

from caprig_dsp.kernels.compiler import kernel, reads, writes
from caprig_dsp.kernels.inputs import Floats

_LINE, _TABLE, _TABLES = (reads("float64", dimensions) for dimensions in (1, 2, 3))
_OUT = writes("float64", 3)


@kernel((_TABLE, _TABLE, _TABLES, _TABLES, _TABLE, _OUT, _OUT))
def regress(
    seen: Floats,
    precision: Floats,
    project: Floats,
    kept: Floats,
    prior: Floats,
    components: Floats,
    fits: Floats,
) -> None:
    """Fill `components`, [model, row, component], and `fits`, [4, model, level].

    A fit is the weighted sum of squares that is left, the regressor's multiple, the precision of that multiple,
    and the running total of the fits' probabilities, in any unit.
    `kept` is the share of each component, [model, level, component], that is left to the noise.
    """
    least = math.inf
    for model in range(len(project)):
        # Inner products of values (v) and regressor (r): first whole, then of what no component holds.
        vv = vr = rr = 0.0
        for i in range(seen.shape[1]):
            v, r, weight = seen[0, i], seen[1, i], precision[model, i]
            vv, vr, rr = vv + weight * v * v, vr + weight * v * r, rr + weight * r * r
        rounding = 1e-13 * vv + 1e-60
        vv, rr = vv + rounding, rr + 1e-13 * rr + 1e-60
        for k in range(project.shape[1]):
            v = r = 0.0
            for i in range(seen.shape[1]):
                v, r = v + project[model, k, i] * seen[0, i], r + project[model, k, i] * seen[1, i]
            components[model, 0, k], components[model, 1, k] = v, r
            vv, vr, rr = vv - v * v, vr - v * r, rr - r * r
        for level in range(kept.shape[1]):
            values, both, regressor = vv, vr, rr
            for k in range(kept.shape[2]):
                v, r, share = components[model, 0, k], components[model, 1, k], kept[model, level, k]
                values, both, regressor = (
                    values + share * v * v,
                    both + share * v * r,
                    regressor + share * r * r,
                )
            left = values - both * both / regressor
            left = left if left > rounding else rounding
            least = left if left < least else least
            fits[0, model, level], fits[1, model, level], fits[2, model, level] = (
                left,
                both / regressor,
                regressor,
            )
    # The marginal likelihood goes as left^(-(n - 1) / 2) / sqrt(regressor), for an even number n of values.
    total = 0.0
    for model in range(len(project)):
        for level in range(kept.shape[1]):
            ratio = least / fits[0, model, level]
            likelihood = math.sqrt(ratio / fits[2, model, level])
            for _ in range(seen.shape[1] // 2 - 1):  # A power operator is no faster, and slow to compile.
                likelihood *= ratio
            total += prior[model, level] * likelihood
            fits[3, model, level] = total


@kernel((reads("int64"), _TABLE, _TABLE, _TABLE, _TABLES, _TABLES, _TABLES, _LINE, _OUT, writes("float64")))
def predict(
    models: NDArray[np.int64],
    fits: Floats,
    spreads: Floats,
    singular: Floats,
    components: Floats,
    coefficients: Floats,
    responses: Floats,
    regressor: Floats,
    out: Floats,
    mixture: Floats,
) -> None:
    """Add to `out`, [row, pick, place], what some picked fits say of other places, and to `mixture` their mean.

    Row 0 is the prediction. The others are its independent errors: the multiple's, then each component's.
    `fits` are as `regress` gave them, but start with the noise's variance, which is the unit of `spreads`.
    `coefficients` and `responses`, [model, component, :], are each component's terms and its value at each place.
    """
    for pick in range(len(models)):
        model, variance, multiple = models[pick], fits[0, pick], fits[1, pick]
        for k in range(responses.shape[1]):
            gain, u = spreads[pick, k] * singular[model, k], math.sqrt(variance * spreads[pick, k])
            v, r = gain * components[model, 0, k], gain * components[model, 1, k]
            size = (v - multiple * r) / len(models)
            for term in range(len(mixture)):
                mixture[term] += size * coefficients[model, k, term]
            for place in range(len(regressor)):
                response = responses[model, k, place]
                out[0, pick, place] += v * response
                out[1, pick, place] += r * response
                out[2 + k, pick, place] = u * response
        for place in range(len(regressor)):
            unexplained = regressor[place] - out[1, pick, place]
            out[0, pick, place] += multiple * unexplained
            out[1, pick, place] = unexplained * math.sqrt(variance / fits[2, pick])
