"""Finds the tables in a text file, whatever surrounds them.

A table is a run of rows of numbers. Its delimiter comes from its first row and its header from the lines above.
This one search serves the text formats of all instruments.
"""

import re
from collections import deque
from dataclasses import dataclass, replace
from functools import cache

from caprig.formats.cells import DELIMITERS, ONE_COLUMN, is_blank, is_number, is_remark, split
from caprig.formats.headers import is_unit, meanings, written_unit
from caprig.formats.rows import MAX_LINE, Rows
from caprig.formats.table import Decimal, Table
from caprig_bus.errors import CaprigError

MAX_COLUMNS = 2000
#: Lines of text between two tables.
MAX_TEXT_LINES = 50_000
_HEADER_REACH = 8
_PREAMBLE_BYTES = 100_000


@dataclass(frozen=True)
class _Shape:
    delimiter: str
    width: int
    #: Positions of the cells that are numbers.
    numbers: tuple[int, ...]


def find_tables(text: bytes, decimal: Decimal | None = None) -> list[Table]:
    """List the tables in UTF-8 text. Their rows are not read until they are asked for."""
    found: list[tuple[tuple[str, ...], Rows]] = []
    above: deque[str] = deque(maxlen=_HEADER_REACH)
    position = skipped = 0
    while position < len(text):
        start = position
        line, position = _line_at(text, start)
        shape = _shape(line)
        if shape and not _is_header(line, shape.delimiter):
            shape, headers = _headed(shape, above)
            if _known(headers) or _starts_a_run(shape, text, position):
                position = _end_of_rows(text, position, shape)
                rows = Rows(text, start, position, shape.delimiter, shape.width, decimal)
                _add(found, headers, rows, shape.numbers[-1] + 1)
                above.clear()
                skipped = 0
                continue
        if not is_blank(line):
            above.append(line)
        skipped += 1
        if skipped > MAX_TEXT_LINES:
            raise CaprigError(
                f"over {MAX_TEXT_LINES} lines in a row hold no table; export the measurements alone"
            )
    return [
        Table(headers, rows.read, rows.end - rows.start, "", _preamble(rows), rows.notation.decimal)
        for headers, rows in found
    ]


def _preamble(rows: Rows) -> str:
    return rows.text[: rows.start].decode() if rows.start <= _PREAMBLE_BYTES else ""


def _add(
    found: list[tuple[tuple[str, ...], Rows]], headers: tuple[str, ...], rows: Rows, filled: int
) -> None:
    """Add a table, or lengthen the last one where only a remark came between them."""
    if found and not headers:
        last_headers, last = found[-1]
        if (last.delimiter, last.width) == (rows.delimiter, rows.width):
            found[-1] = last_headers, replace(last, end=rows.end)
            return
    # Rows with more numbers than there are names are then refused: which name is missing is anyone's guess.
    width = len(headers) if 0 < len(headers) < filled else max(rows.width, len(headers))
    found.append((headers or ("",) * filled, replace(rows, width=width)))


def _line_at(text: bytes, start: int) -> tuple[str, int]:
    end = text.find(b"\n", start, start + MAX_LINE)
    if end < 0 and len(text) - start >= MAX_LINE:
        raise CaprigError(
            f"a line is over the limit of {MAX_LINE} bytes; write one row of the table on each line"
        )
    end = len(text) if end < 0 else end
    return text[start:end].decode(), end + 1


def _shape(line: str) -> _Shape | None:
    """Split a line by the delimiter that gives most numbers, and then fewest words."""
    best, shape = (0, 0), None
    if is_remark(line) or not any(map(str.isdigit, line)):
        return None
    for delimiter in [*(d for d in DELIMITERS if d in (line.strip() if d == " " else line)), ONE_COLUMN]:
        cells = split(line, delimiter)
        if len(cells) > MAX_COLUMNS:
            raise CaprigError(
                f"a row has over {MAX_COLUMNS} columns; put each quantity in a column, not a row"
            )
        numbers = tuple(position for position, cell in enumerate(cells) if is_number(cell))
        words = len(cells) - len(numbers) - cells.count("")
        prose = delimiter == " " and words > (0 if shape else len(numbers))
        if numbers and not prose and (len(numbers), -words) > best:
            best, shape = (
                (len(numbers), -words),
                _Shape(delimiter if cells[1:] else ONE_COLUMN, len(cells), numbers),
            )
    return shape


def _known(names: tuple[str, ...] | list[str]) -> int:
    return sum(
        1 for name in names if meanings(name) or (name != written_unit(name) and is_unit(written_unit(name)))
    )


def _is_header(line: str, delimiter: str) -> bool:
    """Tell a header with a number in it from a row with words in it, such as "A" and "V" for units."""
    cells = split(line, delimiter)
    return _known([cell for cell in cells if len(cell) > 1]) > max(1, sum(map(is_number, cells)))


def _starts_a_run(shape: _Shape, text: bytes, position: int) -> bool:
    """Say whether the next row is like this one. A lone line of numbers is a setting."""
    for _ in range(_HEADER_REACH):
        line, position = _line_at(text, position)
        if not is_blank(line):
            cells = split(line, shape.delimiter)
            return len(cells) == shape.width and is_number(cells[shape.numbers[0]])
    return False


