"""Recognises the kind of measurement in a file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from caprig.analysis.files import naming
from caprig.analysis.options import Options
from caprig.formats.layout import Layout
from caprig.formats.reading import read_tables
from caprig.formats.spectra import NoSpectrum, spectra_in
from caprig.formats.table import Table
from caprig.formats.thermal.reading import is_image
from caprig.formats.traces import Trace, traces_in
from caprig_bus.errors import CaprigError


def detect_kind(path: Path, options: Options) -> str:
    """Tell eis, cv, gcd and thermal apart. The other kinds have the columns of gcd, and must be named."""
    with naming(path):
        if options.stages or is_image(path):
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
