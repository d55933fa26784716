"""Joins files into sequences of frames."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from pathlib import Path

from caprig.formats.folders import expand, natural_order
from caprig.formats.thermal.options import FileOptions
from caprig.formats.thermal.reading import read_frames
from caprig.formats.thermal.thermogram import Thermogram
from caprig_bus.errors import CaprigError
from caprig_bus.messages import Result


class _FileError(CaprigError):
    """One that names its file."""


def _is_stack(path: Path, options: FileOptions) -> bool:
    from caprig.formats.thermal.thermometer import read_log

    try:
        return (
            bool(read_log(path)) or len(list(islice(read_frames(path, options.scale, options.offset), 2))) > 1
        )
    except CaprigError:
        return False


def sequences(paths: Iterable[Path | str], options: FileOptions) -> list[tuple[Path, ...]]:
    """Group files by measurement. With stages, the single frames in one folder are one, in natural order."""
    files = expand(paths)
    if options.stages is None or len(files) == 1:
        return [(path,) for path in files]
    stacks = {path: None for path in files if _is_stack(path, options)}
    singles = sorted(
        set(files) - stacks.keys(), key=lambda path: (natural_order(path.parent), natural_order(path))
    )
    return [(path,) for path in stacks] + [
        tuple(group) for _, group in groupby(singles, lambda path: path.parent)
    ]


def _frames(paths: Sequence[Path], options: FileOptions) -> Iterator[Thermogram]:
    first = None
    for path in paths:
        try:
            for frame in read_frames(path, options.scale, options.offset):
                first = first or frame
                if frame.pixels.shape != first.pixels.shape:
                    raise CaprigError(
                        f"a frame of {frame.pixels.shape} pixels follows ones of {first.pixels.shape}; "
                        "give whole frames of one recording"
                    )
                if (
                    frame.calibration
                    and first.calibration
                    and frame.calibration.emissivity != first.calibration.emissivity
                ):
                    raise CaprigError(
                        "the camera's emissivity setting changes, which would pass for a rise; export with one"
                    )
                yield frame
        except CaprigError as error:
            raise _FileError(f"{path}: {error}") from None


def analyze_sequence(paths: Sequence[Path], options: FileOptions) -> Result:
    """Analyse the frames in some files as one measurement. An error names its file."""
    # The daemon imports this package for its readers, and should not load numba and scipy with them.
    from caprig.formats.thermal.analysis import analyze_log, analyze_thermograms
    from caprig.formats.thermal.thermometer import read_log

    try:
        if len(paths) == 1 and (log := read_log(paths[0])):
            return analyze_log(log, options)
        return analyze_thermograms(_frames(paths, options), options)
    except _FileError as error:
        raise CaprigError(str(error)) from None
    except CaprigError as error:
        more = f" and {len(paths) - 1} more" if paths[1:] else ""
        raise CaprigError(f"{paths[0]}{more}: {error}") from None
