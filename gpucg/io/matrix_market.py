"""Matrix Market. SciPy parses the numbers but ignores whatever follows one, so lines are checked first."""

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from gpucg.io.content import Malformed, plain_spaces, require_sparse_fits

BANNER = re.compile(r"^[ \t\xa0]*%%? ?matrixmarket\b(.*)$", re.IGNORECASE | re.MULTILINE)
_CONTENT = re.compile(r"^[ \t]*+[^%\s].*$", re.MULTILINE)
_REAL = r"[-+]?+(?:(?:[0-9]++[.,]?+[0-9]*+|[.,][0-9]++)(?:[eEdD][-+]?+[0-9]++)?+|(?i:nan|inf(?:inity)?))"
_VALUES = {"pattern": 0, "integer": 1, "unsigned-integer": 1, "real": 1, "double": 1, "complex": 2}
_MIRRORS = {"general": None, "symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


@dataclass(frozen=True)
class _Header:
    sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    line: int  # Of the sizes.


def parse(text: str) -> Any:
    header, body = _split(plain_spaces(text))
    cleaned = _cleaned(header, body)
    sizes = " ".join(map(str, header.shape))
    field = header.field if header.field in ("pattern", "complex") else "real"
    if header.sparse:
        preamble = f"%%MatrixMarket matrix coordinate {field} general\n{sizes} {header.entries}\n"
    else:
        preamble = f"%%MatrixMarket matrix array {field} general\n{header.entries} 1\n"
    if not header.entries:
        return scipy.sparse.csr_array(header.shape) if header.sparse else np.zeros(header.shape)
    try:
        matrix = scipy.io.mmread(io.BytesIO(f"{preamble}{cleaned}\n".encode()), spmatrix=False)
    except (ValueError, OverflowError) as error:
        found = re.match(r"Line (\d+): (.*)", str(error))
        line = _line_of(header, body, int(found[1]) - 3) if found else None
        cause = (found[2] if found else str(error)).rstrip(".")
        raise Malformed(f"{cause}; the size is {sizes}, and indices count from 1", line) from None
    matrix = _expand_sparse(header, body, matrix) if header.sparse else _expand_dense(header, matrix[:, 0])
    if "integer" not in header.field:
        return matrix
    values = matrix.data if header.sparse else matrix
    is_integral = np.abs(values).max() < 2**53 and (values % 1 == 0).all()
    return matrix.astype(np.int64) if is_integral else matrix


def _split(text: str) -> tuple[_Header, str]:
    banner = BANNER.search(text)
    assert banner
    words = banner[1].lower().split()
    line = text.count("\n", 0, banner.start()) + 1
    words += ["general"] * (len(words) == 3)
    for position, choices in enumerate((("matrix", "vector"), ("coordinate", "array"), _VALUES, _MIRRORS)):
        word = words[position] if position < len(words) else ""
        if word not in choices:
            raise Malformed(f"the header has {word!r} where one of {', '.join(choices)} belongs", line)
    kind, layout, field, symmetry = words[:4]
    sparse = layout == "coordinate"
    if (kind, sparse) == ("vector", True) or (field == "pattern" and not sparse):
        raise Malformed(f"'{kind} {layout} {field}' is not supported; save it as a matrix with values", line)
    sizes = _CONTENT.search(text, banner.end())
    if not sizes:
        raise Malformed("the file is truncated: it ends before the line of sizes", line)
    line = text.count("\n", 0, sizes.start()) + 1
    numbers = sizes[0].partition("%")[0].split()
    numbers += ["1"] * (kind == "vector" and len(numbers) == 1)
    if len(numbers) != 2 + sparse or not all(re.fullmatch("[0-9]{1,40}", number) for number in numbers):
        expected = "rows, columns and entries" if sparse else "rows, columns"
        raise Malformed(f"expected {expected}, but found {sizes[0].strip()!r:.60}", line)
    rows, columns, *stated = map(int, numbers)
    if symmetry != "general" and rows != columns:
        raise Malformed(f"a {symmetry} matrix must be square, but this is {rows} x {columns}", line)
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    entries = stated[0] if sparse else rows * columns if symmetry == "general" else triangle
    require_sparse_fits((rows, columns), entries * (1 + (symmetry != "general")), line)
    return _Header(sparse, field, symmetry, (rows, columns), entries, line), text[sizes.end() + 1 :]


def _cleaned(header: _Header, body: str) -> str:
    """One entry on each line and nothing else, in the spelling that SciPy reads correctly."""
    if "%" in body:
        body = re.sub(r"%.*", "", body)
    fields = ["[0-9]++"] * 2 * header.sparse + [_REAL] * _VALUES[header.field]
    entry = r"[ \t]++".join(fields)
    valid = re.compile(rf"(?:[ \t]*+(?:{entry}[ \t]*+)?+(?:\n|\Z))*+").match(body)
    if (end := valid.end() if valid else 0) < len(body):
        text, _, rest = body[end:].partition("\n")
        expected = ["row", "column"] * header.sparse + [[], ["value"], ["real", "imaginary"]][
            _VALUES[header.field]
        ]
        cause = f"expected '{' '.join(expected)}', but found {text.strip()!r:.60}"
        hint = "; the file seems truncated" if not rest.strip() and len(text.split()) <= len(fields) else ""
        raise Malformed(cause + hint, header.line + 1 + body.count("\n", 0, end))
    if "," in body and ("." in body or not re.search(r",(?![0-9]{3}\b)|(?<![0-9])0,|[0-9]{4},", body)):
        line = header.line + 1 + body.count("\n", 0, body.index(","))
        raise Malformed(
            "this comma is ambiguous: it may mark decimals or thousands; use decimal points", line
        )
    cleaned = re.sub(r"\n\s+", "\n", body.strip()).translate(str.maketrans("dD,", "ee.", "+"))
    count = cleaned.count("\n") + bool(cleaned)
    if count != header.entries:
        problem = "the file is truncated" if count < header.entries else "there are too many entries"
        line = _line_of(header, body, min(count - 1, header.entries))
        raise Malformed(f"{problem}: the header promises {header.entries}, but there are {count}", line)
    return cleaned


def _line_of(header: _Header, body: str, entry: int) -> int:
    for index, found in enumerate(_CONTENT.finditer(body)):
        if index == entry:
            return header.line + 1 + body.count("\n", 0, found.start())
    return header.line


def _expand_sparse(header: _Header, body: str, matrix: Any) -> Any:
    if (mirror := _MIRRORS[header.symmetry]) is None:
        return matrix.tocsr()
    rows = matrix.row
    columns = matrix.col
    values = matrix.data
    if (rows < columns).any() and (rows > columns).any():
        n = np.int64(header.shape[0])
        twice = (rows < columns) & np.isin(rows * n + columns, columns * n + rows)
        if twice.any():
            raise Malformed(
                f"this entry and its mirror image are both stored, which is ambiguous in a {header.symmetry} "
                "file; keep one triangle, or write 'general' in the header",
                _line_of(header, body, int(twice.argmax())),
            )
    off = rows != columns
    positions = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    return scipy.sparse.csr_array((np.concatenate([values, mirror(values[off])]), positions), header.shape)


def _expand_dense(header: _Header, values: Any) -> Any:
    if (mirror := _MIRRORS[header.symmetry]) is None:
        return np.ascontiguousarray(values.reshape(header.shape, order="F"))
    matrix = np.zeros(header.shape, values.dtype)
    columns, rows = np.triu_indices(header.shape[0], header.symmetry == "skew-symmetric")
    matrix[columns, rows] = mirror(values)
    matrix[rows, columns] = values
    return matrix
