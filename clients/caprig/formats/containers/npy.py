"""Reads a NumPy array as a table with no header, or with its field names for one."""

from io import BytesIO

import numpy as np

from caprig.formats.layout import Layout
from caprig.formats.table import Table
from caprig_bus.errors import CaprigError


def tables(file: BytesIO, layout: Layout) -> list[Table]:
    array = np.load(file, allow_pickle=False)
    if array.dtype.names and array.ndim == 1:
        return [
            Table.of([(name, array[name]) for name in array.dtype.names if array[name].dtype.kind in "fiu"])
        ]
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiu" or not array.size:
        raise CaprigError(
            f"expected rows of real numbers, got an array {array.shape} of {array.dtype}; check the kind"
        )
    array = np.atleast_2d(array)
    return [Table.of([("", column) for column in (array if len(array) < array.shape[1] else array.T)])]
