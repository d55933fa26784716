"""Reads NI TDMS files: a table for each group, with the sample rate of its waveforms."""

import logging
from collections import defaultdict
from dataclasses import replace
from io import BytesIO
from typing import Any

import nptdms

from caprig.formats.layout import Layout
from caprig.formats.table import Table
from caprig_bus.errors import CaprigError


def tables(file: BytesIO, layout: Layout) -> list[Table]:
    nptdms.log.log_manager.set_level(logging.ERROR)
    # A forged count of samples would have the library allocate for all of them.
    groups = nptdms.TdmsFile.read_metadata(file).groups()
    if sum(len(channel) for group in groups for channel in group.channels()) > len(file.getvalue()):
        raise CaprigError("this TDMS file announces more samples than it holds; copy it again")
    file.seek(0)
    tdms = nptdms.TdmsFile.read(file)
    cut = tdms.file_status.incomplete_final_segment
    found = []
    for group in tdms.groups():
        timed: dict[tuple[int, float], list[Any]] = defaultdict(list)
        for channel in group.channels():
            if len(channel) and channel.dtype.kind in "fiuM":
                timed[len(channel), float(channel.properties.get("wf_increment", 0))].append(channel)
        for (_, interval), channels in timed.items():
            rate = f"Sample rate (Hz) = {1 / interval!r}" if interval > 0 else ""
            table = Table.of([_column(channel) for channel in channels], group.name, rate)
            found.append(replace(table, warnings=("The file ends in mid-segment.",)) if cut else table)
    return found


def _column(channel: Any) -> tuple[str, Any]:
    samples = channel[:]
    if samples.dtype.kind == "M":
        return f"{channel.name} (s)", (samples - samples[0]).astype("timedelta64[ns]").astype(float) / 1e9
    unit = channel.properties.get("unit_string") or channel.properties.get("NI_UnitDescription")
    return f"{channel.name} ({unit})" if unit else channel.name, samples