def _headed(shape: _Shape, above: deque[str]) -> tuple[_Shape, tuple[str, ...]]:
    """Find the header among the lines above, and join a row of units to it."""
    candidates = [_names(line, shape) for line in above]
    # A setting such as "current,3" is no header, nor is a title that only happens to start with "Time".
    scores = [_known(names) * (_known(names) > sum(map(is_number, names))) for names in candidates]
    scores = [
        score * (score > 1 or _fits(names, shape)) for score, names in zip(scores, candidates, strict=True)
    ]
    fitting = [
        at for at, names in enumerate(candidates) if _fits(names, shape) and not any(map(is_number, names))
    ]
    if any(scores):
        at = max(range(len(scores)), key=lambda at: (scores[at], at))
    elif fitting and (shape.width > 1 or is_unit(candidates[fitting[-1]][0])):
        at = fitting[-2] if fitting[1:] and _are_units(candidates[fitting[-1]]) else fitting[-1]
    else:
        return _one_column(shape, candidates)
    if at and _are_units(candidates[at]) and _fits(candidates[at - 1], shape) and scores[at - 1]:
        at -= 1
    names = candidates[at]
    units = next((below for below in candidates[at + 1 :] if _are_units(below)), [])
    if shape.width == 1 and len(names) > 1:
        return shape, ()
    units = [unit.strip("()[]/ ").rstrip("-–") for unit in units] + [""] * len(names)
    return shape, tuple(
        f"{name} ({unit})" if unit and written_unit(name) != unit else name
        for name, unit in zip(names, units, strict=False)
    )


def _one_column(shape: _Shape, candidates: list[list[str]]) -> tuple[_Shape, tuple[str, ...]]:
    """Read "0,5" under the single name "Voltage (V)" as a decimal comma."""
    if (
        (shape.delimiter, shape.width) == (",", 2)
        and candidates
        and len(candidates[-1]) == 1 == _known(candidates[-1])
    ):
        return _Shape(ONE_COLUMN, 1, (0,)), tuple(candidates[-1])
    return shape, ()


def _fits(names: list[str], shape: _Shape) -> bool:
    return (
        len(names) > shape.numbers[-1]
        and all(names[at] for at in shape.numbers[1:])
        and not any(names[shape.width :])
    )


def _are_units(cells: list[str]) -> bool:
    return (
        any(map(is_unit, cells))
        and sum(map(is_unit, cells)) >= _known(cells)
        and not any(map(is_number, cells))
    )


def _names(line: str, shape: _Shape) -> list[str]:
    """Split a would-be header. ZPlot, for one, spaces its names above rows that have commas."""
    line = line.replace("\xa0", " ")
    if line.startswith("Definition="):
        # VersaStudio, which gives every unit but the ohm.
        line = re.sub(r"\bZ (Real|Imag),", r"Z \1 (ohm),", line.removeprefix("Definition="))
    remark = line.startswith(("#", "%"))
    line = line[1:] if remark else line
    ways = [] if shape.delimiter == " " else [split(line, shape.delimiter)]
    ways += [split(line, delimiter) for delimiter in "\t;," if delimiter in line]
    ways += [re.split(r"\s{2,}", line.strip(' "')), re.split(r"(?<!/)\s+(?![\s(\[/])", line.strip(' "'))]
    if shape.delimiter == " " and line.lstrip().startswith('"'):
        ways.insert(0, split(line, " "))
    if shape.width == 1:
        ways = [names for names in ways if _known(names) > 1] or ways
    ways = [names[1:] if remark and not names[0] and len(names) > shape.width else names for names in ways]
    return next(
        (names for names in ways if _fits(names, shape)), ways[0] if shape.delimiter != " " else ways[-1]
    )


@cache
def _unusual_row(delimiter: str, position: int) -> re.Pattern[bytes]:
    """Match the line feed before a line that is not blank and has no plain number in the cell at `position`."""
    mark = r" \t" if delimiter == " " else re.escape(delimiter)
    cell = rf"[ \t]*+[^{mark}\n]++" if delimiter == " " else rf'(?:"[^"\n]*+")?+[^{mark}\n]*+[{mark}]'
    lead = r'[ \t"]' if delimiter in " ," else '[ "]'
    number = rf'{lead}*+[-+.]*+\d[-+\d.eE{"" if delimiter == "," else ","}]*+(?:"| *+(?:[{mark}\n]|\Z)|(?= ))'
    return re.compile(rf"\n(?!{cell * position}{number}|[ \t,;]*+\n)".encode())


def _end_of_rows(text: bytes, position: int, shape: _Shape) -> int:
    """Find the first line that is not a row, not even a damaged one."""
    unusual = _unusual_row(shape.delimiter, shape.numbers[0])
    while match := unusual.search(text, position - 1):
        line, position = _line_at(text, match.end())
        cells = split(line, shape.delimiter)
        damaged = 2 * sum(map(is_number, cells)) >= len(shape.numbers) and not _is_header(
            line, shape.delimiter
        )
        if is_remark(line) or not (damaged or is_blank(line)):
            return match.end()
    return len(text)
