"""Reads records of voltage and current."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

import numpy as np

from caprig.formats import columns
from caprig.formats.columns import Column
from caprig.formats.layout import Layout
from caprig.formats.reading import read_tables
from caprig.formats.stated import Stated, stated_settings
from caprig.formats.table import Array, Table, quoted
from caprig_bus.errors import CaprigError

#: For each kind: the columns that it needs, and those that it uses where they exist.
ROLES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "gcd": (("time", "voltage"), ("current",)),
    "self-discharge": (("time", "voltage"), ("current",)),
    "cv": (("voltage", "current"), ("time", "cycle")),
    "leakage": (("voltage", "current"), ("time",)),
    "noise": (("time", "voltage"), ()),
}


@dataclass(frozen=True)
class Trace:
    """Finite samples in SI units. Time never falls."""

    voltage: Array
    time: Array | None = None
    current: Array | None = None
    cycle: Array | None = None
    title: str = ""
    #: The settings in the file's header.
    stated: Mapping[str, Stated] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def read_traces(path: Path | str, kind: str = "gcd", layout: Layout | None = None) -> list[Trace]:
    layout = layout or Layout()
    return traces_in(read_tables(path, layout), kind, layout)


def traces_in(tables: Sequence[Table], kind: str, layout: Layout) -> list[Trace]:
    """Read a trace from each sheet or group. The like tables of a text file make one."""
    needed, optional = ROLES[kind]
    columns.check_named(tables, needed + optional, layout)
    roles = [role for role in needed + optional if not (role == "time" and layout.sample_rate)]
    usable, lacking = [], list(needed)
    for table in tables:
        order = {1: ("voltage",), 2: needed, 3: ("time", "voltage", "current")}.get(len(table.headers), ())
        if layout.sample_rate and order == ("time", "voltage"):
            order = ()
        picked = columns.pick(table, tables, roles, layout, order)
        missing = [role for role in needed if role not in picked]
        if "time" in missing and (layout.sample_rate or "sample_rate" in stated_settings(table)):
            missing.remove("time")
        lacking = min(lacking, missing, key=len)
        if not missing:
            usable.append((table, picked))
    if not usable:
        rate = ", or give --sample-rate" if "time" in lacking else ""
        raise CaprigError(
            f"found no column of {' or of '.join(lacking)} ({columns.describe(tables)}); "
            f"name it with --column {lacking[0]}=NAME or its number{rate}"
        )
    # The table with most to offer is the measurement. Gamry, for one, puts an open-circuit table before it.
    best = max((any(table.headers), len(picked)) for table, picked in usable)
    usable = [(table, picked) for table, picked in usable if (any(table.headers), len(picked)) == best]
    groups = groupby(usable, key=lambda entry: (entry[0].title, tuple(entry[1])))
    return [_read(list(group), kind, layout) for _, group in groups]


def _read(parts: list[tuple[Table, dict[str, Column]]], kind: str, layout: Layout) -> Trace:
    table, picked = parts[0]
    readings = [columns.read(part, its_columns, layout) for part, its_columns in parts]
    values = {role: _joined([reading.values[role] for reading in readings]) for role in picked}
    warnings = tuple(dict.fromkeys(warning for reading in readings for warning in reading.warnings))
    warnings += _one_electrode(table, picked, layout)
    stated = stated_settings(table)
    total = len(values["voltage"])
    if layout.sample_rate:
        values["time"] = np.arange(total) / layout.sample_rate
    elif "time" not in values and "sample_rate" in stated:
        values["time"] = np.arange(total) / stated["sample_rate"].value
        warnings += stated["sample_rate"].warnings
    for role in ROLES[kind][1]:
        if role in values and np.isnan(values[role]).all():
            warnings += (f"The {role} column is empty.",)
            del values[role]
    good = np.logical_and.reduce([np.isfinite(array) for array in values.values()])
    reading = next((reading for reading in readings if reading.first_unreadable), readings[0])
    if not good.any():
        first = f" ({reading.first_unreadable})" if reading.first_unreadable else ""
        raise CaprigError(
            f"no row has a plain number for each of {', '.join(values)}{first}; check the columns with --column"
        )
    if not good.all():
        warnings += reading.left_out(total - int(good.sum()), total)
        values = {role: array[good] for role, array in values.items()}
    if "time" in values:
        values, notes = _in_time_order(values)
        warnings += notes
    time, current, cycle = map(values.get, ("time", "current", "cycle"))
    return Trace(values["voltage"], time, current, cycle, table.title, stated, warnings)


def _one_electrode(table: Table, picked: Mapping[str, Column], layout: Layout) -> tuple[str, ...]:
    """Say so where a three-electrode file has the whole cell's voltage beside the one that was taken."""
    whole = [at for at, header in enumerate(table.headers) if "ewe-ece" in header.casefold()]
    taken = table.headers[picked["voltage"].position]
    if not whole or "voltage" in layout.columns or "ewe" not in taken.casefold():
        return ()
    return (
        f"Took {quoted(taken)}, so the figures are those of the working electrode. "
        f"For the whole cell, give --column voltage={whole[0] + 1}.",
    )


def _joined(arrays: list[Array]) -> Array:
    return np.concatenate(arrays) if arrays[1:] else arrays[0]


def _in_time_order(values: dict[str, Array]) -> tuple[dict[str, Array], tuple[str, ...]]:
    """Turn round a table that has the newest row first, and join steps whose times each start from zero."""
    time = values["time"]
    falls = np.flatnonzero(time[1:] < time[:-1])
    if not len(falls):
        return values, ()
    steps = np.diff(time)
    if len(falls) > 1 and not (steps > 0).any():
        return {role: array[::-1].copy() for role, array in values.items()}, ()
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    stray = falls[np.abs(time[falls + 1]) > 2 * usual]
    if len(stray):
        at = stray[0]
        raise CaprigError(
            f"time goes back from {time[at]:.10g} s to {time[at + 1]:.10g} s at data row {at + 2}; "
            "sort the rows, split the file there, or pick another column with --column time=NAME"
        )
    steps[falls] = np.maximum(time[falls + 1], 0.0)
    joined = np.concatenate([time[:1], time[0] + np.cumsum(steps)])
    return values | {"time": joined}, (
        f"Time starts again {len(falls)} times; the parts were joined end to end.",
    )
