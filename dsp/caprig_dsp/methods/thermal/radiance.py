"""From stored values to surface temperatures.

A grey surface sends e S(T) + (1 - e) S(surroundings), with S Planck's function. A camera set to e_c has
solved that for its own e_c, so the surface's signal is S(surroundings) + (e_c / e) (S(reading) - S(surroundings)).
"""

import numpy as np

from caprig_dsp.methods.thermal.options import Pixels, ThermalOptions

_ZERO = np.float32(273.15)


def correct_emissivity(
    reading: Pixels, surroundings: Pixels, emissivity: float | None, options: ThermalOptions
) -> Pixels:
    """Return surface temperatures, in degrees C like the arguments. An impossible one is NaN."""
    if emissivity is None or emissivity == options.camera_emissivity:
        return reading
    b, gain = np.float32(options.planck_b), np.float32(options.camera_emissivity / emissivity)
    with np.errstate(all="ignore"):
        # In place, since this is the costliest step of a fast camera's node.
        signal = reading + _ZERO
        np.exp(np.divide(b, signal, out=signal), out=signal)
        np.divide(gain, np.subtract(signal, 1, out=signal), out=signal)
        signal += (1 - gain) / (np.exp(b / (surroundings + _ZERO)) - 1)
        if not signal.min() > 0:
            signal[signal <= 0] = np.nan
        surface: Pixels = np.add(np.divide(1, signal, out=signal), 1, out=signal)
        np.divide(b, np.log(surface, out=surface), out=surface)
        surface -= _ZERO
    return surface


def to_celsius(stored: Pixels, scale: Pixels, offset: Pixels) -> Pixels:
    """Scale a stack frame by frame. What no camera could measure becomes NaN."""
    with np.errstate(all="ignore"):
        celsius = stored * scale[:, None, None]
        celsius += offset[:, None, None]
    if celsius.size and not (celsius.min() > -200 and celsius.max() < 3000):
        celsius[~((celsius > -200) & (celsius < 3000))] = np.nan
    return celsius
