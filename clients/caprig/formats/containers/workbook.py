"""Reads xlsx workbooks. Each sheet goes through the same search for tables as a text file."""

import zipfile
from dataclasses import replace
from datetime import timedelta
from io import BytesIO

import openpyxl

from caprig.formats.delimited.search import MAX_COLUMNS, find_tables
from caprig.formats.layout import Layout
from caprig.formats.table import Table
from caprig_bus.errors import CaprigError

_MAX_UNPACKED = 2 * 2**30
#: Sheets of measurements pack about tenfold.
_MAX_PACKING = 200
_MAX_ROWS = 2**20
_MAX_CELLS = 50_000_000


def tables(file: BytesIO, layout: Layout) -> list[Table]:
    _check_archive(file)
    found = []
    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        # The size that a sheet declares is often wrong.
        sheet.reset_dimensions()
        lines: list[list[str]] = []
        width = 1
        for row in sheet.iter_rows(values_only=True):
            width = max(width, min(len(row), MAX_COLUMNS))
            if len(lines) >= min(_MAX_ROWS, _MAX_CELLS // width):
                raise CaprigError(
                    f"a sheet spans over {_MAX_ROWS} rows or {_MAX_CELLS} cells; save it as CSV"
                )
            lines.append([_text(cell, layout) for cell in row[:MAX_COLUMNS]])
        text = "".join("\t".join(line) + "\t" * (width - len(line)) * bool(line) + "\n" for line in lines)
        found += [replace(table, title=sheet.title) for table in find_tables(text.encode(), layout.decimal)]
    return found


def _check_archive(file: BytesIO) -> None:
    """Judge by the declared sizes, past which zipfile never unpacks."""
    with zipfile.ZipFile(file) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise CaprigError("this archive is not an xlsx workbook; unpack it, or save it as xlsx or CSV")
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > min(_MAX_UNPACKED, max(_MAX_PACKING * len(file.getvalue()), 2**24)):
        raise CaprigError(
            f"this workbook unpacks to {unpacked / 2**20:.0f} MiB, over the limit of {_MAX_UNPACKED // 2**20} MiB "
            f"or {_MAX_PACKING} times its size; save it as CSV"
        )


def _text(cell: object, layout: Layout) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):
        # With an exponent, no reader can take the point for a thousands separator.
        return f"{cell:.16e}".replace(".", "," if layout.decimal == "comma" else ".")
    text = "" if cell is None else " ".join(str(cell).split())
    return text.replace('"', "''")
