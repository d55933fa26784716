"""Find the pore model's best parameters with no starting values, in the scaled units of `pore_loops`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from caprig_dsp.kernels.inputs import Floats
from caprig_dsp.kernels.pore_loops import descend

# Only L, Rs and the exponents have physical bounds. The others keep a term that the data lacks finite.
BOUNDS = np.array(
    [[0, 0, -25, -40, 0.3, -25, -40, 0.3], [math.inf, math.inf, 25, 40, 1, 25, 40, 1]], np.float64
)
_BOUNDS_OF = {5: BOUNDS[:, :5].copy(), 8: BOUNDS}


@dataclass(frozen=True)
class Minimum:
    """Where one descent ended."""

    parameters: Floats
    linearisation: Floats
    cost: float
    converged: bool


def best_minimum(spectrum: Floats, arc: bool) -> Minimum:
    """Descend from the textbook reading of the spectrum, and from others unless that is plainly right."""
    start = _read_off(spectrum)
    best = _descend(spectrum, start)
    if not _plainly_right(spectrum, best):
        best = _best_of(spectrum, best, _other_knees(spectrum, start))
    if arc:
        plain = best.parameters.tolist()
        best = _best_of(spectrum, _descend(spectrum, [*plain, -25, 0, 1]), _arcs(spectrum, start, plain))
    return best


def linearise(spectrum: Floats, parameters: Floats) -> Floats:
    """Return the linearisation at given parameters: that of a descent with no room to move."""
    rows = np.empty((len(parameters) + 1, 2 * spectrum.shape[1]))
    descend(spectrum, parameters.copy(), np.array([parameters, parameters]), rows)
    return rows


def _descend(spectrum: Floats, start: list[float]) -> Minimum:
    parameters = np.array(start, np.float64)
    rows = np.empty((len(start) + 1, 2 * spectrum.shape[1]))
    return Minimum(parameters, rows, *descend(spectrum, parameters, _BOUNDS_OF[len(start)], rows))


def _best_of(spectrum: Floats, best: Minimum, starts: Iterator[list[float]]) -> Minimum:
    for start in starts:
        found = _descend(spectrum, start)
        if found.cost < best.cost * (1 - 1e-7):
            best = found
    return best if best.converged else _descend(spectrum, best.parameters.tolist())


def _read_off(spectrum: Floats) -> list[float]:
    """Take L and Rs from the top of the spectrum, Q and d from the bottom, and Re from Rs + Re / 3."""
    _, log_w, real, imag, _ = spectrum[:, 0].tolist()
    _, log_next, _, imag_next, _ = spectrum[:, 1 + spectrum.shape[1] // 16].tolist()
    top, _, top_real, top_imag, _ = spectrum[:, -1].tolist()
    exponent = 0.95
    if imag < imag_next < 0 and log_next > log_w:
        exponent = min(max(math.log(imag / imag_next) / (log_next - log_w), 0.7), 0.99)
    reactance, series = max(abs(imag), 1e-6), max(top_real, 0.0)
    third = real - series - reactance / math.tan(math.pi / 2 * exponent)
    pore = max(3 * third, 0.5 * series, 1e-6)
    return [
        max(top_imag, 0.0) / top,
        series,
        math.log(pore),
        -math.log(reactance) - exponent * log_w,
        exponent,
    ]


def _plainly_right(spectrum: Floats, found: Minimum) -> bool:
    """Tell whether the fit is close and has its knee among the data. Rival minima put it beyond either end."""
    _, series, log_pore, log_q, exponent = found.parameters.tolist()
    knee = -(log_pore + log_q) / exponent
    inside = spectrum[1, 0] < knee < spectrum[1, -1] - 3
    return bool(found.converged and inside and series > 0 and found.cost < 0.05**2 * spectrum.shape[1])


def _other_knees(spectrum: Floats, start: list[float]) -> Iterator[list[float]]:
    """Place the knee, where Re Q w^d = 1, from below the lowest frequency to the highest."""
    inductance, series, _, log_q, exponent = start
    for knee in np.linspace(spectrum[1, 0] - 2, spectrum[1, -1], 6).tolist():
        yield [inductance, series, -log_q - exponent * knee, log_q, exponent]


def _arcs(spectrum: Floats, start: list[float], plain: list[float]) -> Iterator[list[float]]:
    """Place the arc all along the spectrum, and take its resistance from Rs or from the pores."""
    inductance, series, log_pore, log_q, exponent = start
    log_rise = math.log(max(plain[1] - series + math.exp(min(plain[2], log_pore)) / 3, 0.1 * series, 1e-6))
    for peak in np.linspace(spectrum[1, 0], spectrum[1, -1], 8).tolist():
        yield [*plain, log_rise - 2, -peak, 0.9]
        yield [inductance, series, log_rise, log_q, exponent, log_rise - 0.4, -peak, 0.85]
        yield [inductance, series, log_rise - 2, log_q, exponent, log_rise, -peak, 0.85]
