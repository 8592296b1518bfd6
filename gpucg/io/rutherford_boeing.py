"""Assembled matrices in the Rutherford–Boeing and Harwell–Boeing formats. SciPy reads no symmetric ones."""

import re
from typing import Any

import numpy as np
import scipy.sparse

from gpucg.backends.storage import HostArray
from gpucg.io.content import Malformed, require_sparse_fits

HEADER = re.compile(
    r"(?i).*\n[ \d]+\n([rcipq])([suhzr])([ae]) +(\d{1,18}) +(\d{1,18}) +(\d{1,18})[ \d]*\n *(\(.*\)).*\n",
    re.ASCII,
)
_FORMAT = re.compile(
    r"(?i)\((?:(-?\d{1,2})P,?)?([1-9]\d{0,2})?[IEDFG]([1-9]\d?)(?:\.\d+(?:E\d)?)?\)", re.ASCII
)
_MIRRORS = {"s": np.positive, "h": np.conj, "z": np.negative}


def parse(text: str) -> Any:
    header = HEADER.match(text)
    assert header
    field, symmetry, form = (letter.lower() for letter in header.groups()[:3])
    rows, columns, entries = map(int, header.groups()[3:6])
    if form == "e":
        raise Malformed("the matrix is stored as elements; assemble it, and save it as Matrix Market", 3)
    require_sparse_fits((rows, columns), 2 * entries, 3)
    lines = text.split("\n")
    formats = re.findall(r"\([^()]*\)", header[7].replace(" ", ""))
    counts = [columns + 1, entries, *([] if field in "pq" else [entries * (1 + (field == "c"))])]
    # A fifth line describes right-hand sides.
    position = 4 + any(map(int, lines[1].split()[4:5]))
    sections = []
    for count, form in zip(counts, [*formats, "", "", ""], strict=False):
        section, position = _section(lines, position, count, form)
        sections.append(section)
    starts, indices, values = (*sections, np.ones(entries))[:3]
    if not (starts[0] == 1 and starts[-1] == entries + 1 and (np.diff(starts) >= 0).all()):
        raise Malformed("its column pointers do not fit its entries")
    if not ((indices >= 1) & (indices <= rows)).all() or (symmetry in _MIRRORS and rows != columns):
        raise Malformed(f"it has an index outside its size, {rows} x {columns}")
    layout = (
        values.view(complex) if field == "c" else values,
        indices.astype(np.int64) - 1,
        starts.astype(np.int64) - 1,
    )
    matrix = scipy.sparse.csc_array(layout, (rows, columns)).tocsr()
    if symmetry in _MIRRORS:
        below = scipy.sparse.tril(matrix, -1)
        above = scipy.sparse.triu(matrix, 1)
        if below.nnz and above.nnz:
            raise Malformed("it is marked as symmetric, but stores both triangles, which is ambiguous", 3)
        mirror = (below + above).T.tocsr()
        mirror.data = _MIRRORS[symmetry](mirror.data)
        matrix = matrix + mirror
    return scipy.sparse.csr_array(matrix)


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
