"""Impedance at the tones of one segment, from the phasors of its excited and unexcited bins."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import count, islice

import numpy as np

from caprig_bus.errors import CaprigError
from caprig_dsp.methods.impedance.drift import Bins, find_background
from caprig_dsp.methods.impedance.inputs import Complex, Real, parts

_LOW_BINS = 21
_NEIGHBOURS = 6


@dataclass(frozen=True)
class Tones:
    """What one segment gave at each of its tones."""

    impedance: Complex
    #: Peak amperes, and the noise in either part of that.
    current: Real
    current_noise: Real
    #: Standard uncertainty of either part of the impedance, from noise.
    noise: Real
    #: Independent errors, [tone, mode], that drift leaves in the impedance.
    drift: Complex
    #: Squared peak volts in the harmonics, with the noise's share taken off, and the variance of that.
    harmonics: float
    harmonics_variance: float


class Layout:
    """The bins to demodulate for a set of tones. Bins count periods per segment."""

    def __init__(self, tones: tuple[int, ...], samples: int) -> None:
        highest = (samples - 1) // 2
        free = list(islice((k for k in range(1, highest + 1) if k not in tones), _LOW_BINS))
        if len(free) < 8 or not 0 < tones[0] <= tones[-1] <= highest:
            raise CaprigError(
                f"{samples} samples cannot hold these tones and show their noise; raise the sample rate or the periods."
            )
        # Harmonics above a multisine's highest tone are not worth the wider, slower lock-in.
        reach = min(highest, tones[-1] if len(tones) > 1 else 3 * tones[0])
        harmonics = sorted({n * k for k in tones for n in (2, 3) if n * k <= reach} - set(tones))
        taken = {*tones, *harmonics}

        def beside(tone: int) -> list[int]:
            near = (tone + side * step for step in count(1) for side in (-1, 1))
            allowed = (k for k in islice(near, 2 * highest) if 0 < k <= highest and k not in taken)
            return (list(islice(allowed, _NEIGHBOURS)) + free)[:_NEIGHBOURS]

        neighbours = [beside(tone) for tone in tones]
        self.bins: Bins = np.unique([*free, *taken, *np.ravel(neighbours)])
        self.tones, self.free, self.harmonics, self.neighbours = (
            np.searchsorted(self.bins, wanted) for wanted in (tones, free, harmonics, neighbours)
        )
        #: How many of `bins` run from 1 without a hole, and which tones are among them.
        self.low = free[-1]
        self.low_tones = np.array(tones) < self.low
        # With this factor the sum over samples of a smooth drift equals its integral over time.
        self.midpoint = np.exp(-1j * np.pi * self.bins / samples) * np.sinc(self.bins / samples)

        # A cubic is enough for a first look. These are the Bernoulli polynomials, whose phasors are powers of 1/k.
        time = (np.arange(12 * self.low) + 0.5) / (12 * self.low)
        self.cubic_in_time = np.stack(
            [time - 0.5, time**2 - time + 1 / 6, time**3 - 1.5 * time**2 + time / 2]
        )
        self.cubic = -np.array([2, 4, 12]) / (2j * np.pi * self.bins[:, None]) ** np.arange(1, 4)
        self.fit_cubic = np.linalg.pinv(parts(self.cubic[self.free]))
        self.fit_ramp = np.linalg.pinv(parts(self.cubic[self.free, :1]))
        self.waves = np.exp(2j * np.pi * np.outer(self.bins[: self.low], time))


@lru_cache(maxsize=128)
def layout_of(tones: tuple[int, ...], samples: int) -> Layout:
    """Return the layout for rising, distinct tones. All the cells of a rig share it."""
    return Layout(tones, samples)


def _square(layout: Layout, impedance: Complex, current: Complex, cubic: Real) -> Complex:
    """Return the phasors of the squared voltage on the capacitance, less the square of the drift alone."""
    square = np.zeros(len(layout.bins), complex)
    low = layout.tones[layout.low_tones]
    if low.size:
        bins = layout.bins[low]
        swing = ((1j * impedance[0].imag * bins[0] / bins * current[low]) @ layout.waves[low]).real
        in_time = swing * (swing + 2 * cubic @ layout.cubic_in_time)
        square[: layout.low] = (layout.waves @ in_time).conj() * 2 / len(in_time)
    return square


def _scatter(values: Complex) -> Real:
    """Return the standard deviation of either part, by row, widened for Student's t."""
    spread: Real = np.sqrt((np.abs(values) ** 2).sum(axis=1) / (2 * values.shape[1] - 2))
    return spread


def measure_tones(layout: Layout, voltage: Complex, current: Complex) -> Tones:
    """Take the phasors at the layout's bins, in volts and amperes."""
    bins, tones, free = layout.bins, layout.tones, layout.free
    voltage, current = voltage * layout.midpoint, current * layout.midpoint
    current = current - layout.cubic[:, :1] @ (layout.fit_ramp @ parts(current[free]))
    # A dead channel reads exactly nothing. The caller drops its tones, by `current_noise`.
    excitation = np.where(np.abs(current[tones]) > 1e-30, current[tones], 1e-30)
    cubic = layout.fit_cubic @ parts(voltage[free])
    rough = (voltage[tones] - layout.cubic[tones] @ cubic) / excitation

    # V - Z I has the noise of both channels, as Z does, and none of the source's own noise or distortion.
    # Interpolation in 1/f is exact for a resistor in series with a capacitor.
    error = voltage - np.interp(-1 / bins, -1 / bins[tones], rough) * current
    square = _square(layout, rough, current, cubic)
    background = find_background(bins, error, square, free, tones)
    steady = error - background.drift
    noise = np.where(layout.low_tones, background.noise, _scatter(steady[layout.neighbours]))
    response = (voltage - background.drift - background.nonlinearity * square)[tones]

    floor = np.interp(bins[layout.harmonics], bins[tones], noise) ** 2
    power = np.abs(steady[layout.harmonics]) ** 2
    return Tones(
        response / excitation,
        np.abs(excitation / layout.midpoint[tones]),
        np.maximum(_scatter(current[layout.neighbours]), 1e-30),
        noise / np.abs(excitation),
        background.errors / excitation[:, None],
        float(np.sum(power - 2 * floor)),
        float(4 * floor @ np.maximum(power - floor, floor)),
    )
