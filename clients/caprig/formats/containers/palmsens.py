"""Reads PalmSens PSTrace sessions, which are JSON."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from caprig.formats.table import Array, Table
from caprig_bus.errors import CaprigError

_MAX_BYTES = 2**29


def tables(text: bytes) -> list[Table]:
    if len(text) > _MAX_BYTES:
        raise CaprigError(
            f"the session is over the limit of {_MAX_BYTES // 2**20} MiB; save its measurements apart"
        )
    # Versions of PSTrace differ in the letter case of their keys.
    decoder = json.JSONDecoder(strict=False, object_pairs_hook=lambda pairs: {k.lower(): v for k, v in pairs})
    session, _ = decoder.raw_decode(text.decode().lstrip())
    found = []
    for number, measurement in enumerate(session["measurements"], 1):
        title = f"{number} {measurement.get('title') or ''}".strip()
        for holder in measurement.get("eisdatalist") or [measurement]:
            found += [Table.of(columns, title) for columns in _scans(holder["dataset"]["values"])]
    return found


def _scans(arrays: list[dict[str, Any]]) -> list[list[tuple[str, Array]]]:
    """Sort arrays into scans: a voltammogram repeats its potential and current for each."""
    repeats: dict[str, list[Array]] = defaultdict(list)
    for array in arrays:
        unit = array.get("unit") or {}
        # The symbol leaves out the prefix, which only the unit's type has. Array 5 is frequency, 7 and 8 are Z.
        prefix = next((p for p in ("milli", "micro", "nano") if p in str(unit.get("type")).lower()), "")
        if array.get("arraytype") in (0, 1, 2, 5, 7, 8) and array["datavalues"]:
            values = np.array([point.get("v") for point in array["datavalues"]], dtype=float)
            repeats[f"{unit['q']} ({prefix}{unit['s']})"].append(values)
    scans = []
    for scan in range(max(map(len, repeats.values()), default=0)):
        columns = [(header, each[scan]) for header, each in repeats.items() if len(each) > scan]
        scans.append([(header, values) for header, values in columns if len(values) == len(columns[-1][1])])
    # A time array that spans all the scans belongs to none of them.
    shared = set.intersection(*({header for header, _ in scan} for scan in scans)) if scans else set()
    return [[column for column in scan if column[0] in shared] for scan in scans]
