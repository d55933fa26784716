"""What every reader gives: tables whose columns are read on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Decimal = Literal["point", "comma"]


@dataclass(frozen=True)
class Values:
    """Columns as written. A cell that holds no number is NaN."""

    columns: list[Array]
    #: The place and text of the first cell that was neither empty nor a number.
    first_unreadable: str = ""
    warnings: tuple[str, ...] = ()
    #: Positions in `columns` of those written as clock times, which are now seconds whatever their header says.
    clocks: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Table:
    #: Each column's name with its unit, as in "Ewe/V". All are empty where the file names none.
    headers: tuple[str, ...]
    #: Reads the columns at these positions.
    read: Callable[[Sequence[int]], Values]
    #: About how many bytes it takes up, which tells a measurement from a block of settings.
    size: int
    #: The sheet, group or measurement that it is, in a file that has such parts.
    title: str = ""
    #: The text above it, in which instruments state their settings.
    preamble: str = ""
    decimal: Decimal | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, columns: Sequence[tuple[str, NDArray[np.generic]]], title: str = "", preamble: str = ""
    ) -> Self:
        """Make a table of headers and arrays."""

        def read(positions: Sequence[int]) -> Values:
            return Values([np.array(columns[position][1], dtype=np.float64) for position in positions])

        size = sum(array.nbytes for _, array in columns)
        return cls(tuple(header for header, _ in columns), read, size, title, preamble, "point")


def quoted(text: str, most: int = 40) -> str:
    """Quote a piece of a file for a message."""
    return repr(text if len(text) <= most else text[:most] + "...")
