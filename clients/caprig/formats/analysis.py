"""Analyses a file with the same methods that the nodes use. Each method loads only when it is wanted."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from caprig.formats import trace_methods
from caprig.formats.options import Layout, Options, flag
from caprig.formats.reading import read_tables
from caprig.formats.spectra import NoSpectrum, Sweep, read_spectra, spectra_in
from caprig.formats.table import Table
from caprig.formats.traces import Trace, traces_in
from caprig_bus.errors import CaprigError
from caprig_bus.messages import Result

if TYPE_CHECKING:
    from caprig.formats.thermal import FileOptions
    from caprig_dsp.methods.impedance.analysis import Spectrum

PartT = TypeVar("PartT", Sweep, Trace)
_NO_OPTIONS = Options()
#: First bytes of FLIR, JPEG and TIFF files.
_IMAGES = (b"FFF\0", b"\xff\xd8\xff", b"II*\0", b"MM\0*")


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put a file's name in front of whatever goes wrong with it."""
    try:
        yield
    except CaprigError as error:
        raise CaprigError(f"{name}: {error}") from None
    except MemoryError:
        raise CaprigError(f"{name}: it does not fit in memory; split the file into parts") from None


def analyze_file(kind: str | None, path: Path | str, options: Options = _NO_OPTIONS) -> list[Result]:
    """Give one result for each discharge, cycle or spectrum in a file. With no kind, recognise it."""
    path = Path(path)
    kind = kind or detect_kind(path, options)
    options.check(kind)
    if kind == "thermal":
        from caprig.formats.thermal import sequences

        return [analyze_frames(frames, options) for frames in sequences([path], thermal_options(options))]
    with naming(path):
        if kind == "eis":
            results = _each(read_spectra(path, options), _spectrum_method(options))
        else:
            traces = traces_in(read_tables(path, options), kind, options)
            results = _each(traces, lambda trace: trace_methods.METHODS[kind](trace, options))
    return [replace(result, cell=path.stem) for result in results]


def _each(parts: Sequence[PartT], method: Callable[[PartT], list[Result]]) -> list[Result]:
    """Analyse a file's parts. One that gives nothing becomes a warning, unless none gives anything."""
    results, failures = [], []
    for number, part in enumerate(parts, 1):
        try:
            found = method(part)
        except CaprigError as error:
            failures.append((repr(part.title) if part.title else number, error))
            continue
        sheet = {"sheet": part.title} if part.title else {}
        results += [replace(r, warnings=part.warnings + r.warnings, data={**r.data, **sheet}) for r in found]
    if not results:
        raise failures[0][1] if failures else CaprigError("it holds nothing to analyse; check the kind")
    notes = tuple(f"Part {name} of the file gave no result: {error}." for name, error in failures[:5])
    return [replace(result, warnings=result.warnings + notes) for result in results]


def _spectrum_method(options: Options) -> Callable[[Sweep], list[Result]]:
    from caprig_dsp.methods.impedance.analysis import Spectrum, SpectrumOptions, analyze_spectrum
    from caprig_dsp.methods.impedance.fixture import Fixture

    chosen = options.given(
        "min_frequency max_frequency arc weights current capacitance step_duration "
        "voltage_amplitude current_amplitude u_phase u_frequency"
    )
    settings, instrument = SpectrumOptions(**chosen), trace_methods.instrument_of(options)
    standards: dict[str, Any] = {
        name: _standard(name, path, options) for name, path in options.standards().items()
    }
    fixture = Fixture(**standards, **options.given("resistance u_resistance")) if standards else None
    return lambda sweep: [
        analyze_spectrum(
            Spectrum(sweep.frequency, sweep.impedance), settings, instrument=instrument, fixture=fixture
        )
    ]


def _standard(name: str, path: Path, layout: Layout) -> "Spectrum":
    from caprig_dsp.methods.impedance.analysis import Spectrum

    with naming(f"{flag(name)} {path}"):
        first, *more = read_spectra(path, layout)
        if more:
            raise CaprigError(f"it holds {len(more) + 1} spectra; give a file with one")
    return Spectrum(first.frequency, first.impedance)


def thermal_options(options: Options) -> "FileOptions":
    from caprig.formats.thermal import FileOptions

    return FileOptions(**options.given())


def analyze_frames(paths: Sequence[Path], options: Options) -> Result:
    """Analyse one thermal sequence, which may be spread over many files."""
    from caprig.formats.thermal import analyze_sequence

    name = paths[0].absolute().parent.name if paths[1:] else paths[0].stem
    return replace(analyze_sequence(tuple(paths), thermal_options(options)), cell=name)


def detect_kind(path: Path | str, options: Options = _NO_OPTIONS) -> str:
    """Tell eis, cv, gcd and thermal apart. The other kinds have the columns of gcd, and must be named."""
    with naming(path):
        if options.stages or _is_image(Path(path)):
            return "thermal"
        tables = read_tables(path, options)
        if _is_spectrum(tables, options):
            return "eis"
        try:
            trace = traces_in(tables, "cv", options)[0]
        except CaprigError:
            traces_in(tables, "gcd", options)
            return "gcd"
        return "cv" if _is_swept(trace) and (any(tables[0].headers) or trace.time is not None) else "gcd"


def _is_image(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(256)
    return head.startswith(_IMAGES) or (
        head.startswith(b"\x93NUMPY") and head.partition(b"shape")[2].count(b", ") > 2
    )


def _is_spectrum(tables: Sequence[Table], layout: Layout) -> bool:
    try:
        return bool(spectra_in(tables, layout))
    except NoSpectrum:
        return False


def _is_swept(trace: Trace) -> bool:
    """A voltammogram's current wanders, where a cycler's stays on a few set points."""
    if trace.time is None or trace.current is None:
        return trace.time is None
    moving = np.abs(np.diff(trace.voltage)) / (np.abs(np.diff(trace.voltage)).sum() or 1.0)
    levels = np.round(50 * trace.current[1:] / (np.abs(trace.current).max() or 1.0)).astype(int) + 50
    changes = np.abs(np.diff(trace.current)) > 0.002 * np.abs(trace.current).max()
    on_set_points = np.sort(np.bincount(levels, moving))[-6:].sum()
    return bool(on_set_points < 0.9 and changes.any())
