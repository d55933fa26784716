"""Recognises a file's format from its content, and returns its tables."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

from caprig.formats.delimited.search import find_tables
from caprig.formats.layout import Layout
from caprig.formats.table import Table, quoted
from caprig.formats.text import read_bytes, to_utf8
from caprig_bus.errors import CaprigError

#: First bytes, the format's name, and the module that reads it. Each module loads a library of its own.
_BINARY = (
    (b"BIO-LOGIC MODULAR FILE", "EC-Lab", "biologic"),
    (b"TDSm", "TDMS", "tdms"),
    (b"PK\x03\x04", "xlsx", "workbook"),
    (b"\x93NUMPY", "NumPy", "npy"),
)
_REFUSED = (
    (
        b"\xd0\xcf\x11\xe0",
        "this is an old-style or password-protected workbook; save it as plain xlsx or CSV",
    ),
    (b"TDSh", "this is only the index of a TDMS file; name the .tdms file"),
    (b"\x1f\x8b", "this file is compressed; unpack it first"),
    (b"version https://git-lfs", "this is a Git LFS pointer; fetch the file with: git lfs pull"),
)


def read_tables(path: Path | str, layout: Layout) -> list[Table]:
    return tables_in(read_bytes(path), layout)


def is_binary(raw: bytes) -> bool:
    return raw.startswith(tuple(magic for magic, _, _ in _BINARY))


def tables_in(raw: bytes, layout: Layout) -> list[Table]:
    """Return the tables of a file's content, or of the one sheet that `layout` names."""
    tables = _all_tables(raw, layout)
    if not tables:
        raise CaprigError("found no table of numbers; export the measurements with one row a sample")
    if layout.sheet is None:
        return tables
    chosen = [table for table in tables if table.title.casefold() == layout.sheet.casefold()]
    if not chosen:
        titles = ", ".join(dict.fromkeys(quoted(table.title, 80) for table in tables if table.title))
        raise CaprigError(
            f"there is no sheet {layout.sheet!r}; {f'choose from {titles}' if titles else 'leave out --sheet'}"
        )
    return chosen


def _all_tables(raw: bytes, layout: Layout) -> list[Table]:
    for magic, reason in _REFUSED:
        if raw.startswith(magic):
            raise CaprigError(reason)
    for magic, name, module in _BINARY:
        if raw.startswith(magic):
            reader = import_module(f"caprig.formats.containers.{module}").tables
            return _through_library(name, partial(reader, io.BytesIO(raw), layout))
    text = to_utf8(raw)
    if text[:64].lstrip().startswith(b"{") and b"PalmSens" in text[:4096]:
        from caprig.formats.containers import palmsens

        return _through_library("PalmSens", partial(palmsens.tables, text))
    return find_tables(text, layout.decimal)


def _through_library(name: str, reader: Callable[[], list[Table]]) -> list[Table]:
    """Run a parser that may raise anything on a damaged file, and that chatters about columns we never use."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return reader()
    except CaprigError:
        raise
    except Exception as error:
        cause = quoted(f"{type(error).__name__}: {error}", 80)
        raise CaprigError(
            f"this {name} file is damaged or of an unknown version ({cause}); export it as text"
        ) from None
