"""Reading lines as a table in one given dialect: its heading, its row labels and its numbers."""

import csv
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.io.cells import (
    MISSING,
    STARTS_A_NUMBER,
    could_be_a_value,
    is_label,
    is_name,
    is_qualified_number,
    is_quantity,
    names_an_index,
    names_notes,
    number,
)
from gpucg.io.content import Malformed

SPACES = " "
ONE_COLUMN = "\n"
Line = tuple[int, str]


class Dialect(NamedTuple):
    delimiter: str
    decimal: str


class Table(NamedTuple):
    dialect: Dialect
    values: HostArray
    cells: list[list[str]]  # As they were written, without the row labels.
    names: list[str]  # The last line of the heading, likewise.
    first_line: int
    width: int  # Cells in a line.
    used: list[int]  # Those that hold values.


class Misfit(Malformed):
    """The lines are not a table in this dialect. `reached` says how near they came."""

    def __init__(self, cause: str, line: int | None, reached: int = 0, decisive: bool = False) -> None:
        super().__init__(cause, line)
        self.reached = reached
        self.decisive = decisive


def split(line: Line, delimiter: str) -> list[str]:
    text = line[1].replace("\t", " ").strip() if delimiter == SPACES else line[1]
    if delimiter == ONE_COLUMN:
        cells = [text]
    elif '"' not in text:
        cells = text.split(None if delimiter == SPACES else delimiter)
    else:
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise Misfit(str(error), line[0]) from None
    return [cell.strip(" \t\"'") for cell in cells]


def read(lines: list[Line], dialect: Dialect) -> Table:
    rows = [split(line, dialect.delimiter) for line in lines]
    text_columns = _text_columns(rows) if dialect.delimiter not in (SPACES, ONE_COLUMN) else set()
    leading_text = next(index for index in itertools.count() if index not in text_columns)
    labels = max(_leading(rows[-1][:-1], is_label), leading_text)
    first = next((index for index, row in enumerate(rows) if _holds_values(row[labels:])), None)
    if first is None:
        raise Misfit("there is no row of numbers in it", lines[0][0])
    if first + 1 < len(rows) and (
        _names_by_number(rows[first], rows[first + 1])
        or _names_by_quantity(rows[first], rows[first + 1], labels)
    ):
        first += 1
    _refuse_values_in_heading(lines, rows, first, labels, dialect)
    if first and rows[first - 1] == [""] and (first == 1 or is_name(lines[first - 2][1].strip())):
        first -= 1  # Not a gap below a title, but a missing value.
    above = lines[max(first - 2, 0)][1].strip()
    names = rows[first - 1] if first else []
    rows = rows[first:]
    heading = lines[first - 1] if first else (0, "")
    lines = lines[first:]
    if len(names) == 1 < first and is_name(above) and re.search(r"(^|\s)[-+]?\d+[.,]\d", names[0]):
        raise Misfit(f"{names[0]!r:.40} is not a number", heading[0], len(rows))
    width = max(map(len, rows))
    if width == 1 and dialect.delimiter != ONE_COLUMN:
        raise Misfit("there is only one column", lines[0][0], -1)
    if len(names) == width > 1 and (unnamed := _leading(names, _is_index_name)) < width:
        labels = max(labels, unnamed)
    elif names and len(names) == width - 1 and _omits_label_name(heading, lines, rows, labels, dialect):
        labels = max(labels, 1)
        names = ["", *names]
    is_index = len(names) == width and _is_index_name(names[0])
    if labels > leading_text and not is_index and not all(is_label(row[0]) for row in rows):
        raise Misfit(f"{rows[-1][0]!r:.40} is not a number", lines[-1][0], len(rows))
    filled = [
        index for index in range(labels, width) if any(row[index:][:1] not in ([], [""]) for row in rows)
    ]
    used = [index for index in filled if index not in text_columns]
    if dialect.delimiter != SPACES and len(names) == width:
        _check_names(names, filled, labels, heading[0], dialect, len(rows))
    named = [names[index] for index in used] if len(names) == width else names
    cells = [[row[index] if index < len(row) else "" for index in used] for row in rows]
    return Table(dialect, _values(cells, lines, named, dialect), cells, named, lines[0][0], width, used)


def _text_columns(rows: list[list[str]]) -> set[int]:
    """Those that hold labels or notes, and never a value, in the rows that have values."""
    has_values = [any(map(could_be_a_value, row)) for row in rows]
    body = list(itertools.compress(rows, has_values))
    heading = rows[has_values.index(True) - 1] if body and not has_values[0] else []
    found = set()
    for index, column in enumerate(itertools.zip_longest(*body, fillvalue="")):
        is_named_so = index == 0 and heading and names_an_index(heading[0])
        if not any(map(could_be_a_value, column)) and (is_named_so or any(map(is_label, column))):
            found.add(index)
    return found


