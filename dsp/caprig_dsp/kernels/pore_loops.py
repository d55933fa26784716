"""The compiled loops of the pore-model fit: the model with its Jacobian, and Levenberg-Marquardt.

Z = jwL + Rs + Re coth(s) / s + Ra / (1 + (jw Ta)^n), where s^2 = Re Q (jw)^d.

Callers scale w and Z to about one. The parameters are, in order, L, Rs, ln Re, ln Q, d and, with the arc,
ln Ra, ln Ta, n. A spectrum is the rows w, ln w, Re Z, Im Z and weight. A linearisation has one row for each
parameter's derivative and a last one for the residual, all weighted.
"""

import math

from caprig_dsp.kernels.compiler import INTEGER, REAL, inner, kernel, reads, writes
from caprig_dsp.kernels.inputs import Complexes, Floats

_LONGEST_STEP = 2.0  # in a logarithm: further out, the linearisation says nothing


@inner
def _pore(s: complex) -> tuple[complex, complex]:
    """Return F = coth(s) / s, and its derivative by ln s^2."""
    size = s.real * s.real + s.imag * s.imag
    inverse = complex(s.real / size, -s.imag / size)
    if size < 1e-3:  # The series keeps the third, which is all that shows Re, from rounding away.
        u, pole = s * s, inverse * inverse
        return pole + 1 / 3 + u * (u * (2 / 945) - 1 / 45), u * (u * (4 / 945) - 1 / 45) - pole
    if s.real > 18:
        return inverse, -0.5 * inverse
    decay = math.exp(-2 * s.real)
    real, imag = decay * math.cos(2 * s.imag), -decay * math.sin(2 * s.imag)
    scale = 1 / ((1 - real) * (1 - real) + imag * imag)
    coth = complex((1 - decay * decay) * scale, 2 * imag * scale)
    return coth * inverse, 0.5 * (1 - coth * coth - coth * inverse)


@inner
def _linearise(spectrum: Floats, p: Floats, rows: Complexes) -> None:
    count = len(rows) - 1
    pore_resistance = math.exp(p[2])
    direction = complex(math.cos(math.pi / 4 * p[4]), math.sin(math.pi / 4 * p[4]))
    for i in range(spectrum.shape[1]):
        w, log_w, weight = spectrum[0, i], spectrum[1, i], spectrum[4, i]
        shape, slope = _pore(direction * math.exp(0.5 * (p[2] + p[3] + p[4] * log_w)))
        pore, by_q = shape * (pore_resistance * weight), slope * (pore_resistance * weight)
        rows[0, i] = complex(0.0, w * weight)
        rows[1, i] = complex(weight, 0.0)
        rows[2, i] = pore + by_q
        rows[3, i] = by_q
        rows[4, i] = by_q * complex(log_w, math.pi / 2)
        rows[count, i] = pore + complex(p[1] - spectrum[2, i], w * p[0] - spectrum[3, i]) * weight
    if count > 5:
        arc_resistance = math.exp(p[5])
        direction = complex(math.cos(math.pi / 2 * p[7]), math.sin(math.pi / 2 * p[7]))
        for i in range(spectrum.shape[1]):
            log_wt = spectrum[1, i] + p[6]
            u = direction * math.exp(p[7] * log_wt)
            share = complex(1 + u.real, -u.imag) * (1 / ((1 + u.real) * (1 + u.real) + u.imag * u.imag))
            arc = share * (arc_resistance * spectrum[4, i])
            slope = -arc * share * u
            rows[5, i] = arc
            rows[6, i] = slope * p[7]
            rows[7, i] = slope * complex(log_wt, math.pi / 2)
            rows[count, i] += arc


@inner
def _products(rows: Complexes, gram: Floats) -> None:
    """Fill the lower triangle with the normal matrix, and the last row with the gradient and the cost."""
    for a in range(len(rows)):
        for b in range(a + 1):
            total = 0.0
            for i in range(rows.shape[1]):
                total += rows[a, i].real * rows[b, i].real + rows[a, i].imag * rows[b, i].imag
            gram[a, b] = total


