"""Results as a pandas data frame."""

from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Any

from caprig.export.rows import RESULT_COLUMNS, result_row, sheet, values
from caprig_bus.messages import Result

if TYPE_CHECKING:
    import pandas as pd

_DTYPES: dict[type, Any] = {int: "Int64", float: "float64", bool: "boolean", datetime: "datetime64[us, UTC]"}


def results_frame(results: Iterable[Result]) -> "pd.DataFrame":
    """Give a row for each result, with the columns of `caprig export`."""
    import pandas as pd

    rows = [result_row(result) for result in results]
    columns = sheet("results", RESULT_COLUMNS, lambda: rows).columns
    frame = pd.DataFrame([values(row, columns) for row in rows], columns=list(columns))
    return frame.astype({name: _DTYPES[kind] for name, kind in columns.items() if kind in _DTYPES})