def _refuse_values_in_heading(
    lines: list[Line], rows: list[list[str]], first: int, labels: int, dialect: Dialect
) -> None:
    """A row whose values are spelt in words would otherwise be dropped as a line of the heading."""
    width = len(rows[first])
    for index, row in enumerate(rows[:first]):
        if len(row) != width or not any(row[labels:]):
            continue
        guilty = next(filter(is_qualified_number, row[labels:]), None)
        has_header_above = index > 0 and len(rows[index - 1]) == width and all(rows[index - 1])
        is_labelled = labels > 0 and is_label(row[0]) and not row[0].lower().startswith("unit")
        if has_header_above and is_labelled and not _is_prose(lines[index - 1], lines[index], dialect):
            guilty = guilty or next(filter(None, row[labels:]))
        if guilty:
            raise Misfit(
                f"{guilty!r:.40} is not a number", lines[index][0], len(rows) * width, decisive=width > 1
            )


def _is_prose(line: Line, below: Line, dialect: Dialect) -> bool:
    """A title may have as many cells as the table by chance. A gap or its spacing gives it away."""
    spaced = f"{dialect.delimiter} "
    return (
        dialect.delimiter == SPACES
        or line[0] + 1 < below[0]
        or (spaced in line[1] and spaced not in below[1])
    )


def _names_by_quantity(row: list[str], below: list[str], labels: int) -> bool:
    return len(row) > 1 and all(map(is_quantity, row[labels:])) and not any(map(is_quantity, below[labels:]))


def _leading(cells: list[str], holds: Callable[[str], bool]) -> int:
    return next((index for index, cell in enumerate(cells) if not holds(cell)), len(cells))


def _is_index_name(name: str) -> bool:
    return not name or name.startswith("Unnamed: ")


def _holds_values(cells: list[str]) -> bool:
    cell = next(filter(None, cells), None)
    return cell is not None and bool(STARTS_A_NUMBER.match(cell) or MISSING.fullmatch(cell))


def _names_by_number(row: list[str], below: list[str]) -> bool:
    """pandas numbers its columns, and leaves the cell above its row labels empty."""
    counts = row[1:] == [str(index) for index in range(len(row) - 1)]
    return len(row) > 1 and not row[0] and bool(below[0]) and (counts or is_label(below[0]))


def _omits_label_name(
    heading: Line, lines: list[Line], rows: list[list[str]], labels: int, dialect: Dialect
) -> bool:
    """R's write.table has no name above its row labels. A title may be one word short too."""
    if labels:
        return all(is_label(row[0]) for row in rows)
    if all(text.lstrip().startswith('"') and text.count('"') == 2 for _, text in lines):
        return True
    counts = [int(row[0]) for row in rows if re.fullmatch("[0-9]{1,18}", row[0])]
    is_title = heading[0] + 1 < lines[0][0] or (
        len(rows[0]) == 2 and dialect.delimiter in ", " and not is_name(heading[1].strip())
    )
    if not is_title and len(counts) == len(rows) > 1 and counts == sorted(set(counts)):
        raise Misfit(
            "the first column has no name, and is ambiguous: it may hold row labels or values; start the "
            "heading with an empty name to drop it, or with a name to keep it",
            heading[0],
            len(rows) * len(rows[0]),
        )
    return False


def _check_names(
    names: list[str], used: list[int], labels: int, line: int, dialect: Dialect, rows: int
) -> None:
    if not labels and names[0] and any(number(name, dialect.decimal) is not None for name in names):
        raise Misfit(f"{names[0]!r:.40} is not a number", line, rows)
    for index in range(labels, len(names)):
        if names[index] and index not in used and not names_notes(names[index]):
            # Dropping it would renumber the others.
            raise Misfit(f"the column {names[index]!r:.40} has no values", line, rows, decisive=True)


def _values(cells: list[list[str]], lines: list[Line], names: list[str], dialect: Dialect) -> HostArray:
    values = [[number(cell, dialect.decimal) for cell in row] for row in cells]
    if not values[0]:
        raise Misfit("a value is missing", lines[0][0])
    for row, written, (line, text) in zip(values, cells, lines, strict=True):
        if None in row:
            column = row.index(None)
            reached = sum(len(row) - row.count(None) for row in values)
            if not (cell := written[column]):
                name = f"{names[column]!r:.40}" if len(names) == len(row) else column + 1
                cause = f"a value is missing: the cell in column {name} is empty"
                raise Misfit(cause, line, reached, decisive=dialect.delimiter == "\t" and "\t" in text)
            if number(cell, ".,"[dialect.decimal == "."]) is not None:
                cause = (
                    f"{cell!r:.40} is ambiguous, as other numbers have the decimal mark {dialect.decimal!r}"
                )
                raise Misfit(cause, line, reached)
            raise Misfit(f"{cell!r:.40} is not a number", line, reached)
    return np.array(values)