@inner
def _solve(gram: Floats, held: Floats, damping: float, factor: Floats) -> float:
    """Leave the damped step in the last row of `factor`, by Cholesky, and return the gain that it promises."""
    count = len(gram) - 1
    for b in range(count):
        for a in range(b, count + 1):
            total = gram[a, b]
            for k in range(b):
                total -= factor[a, k] * factor[b, k]
            if a > b:
                factor[a, b] = total * factor[b, b]
            else:  # The diagonal holds reciprocals, and a zero there takes the parameter out.
                total += damping * gram[b, b]
                factor[b, b] = 1 / math.sqrt(total) if total > 0 and held[b] == 0 else 0.0
    gain = 0.0
    for b in range(count - 1, -1, -1):
        total = -factor[count, b]
        gain += total * total
        for a in range(b + 1, count):
            total -= factor[a, b] * factor[count, a]
        factor[count, b] = total * factor[b, b]
    return gain


@inner
def _step(gram: Floats, p: Floats, bounds: Floats, damping: float, factor: Floats, trial: Floats) -> float:
    """Propose parameters within the bounds, holding each that presses on one. Return the promised gain."""
    count = len(p)
    for k in range(count):
        trial[k] = (p[k] <= bounds[0, k] and gram[count, k] > 0) or (
            p[k] >= bounds[1, k] and gram[count, k] < 0
        )
    again, gain = True, 0.0
    while again:
        again, gain = False, _solve(gram, trial, damping, factor)
        for k in range(count):
            if (p[k] <= bounds[0, k] and factor[count, k] < 0) or (
                p[k] >= bounds[1, k] and factor[count, k] > 0
            ):
                trial[k], again = 1.0, True
    for k in range(count):
        step = factor[count, k] if k < 2 else min(max(factor[count, k], -_LONGEST_STEP), _LONGEST_STEP)
        trial[k] = min(max(p[k] + step, bounds[0, k]), bounds[1, k])
    return gain


@kernel(
    (
        reads("float64", 2),
        writes("float64"),
        reads("float64", 2),
        INTEGER,
        writes("complex128", 2),
        writes("float64", 3),
    )
)
def descend(
    spectrum: Floats, p: Floats, bounds: Floats, most_steps: int, rows: Complexes, work: Floats
) -> tuple[float, bool]:
    """Move `p` to a minimum within `bounds`, and linearise there. Return the cost, and whether it settled.

    `work` is scratch: four square matrices, each with as many rows as `rows`.
    """
    count = len(p)
    gram, tried, factor, trial = work[0], work[1], work[2], work[3, 0]
    for k in range(count):
        trial[k] = p[k] = min(max(p[k], bounds[0, k]), bounds[1, k])
    cost, damping = math.inf, 1e-4
    accepted = settled = False
    for steps in range(most_steps):
        _linearise(spectrum, trial, rows)
        _products(rows, tried)
        accepted = tried[count, count] < cost or steps == 0
        if accepted:
            gram, tried, cost, damping = tried, gram, tried[count, count], max(damping / 6, 1e-12)
            for k in range(count):
                p[k] = trial[k]
        else:
            damping = max(damping * 8, 1e-7)
        settled = _step(gram, p, bounds, damping, factor, trial) <= 1e-8 * cost + 1e-26
        if settled:
            break
    if not accepted:
        _linearise(spectrum, p, rows)
    return cost, settled


@kernel((reads("float64"), reads("complex128"), reads("float64"), REAL, REAL, writes("float64", 2)))
def scale(
    hertz: Floats, ohms: Complexes, errors: Floats, unit_hertz: float, unit_ohms: float, out: Floats
) -> float:
    """Fill the rows of a spectrum, weighted to a root mean square of 1. Return the factor on the errors."""
    total = 0.0
    for i in range(len(hertz)):
        real, imag = ohms[i].real / errors[i], ohms[i].imag / errors[i]
        total += real * real + imag * imag
    size = math.sqrt(total / len(hertz))
    for i in range(len(hertz)):
        out[0, i] = w = hertz[i] / unit_hertz
        out[1, i], out[4, i] = math.log(w), unit_ohms / (errors[i] * size)
        out[2, i], out[3, i] = ohms[i].real / unit_ohms, ohms[i].imag / unit_ohms
    return size
