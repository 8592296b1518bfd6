"""Tables of numbers, as spreadsheets and scripts in any locale write them.

The text is read in every dialect that it could be in. If two give different numbers, and nothing in the file
tells them apart, the error names both.
"""

import contextlib
import io
import re
from typing import Any

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.io import cells, table, triplets
from gpucg.io.content import Malformed, plain_spaces, require_fits
from gpucg.io.table import ONE_COLUMN, SPACES, Dialect, Line, Misfit, Table

_SAMPLE = 1 << 14  # Characters from which the dialect of a large file is told.
_PIECE = 1 << 20
_BYTES_PER_CELL = 200  # While it is a Python string and a Python number.
_TIGHT_SPACE = re.compile(r"(?<=\d)[\xa0\u2007\u2009\u202f](?=\d{3}(?!\d))")


def parse(text: str, decimal: str | None, rows: int | None, square: bool, is_sparse: bool = False) -> Any:
    """One column gives a vector. `rows`, if known, settles a doubtful header; `square` expects a matrix.

    If the name of the file says that it `is_sparse`, the result is a sparse matrix or None.
    """
    # No program separates columns by a no-break space, so between digits it marks thousands.
    text = text if text.isascii() else plain_spaces(_TIGHT_SPACE.sub("'", text))
    found = _read_large(text, decimal) if len(text) > 2 * _SAMPLE else None
    if found is None:
        require_fits(_BYTES_PER_CELL * sum(map(text.count, "\n\t,;| ")) // 2, "its cells")
        found = _read(_lines(text), decimal)
    values = found.values[1:] if _starts_with_column_numbers(found, rows, square) else found.values
    order = triplets.named_order(found.names) if values.shape[1] == 3 else None
    if order:
        return triplets.to_matrix(values[:, order], rows)
    indices = [column for column, name in enumerate(found.names) if cells.names_an_index(name)]
    if values.shape[1] == len(found.names) > 1 and indices:
        values = _without_index(values, indices[0], found)
    elif is_sparse or (square and triplets.could_be(values)):
        sized = triplets.under_a_size_line(values, found.first_line)
        if sized is not None:
            return sized
        if is_sparse and triplets.may_give_sizes(values):
            return None
        if values.shape[1] == triplets.NODAL_COLUMNS:
            return triplets.from_nodes(values)
        return triplets.to_matrix(values, rows) if values.shape[1] == 3 else None
    return values[:, 0] if values.shape[1] == 1 else values


def _without_index(values: HostArray, column: int, found: Table) -> HostArray:
    index = values[:, column].real
    if not (index == np.floor(index)).all():
        return values
    if not (np.diff(index) > 0).all():
        raise Malformed(
            f"the column {found.names[column]!r:.40} looks like an index, but does not count up; "
            "sort the rows by it, or rename it if it holds values",
            found.first_line + int(np.argmin(np.diff(index) > 0)) + 1,
        )
    return np.delete(values, column, axis=1)


def _lines(text: str) -> list[Line]:
    """Without comments and empty rows. ``#N/A`` is no comment, and ``""`` is an empty cell."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if "#" in line or "%" in line:
            for comment in re.finditer(r"(?:^\s*%|(?:^|\s+)(#[^\s,;|]*))", line):
                if not cells.MISSING.fullmatch(comment[1] or ""):
                    line = line[: comment.start()]
                    break
        if line.strip(' \t,;|"') or line.strip() == '""':
            lines.append((number, line))
    return lines


def _read(lines: list[Line], decimal: str | None) -> Table:
    if not lines:
        raise Malformed("there is no row of numbers in it")
    last = re.sub(r'"[^"]*"', "0", lines[-1][1])
    delimiters = [mark for mark in ";|" if mark in last][:1] or [
        *(mark for mark in "\t," if any(mark in line for _, line in lines[-1000:])),
        *(SPACES, ONE_COLUMN),
    ]
    marks = [decimal] if decimal else ".," if any("," in line for _, line in lines) or ";" in last else "."
    readings = []
    misfits = []
    for dialect in (Dialect(delimiter, mark) for delimiter in delimiters for mark in marks):
        if dialect == (",", ",") and '"' not in lines[-1][1] + lines[0][1] and decimal:
            continue
        try:
            readings.append(table.read(lines, dialect))
        except Misfit as misfit:
            misfits.append(misfit)
    certain = [
        reading for reading in readings if reading.dialect.delimiter in ";|\t" and len(reading.used) > 1
    ]
    decisive = [misfit for misfit in misfits if misfit.decisive]
    if decisive and not certain:
        raise decisive[0]
    if not readings:
        raise max(misfits, key=lambda misfit: (misfit.reached, misfit.line))
    return _choose(certain or readings, lines, decimal)


def _choose(readings: list[Table], lines: list[Line], decimal: str | None) -> Table:
    for fits in (_matches_heading, _is_usual):
        readings = [reading for reading in readings if fits(reading, lines)] or readings
    first = readings[0]
    for other in readings[1:] if decimal != "." else ():  # That option also means that commas separate.
        if not np.array_equal(first.values, other.values, equal_nan=True):
            same_shape = first.values.shape == other.values.shape
            row = int((first.values != other.values).any(axis=1).argmax()) if same_shape else 0
            line, text = [line for line in lines if line[0] >= first.first_line][row]
            both = " or as ".join(
                " and ".join(f"{v:.12g}" for v in r.values[row, :4]) for r in (first, other)
            )
            fix = (
                "say with --decimal (decimal= in Python) whether the decimal mark is '.' or ','"
                if first.dialect.decimal != other.dialect.decimal
                else "head one column with its name, or separate several with ';'"
            )
            kind = "decimals or thousands" if same_shape else "one column or several"
            raise Malformed(f"{text.strip()!r:.40} is ambiguous ({kind}): it reads as {both}; {fix}", line)
    return first


def _matches_heading(reading: Table, lines: list[Line]) -> bool:
    """Words above the numbers may be a title, so only what looks like column names counts."""
    above = next((text for number, text in lines if number == reading.first_line - 1), "").strip()
    if reading.dialect.delimiter == ONE_COLUMN:
        return cells.is_name(above)
    return reading.dialect.delimiter == "," and len(reading.names) == len(reading.used) > 1 and bool(above)


def _is_usual(reading: Table, lines: list[Line]) -> bool:
    """Whether a program would write these numbers this way."""
    delimiter, decimal = reading.dialect
    written = [cell for row in reading.cells for cell in row]
    if delimiter in (",", SPACES):
        if any(re.match(r"0\d|-0$|-?\d+[ ']\d", cell) for cell in written):
            # These are the halves of one number.
            return False
        return not (reading.width == 2 and all(re.fullmatch(r"\d+[eE].*", row[-1]) for row in reading.cells))
    if delimiter == ONE_COLUMN:  # 100 200 is two columns, unless a heading puts that in doubt.
        whole = [cell for cell in written if cells.is_grouped(cell, decimal) and decimal not in cell]
        return len(whole) < len(written) or bool(reading.names and not re.search("[ ,]", reading.names[0]))
    if delimiter == ";":  # It is the delimiter of locales with decimal commas.
        return decimal == "," or not any("," in cell for cell in written)
    return decimal == "." or any("," in cell for cell in written)


def _starts_with_column_numbers(found: Table, rows: int | None, square: bool) -> bool:
    """pandas heads unnamed columns 0, 1, 2…, which could be a row of values too."""
    count, width = found.values.shape
    if found.names or count < 2 or found.cells[0] != [str(index) for index in range(width)]:
        return False
    if rows is not None or square:
        return bool(count == (width if square else rows or 0) + 1)
    others = [cell for row in found.cells[1:] for cell in row]
    if any(re.fullmatch(r"[-+]?\d+", cell) for cell in others):
        return False
    if width == 1 and not any(re.search(r"[.,]0$|\d{15}", cell) for cell in others):
        return False
    raise Malformed(
        f"{', '.join(found.cells[0])!r:.40} is ambiguous: it may be a header of column numbers, or values; "
        "delete the line, or write its first value as 0.0",
        found.first_line,
    )


def _read_large(text: str, decimal: str | None) -> Table | None:
    """Tell the dialect from the first lines, and let NumPy read the rest. None if anything does not fit."""
    with contextlib.suppress(ValueError):
        cut = text.index("\n", _SAMPLE)
        head = _read(_lines(text[:cut]), decimal)
        require_fits(16 * len(head.used) * (len(text) * len(head.values) // cut), "its numbers")
        pieces = [head.values]
        while cut < len(text):
            start = cut
            cut = text.find("\n", cut + _PIECE) + 1 or len(text)
            if data := text[start:cut].strip("\n").encode():
                pieces.append(_load(data, head))
        return head._replace(values=np.concatenate(pieces))
    return None


def _load(data: bytes, head: Table) -> HostArray:
    delimiter, decimal = head.dialect
    if data.isspace() or (decimal == "," and (b"." in data or delimiter == ",")):
        raise ValueError("NumPy would misread this")
    # A field for every cell makes NumPy refuse a line with too many.
    fields = [(str(index), np.float64 if index in head.used else "S1") for index in range(head.width)]
    records = np.loadtxt(
        io.BytesIO(data.replace(b",", b".") if decimal == "," else data),
        np.dtype(fields),
        comments=None,
        delimiter=None if delimiter in (SPACES, ONE_COLUMN) else delimiter,
        quotechar='"',
        ndmin=1,
        encoding="latin-1",
    )
    if any(records[name].any() for name, kind in fields[head.used[0] :] if kind == "S1"):
        raise ValueError("an empty column has a value")
    return np.column_stack([records[str(index)] for index in head.used])
