"""Finds the pixels that do not measure the cell: missing, stuck, flickering or alone in their rise."""

import numpy as np
from scipy import ndimage

from caprig_dsp.methods.thermal.options import Floats, Mask
from caprig_dsp.methods.thermal.stage import Stage

#: Kelvin below which a difference between pixels is never a fault.
_SLIGHT = 0.02


def fill(image: Floats, good: Mask) -> Floats:
    """Give each bad pixel the mean of its good neighbours, or the image's median if it has none."""
    if good.all():
        return image
    weight = ndimage.uniform_filter(good.astype(float), 3)
    local = ndimage.uniform_filter(np.where(good, image, 0.0), 3) / np.maximum(weight, 0.01)
    return np.where(good, image, np.where(weight > 0.01, local, np.median(image[good])))


def _second_highest_neighbour(image: Floats) -> Floats:
    """The second highest, so that two bad pixels side by side do not vouch for each other."""
    rows, columns = image.shape
    padded = np.pad(image, 1, constant_values=-np.inf)
    first = second = np.full(image.shape, -np.inf)
    for row, column in np.ndindex(3, 3):
        if (row, column) != (1, 1):
            other = padded[row : row + rows, column : column + columns]
            first, second = np.maximum(first, other), np.maximum(second, np.minimum(first, other))
    return second


def faulty_in_time(stages: list[Stage]) -> Mask:
    """Find pixels that are missing in some frame, never change while the rest do, or change far more."""
    baseline, heating = stages[:2]
    roughness = np.sum([stage.roughness for stage in stages], axis=0)
    bad: Mask = np.isnan(roughness)
    if min(roughness.shape) < 3 or bad.all():
        return bad
    varying = [np.mean(stage.roughness[~bad] > 0) for stage in (baseline, heating) if stage.frames > 1]
    if baseline.frames + heating.frames >= 5 and min(varying) > 0.9:
        bad |= (heating.roughness if heating.frames >= 8 else roughness) == 0
    slight = sum(stage.frames for stage in stages) * _SLIGHT**2
    roughness = np.nan_to_num(roughness)
    usual = np.maximum(_second_highest_neighbour(roughness), np.median(roughness))
    flickering: Mask = roughness > 16 * (usual + slight)
    return bad | flickering


def isolated(image: Floats, good: Mask, noise: float) -> Mask:
    """Find pixels that stand above all around them. A lens spreads any real source over its neighbours."""
    alone = np.zeros(image.shape, bool)
    if min(image.shape) < 3:
        return alone
    image = fill(image, good)
    neighbour = _second_highest_neighbour(image)
    excess = image - neighbour - 6 * max(noise, _SLIGHT)
    for row, column in np.argwhere(good & (excess > 0)):
        around = np.median(image[max(0, row - 2) : row + 3, max(0, column - 2) : column + 3])
        # A Gaussian spot passes if it is 1.2 pixels wide at half height.
        alone[row, column] = excess[row, column] > 7 * abs(neighbour[row, column] - around)
    return alone
