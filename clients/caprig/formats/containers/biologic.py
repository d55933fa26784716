"""Reads EC-Lab's binary .mpr files, through the optional yadg package."""

import logging
from io import BytesIO

import numpy as np

from caprig.formats.layout import Layout
from caprig.formats.table import Table
from caprig_bus.errors import CaprigError


def tables(file: BytesIO, layout: Layout) -> list[Table]:
    logging.getLogger("yadg").setLevel(logging.ERROR)
    try:
        from yadg.extractors.eclab.mpr import extract
    except ImportError:
        raise CaprigError(
            "reading .mpr needs an extra (pip install 'caprig[mpr]'); "
            "or export it as .mpt in EC-Lab with Experiment > Export as Text"
        ) from None
    found = extract(file.getvalue(), timezone="UTC").data_vars
    columns = {
        f"{name}/{column.attrs['units']}" if "units" in column.attrs else str(name): column.values
        for name, column in found.items()
        if column.ndim == 1 and column.dtype.kind in "fiu"
    }
    # Galvanostatic techniques store the charge of each interval, from which EC-Lab's own export derives <I>.
    if not {"I", "<I>"} & set(found) and {"dq/mA·h", "time/s"} <= columns.keys():
        intervals = np.diff(columns["time/s"], prepend=np.nan)
        current = 3600 * columns["dq/mA·h"] / np.where(intervals > 0, intervals, np.nan)
        set_point = np.nan_to_num(columns.get("control_I/mA", 0.0))
        columns["<I>/mA"] = np.where(np.isfinite(current), current, set_point)
    return [Table.of(list(columns.items()))]
