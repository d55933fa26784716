"""Takes frames from files through the thermal method."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from caprig.formats.options import flag
from caprig.formats.thermal.options import FileOptions
from caprig.formats.thermal.reading import in_celsius
from caprig.formats.thermal.thermogram import Calibration, Thermogram
from caprig.formats.thermal.thermometer import Log
from caprig_bus.errors import CaprigError
from caprig_bus.messages import Result
from caprig_dsp.methods.thermal import STAGES, ThermalAnalysis, ThermalOptions, analyze_temperatures


def _method_options(options: FileOptions, stored: Calibration | None) -> ThermalOptions:
    chosen = ThermalOptions(
        region=options.region,
        reference=options.reference,
        emissivity=options.emissivity,
        reference_emissivity=options.reference_emissivity,
        camera_emissivity=options.camera_emissivity or 1.0,
        reflected=options.reflected_temperature,
        timed=options.frame_interval is not None,
    )
    if stored is None:
        return chosen
    if options.camera_emissivity is not None:
        raise CaprigError(
            f"it states the camera's emissivity, {stored.emissivity:.2f}; leave out --camera-emissivity"
        )
    if chosen.reflected is None and not (options.reference and options.stages):
        chosen = replace(chosen, reflected=stored.reflected)
    return replace(chosen, camera_emissivity=stored.emissivity, planck_b=stored.planck_b)


def analyze_thermograms(frames: Iterator[Thermogram], options: FileOptions) -> Result:
    """Give the rises or, with no stages or only one frame, the temperatures."""
    first = next(frames)
    method, frames = _method_options(options, first.calibration), chain([first], frames)
    second = list(islice(frames, 2))
    frames = chain(second, frames)
    if options.stages and len(second) > 1:
        return _rises((frame.pixels for frame in frames), method, options, options.stages)
    result = analyze_temperatures((frame.pixels for frame in frames), method)
    if options.stages:
        note = (
            "It reads as one frame of {} rows and {} columns, so --stages is not used. In a text file, put a "
            "blank line between frames.".format(*first.pixels.shape)
        )
        return replace(result, warnings=(note, *result.warnings))
    return result


def analyze_log(log: Log, options: FileOptions) -> Result:
    """Give the rises of a thermometer, which with its reference makes an image of two pixels."""
    readings = in_celsius(log.readings, options.scale, options.offset).pixels
    if options.stages is None:
        raise CaprigError(f"it is a thermometer's log; give its {len(readings)} rows' stages with --stages")
    for name in ("region", "reference", "emissivity", "camera_emissivity", "reflected_temperature"):
        if getattr(options, name) is not None:
            raise CaprigError(f"it is a thermometer's log, not a camera's; leave out {flag(name)}")
    time = None if options.frame_interval else log.time
    method = ThermalOptions.of_thermometer(reference=readings.shape[1] > 1)
    method = replace(method, timed=time is not None or options.frame_interval is not None)
    result = _rises(readings[:, None], method, options, options.stages, time)
    return replace(result, warnings=(*log.warnings, *result.warnings))


def _rises(
    images: Iterable[NDArray[Any]],
    method: ThermalOptions,
    options: FileOptions,
    stages: tuple[int, ...],
    times: NDArray[np.float64] | None = None,
) -> Result:
    baseline, heating, *cooling = stages
    analysis, count = None, 0
    for image in images:
        analysis = analysis or ThermalAnalysis(image.shape, method)
        time = count * (options.frame_interval or 1.0) if times is None else float(times[count])
        stage = STAGES[(count >= baseline) + (count >= baseline + heating)]
        analysis.feed(image, stage, time, current=options.current)
        count += 1
    if analysis is None or count < sum(stages) or (cooling and count > sum(stages)):
        raise CaprigError(f"--stages adds up to {sum(stages)} frames, but there are {count}; make them agree")
    return analysis.finish()
