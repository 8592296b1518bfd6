"""Assembled matrices in the Rutherford–Boeing and Harwell–Boeing formats. SciPy reads no symmetric ones."""

import re
from typing import Any

import numpy as np
import scipy.sparse

from gpucg.backends.storage import HostArray
from gpucg.io.content import Malformed, require_fits, require_sparse_fits
from gpucg.io.variables import Contents

HEADER = re.compile(
    r"(?i).*\n[ \d]+\n([rcipq])([suhzr])([ae]) +(\d{1,18}) +(\d{1,18}) +(\d{1,18})[ \d]*\n *(\(.*\)).*\n",
    re.ASCII,
)
_FORMAT = re.compile(
    r"(?i)\((?:(-?\d{1,2})P,?)?([1-9]\d{0,2})?[IEDFG]([1-9]\d?)(?:\.\d+(?:E\d)?)?\)", re.ASCII
)
_LOADS = re.compile(r"(?i) *([fm])[a-z ]*(\d{1,18})(?: +(\d{1,18}))?", re.ASCII)
_MIRRORS = {"s": np.positive, "h": np.conj, "z": np.negative}


def parse(text: str) -> Contents:
    header = HEADER.match(text)
    assert header
    field, symmetry, form = (letter.lower() for letter in header.groups()[:3])
    rows, columns, entries = map(int, header.groups()[3:6])
    if form == "e":
        raise Malformed("the matrix is stored as elements; assemble it, and save it as Matrix Market", 3)
    require_sparse_fits((rows, columns), 2 * entries, 3)
    lines = text.split("\n")
    formats = re.findall(r"\([^()]*\)", header[7].replace(" ", ""))
    has_loads = any(map(int, lines[1].split()[4:5]))  # A fifth line then describes them.
    sections = _Sections(lines, 4 + has_loads, field == "c")
    value_format = None if field in "pq" else _nth(formats, 2)
    matrix = sections.compressed((rows, columns), entries, formats, value_format).tocsr()
    if symmetry in _MIRRORS and rows != columns:
        raise Malformed(f"it has an index outside its size, {rows} x {columns}")
    if symmetry in _MIRRORS:
        below = scipy.sparse.tril(matrix, -1)
        above = scipy.sparse.triu(matrix, 1)
        if below.nnz and above.nnz:
            raise Malformed("it is marked as symmetric, but stores both triangles, which is ambiguous", 3)
        mirror = (below + above).T.tocsr()
        mirror.data = _MIRRORS[symmetry](mirror.data)
        matrix = matrix + mirror
    loads = _loads(sections, rows, formats, _nth(formats, 3 if value_format else -1)) if has_loads else None
    return Contents(scipy.sparse.csr_array(matrix), loads, "the right-hand sides")


def _nth(formats: list[str], number: int) -> str:
    return formats[number] if number < len(formats) else ""


class _Sections:
    """The numbers after the header. Each section starts on a new line."""

    def __init__(self, lines: list[str], position: int, is_complex: bool) -> None:
        self.lines = lines
        self.position = position
        self.is_complex = is_complex

    def numbers(self, count: int, form: str) -> HostArray:
        found, self.position = _section(self.lines, self.position, count, form)
        return found

    def values(self, count: int, form: str) -> HostArray:
        return self.numbers(2 * count, form).view(complex) if self.is_complex else self.numbers(count, form)

    def compressed(self, shape: tuple[int, int], entries: int, formats: list[str], form: str | None) -> Any:
        """A matrix by columns. Without a `form` for its values, they are ones."""
        starts = self.numbers(shape[1] + 1, _nth(formats, 0))
        indices = self.numbers(entries, _nth(formats, 1))
        values = np.ones(entries) if form is None else self.values(entries, form)
        if not (starts[0] == 1 and starts[-1] == entries + 1 and (np.diff(starts) >= 0).all()):
            raise Malformed("its column pointers do not fit its entries")
        if not ((indices >= 1) & (indices <= shape[0])).all():
            raise Malformed(f"it has an index outside its size, {shape[0]} x {shape[1]}")
        layout = values, indices.astype(np.int64) - 1, starts.astype(np.int64) - 1
        return scipy.sparse.csc_array(layout, shape)


def _loads(sections: _Sections, rows: int, formats: list[str], form: str) -> Any:
    """They are full, or stored as the matrix is. The guesses and solutions that may follow are not read."""
    found = _LOADS.match(sections.lines[4])
    if not found:
        raise Malformed("it should describe the right-hand sides, by F or M and their number", 5)
    count = int(found[2])
    if not count:
        return None
    if found[1] in "Mm":
        entries = int(found[3] or 0)
        require_sparse_fits((rows, count), entries, 5)
        return sections.compressed((rows, count), entries, formats, form)
    require_fits(16 * rows * count, f"{count} right-hand sides", 5)
    loads = sections.values(rows * count, form).reshape(count, rows).T
    return loads[:, 0] if count == 1 else np.ascontiguousarray(loads)


def _section(lines: list[str], first: int, count: int, form: str) -> tuple[HostArray, int]:
    """`count` numbers in a Fortran format, and the line after them."""
    if not (found := _FORMAT.fullmatch(form)):
        raise Malformed(f"{form!r:.30} is not a Fortran format for a row of numbers", 4)
    scale = int(found[1] or 0)
    per_line = int(found[2] or 1)
    width = int(found[3])
    stop = first + -(-count // per_line)
    fields = list[str]()
    for line in lines[first:stop]:
        wanted = min(per_line, count - len(fields))
        words = line.split()
        # Fields may touch, and some writers ignore their width.
        fields += (
            words if len(words) == wanted else [line[i * width : (i + 1) * width] for i in range(wanted)]
        )
    if len(fields) < count or (stop == len(lines) and len(lines[-1]) < width * wanted):
        raise Malformed("the file is truncated", len(lines))
    values = np.empty(count)
    for index, text in enumerate(fields):
        # Fortran drops the E of a long exponent, and applies a scale factor only where there is no exponent.
        plain = re.sub(r"(?<=[\d.])(?=[-+])", "e", text.lower().replace("d", "e").replace("e ", "e+"))
        try:
            values[index] = float(plain) / (1 if "e" in plain else 10.0**scale)
        except ValueError:
            raise Malformed(f"{text!r:.40} is not a number", first + index // per_line + 1) from None
    return values, stop
