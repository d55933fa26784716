"""Decides when a cell must be taken off power."""

import math
from dataclasses import dataclass

import numpy as np

from caprig_bus.messages import Region
from caprig_daemon.config.rig import CellPlan
from caprig_daemon.config.tables import CellTable
from caprig_daemon.devices.interface import Image
from caprig_daemon.samples import Reading

_KELVIN = 273.15
_ROOM = 20.0
# A reading this close to its range is taken as clipped: the true value may be anything beyond.
_RAIL = 0.999
# A live, noisy input does not repeat one code for this many seconds and samples.
_STUCK_SECONDS, _STUCK_SAMPLES = 2.0, 50
# Nor does any input stay put while enough charge flows to move the cell by this share of its rated voltage.
_STUCK_SHARE = 0.05
_MISSED_READINGS = 3


class Trip(Exception):
    """An interlock has acted."""

    def __init__(self, interlock: str, text: str) -> None:
        super().__init__(text)
        self.interlock = interlock


@dataclass
class Sensor:
    """The latest from a camera or a thermometer that watches the cell."""

    name: str
    interval: float
    hottest: float = math.nan
    #: The cell's mean temperature above its reference, or above 0 degC where it has none.
    excess: float = math.nan
    #: Seconds of sample clock since the last good reading.
    age: float = math.inf

    def is_fresh(self, slack: float) -> bool:
        return self.age <= _MISSED_READINGS * self.interval + slack


class Interlocks:
    """Watches one cell. Each check raises `Trip`."""

    def __init__(self, plan: CellPlan, sensors: dict[str, Sensor], slack: float) -> None:
        self._limits, self._cell = plan.limits, plan.table
        self.sensors = sensors
        self._slack = slack
        self.reset()

    def reset(self) -> None:
        self._held = math.nan
        self._held_seconds = self._held_charge = 0.0
        self._held_samples = 0

    def check_limits(self, reading: Reading) -> None:
        limits = self._limits
        lowest, highest, peak = reading.lowest_voltage, reading.highest_voltage, reading.peak_current
        if not math.isfinite(lowest + highest + peak):
            raise Trip("non-finite", "a voltage or current reading is not a finite number")
        if highest > limits.max_voltage:
            raise Trip("voltage", f"{highest:.4g} V is above the limit of {limits.max_voltage:g} V")
        if lowest < limits.min_voltage:
            raise Trip("voltage", f"{lowest:.4g} V is below the limit of {limits.min_voltage:g} V")
        if peak > limits.max_current:
            raise Trip("current", f"{peak:.4g} A is above the limit of {limits.max_current:g} A")
        for channel, value in zip(reading.raw.channels, (max(highest, -lowest), peak), strict=True):
            if channel.limit and value >= _RAIL * channel.limit:
                raise Trip(channel.name, f"the input clips at its range of {channel.limit:g} {channel.unit}")

    def check_alive(self, reading: Reading, driven: float, noisy: bool) -> None:
        """Look for a voltage reading that has frozen. `driven` is the current that the source was told to give."""
        if not reading.lowest_voltage == reading.highest_voltage == self._held:
            self.reset()
            self._held = reading.highest_voltage
            return
        self._held_seconds += reading.duration
        self._held_samples += reading.raw.data.shape[1]
        self._held_charge += abs(driven) * reading.duration
        silent = noisy and self._held_seconds >= _STUCK_SECONDS and self._held_samples >= _STUCK_SAMPLES
        if silent or self._held_charge > _STUCK_SHARE * self._cell.capacitance * self._cell.rated_voltage:
            raise Trip(
                "stuck", f"the voltage has read exactly {self._held:.6g} V for {self._held_seconds:.3g} s"
            )

    def stale_sensor(self) -> str:
        """Name a sensor that has no recent reading, if there is one."""
        return next((sensor.name for sensor in self.sensors.values() if not sensor.is_fresh(self._slack)), "")

    def check_temperature(self, zeros: dict[str, float]) -> None:
        """`zeros` holds each sensor's `excess` at the start of the run."""
        limits = self._limits
        for key, sensor in self.sensors.items():
            if not sensor.is_fresh(self._slack):
                raise Trip("stale", f"no good temperature from {sensor.name} for {sensor.age:.3g} s")
            if sensor.hottest > limits.max_temperature:
                text = f"{sensor.hottest:.1f} degC is above the limit of {limits.max_temperature:g} degC"
                raise Trip("temperature", text)
            rise = sensor.excess - zeros.get(key, sensor.excess)
            if rise > limits.max_rise:
                raise Trip("rise", f"a rise of {rise:.1f} K is above the limit of {limits.max_rise:g} K")


def look_at(image: Image, cell: CellTable) -> tuple[float, float]:
    """Return the cell's hottest temperature, and its mean above the reference field. NaN where it cannot be seen."""
    assert cell.region is not None
    pixels = _crop(image, cell.region)
    if not pixels.size or not np.isfinite(pixels).any():
        return math.nan, math.nan
    # The least of each 2 x 2 square: one bad pixel is no hot spot.
    patches = np.fmin(pixels[1:], pixels[:-1]) if len(pixels) > 1 else pixels
    patches = np.fmin(patches[:, 1:], patches[:, :-1]) if patches.shape[1] > 1 else patches
    hottest, mean = (
        float(np.fmax.reduce(patches, axis=None)) * image.scale + image.offset,
        _mean(image, cell.region),
    )
    reference = _mean(image, cell.reference) if cell.reference else None
    surroundings, emissivity = _ROOM if reference is None else reference, cell.emissivity or 1.0
    return _true(hottest, surroundings, emissivity), _true(mean, surroundings, emissivity) - (
        reference or 0.0
    )


def _crop(image: Image, region: Region) -> np.typing.NDArray[np.float32]:
    top, bottom, left, right = region
    rows, columns = image.pixels.shape
    return image.pixels[top:bottom, left:right] if bottom <= rows and right <= columns else image.pixels[:0]


def _mean(image: Image, region: Region) -> float:
    pixels = _crop(image, region)
    if pixels.dtype.kind == "f":
        pixels = pixels[np.isfinite(pixels)]
    return float(pixels.sum()) / pixels.size * image.scale + image.offset if pixels.size else math.nan


def _true(apparent: float, surroundings: float, emissivity: float) -> float:
    """Correct for emissivity in radiance, taken as T^4. A grey cell is hotter than it looks."""
    emitted = (apparent + _KELVIN) ** 4 - (1 - emissivity) * (surroundings + _KELVIN) ** 4
    return math.pow(max(emitted, 0.0) / emissivity, 0.25) - _KELVIN
