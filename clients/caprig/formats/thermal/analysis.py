"""Takes frames from files through the thermal method."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

from caprig.formats.thermal.options import FileOptions
from caprig.formats.thermal.thermogram import Calibration, Thermogram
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
    if options.stages is None or len(second) == 1:
        return analyze_temperatures((frame.pixels for frame in frames), method)
    analysis = ThermalAnalysis(first.pixels.shape, method)
    baseline, heating, *cooling = options.stages
    count = 0
    for frame in frames:
        stage = STAGES[(count >= baseline) + (count >= baseline + heating)]
        analysis.feed(frame.pixels, stage, count * (options.frame_interval or 1.0), current=options.current)
        count += 1
    if count < sum(options.stages) or (cooling and count > sum(options.stages)):
        raise CaprigError(
            f"--stages adds up to {sum(options.stages)} frames, but there are {count}; make them agree"
        )
    return analysis.finish()
