"""PETSc's binary files: a sparse matrix, a vector, or one after the other. All numbers are big-endian."""

from typing import Any

import numpy as np
import scipy.sparse

from gpucg.backends.storage import HostArray
from gpucg.io.content import Malformed, require_sparse_fits
from gpucg.io.numpy_files import checked_numbers

_MATRIX = 1211216
_VECTOR = 1211214
_DENSE = -1  # In place of the number of entries.
_INTEGERS = ">i4", ">i8"
_SCALARS = ">f8", ">c16", ">f4"  # The file does not say which, but only one of them fits its length.
_SINGLE_COMPLEX = ">c8"  # It has the length of the first, so only the numbers can tell.
_TELLING = 8  # So many distinct numbers do not fit a pattern by chance.
_PLAUSIBLE = 2.0**24  # Parts of complex numbers are within this factor of each other, nearly always.


def is_petsc(data: bytes) -> bool:
    return _integer_type(data) is not None


def _integer_type(data: bytes) -> str | None:
    for integer in _INTEGERS:
        if int.from_bytes(data[: np.dtype(integer).itemsize], "big") in (_MATRIX, _VECTOR):
            return integer
    return None


def parse(data: bytes) -> dict[str, Any]:
    integer = _integer_type(data)
    assert integer
    for scalar in _SCALARS:
        try:
            found = _objects(_Stream(data), integer, scalar)
        except EOFError:
            continue
        if scalar == ">f8":
            as_complex = _objects(_Stream(data), integer, _SINGLE_COMPLEX)
            with np.errstate(all="ignore"):
                if any(_is_single_complex(found[name], as_complex[name]) for name in found):
                    return as_complex
        return found
    raise Malformed("the PETSc file is truncated or damaged")


def _is_single_complex(as_double: Any, as_complex: Any) -> bool:
    """Whether one array, read in these two ways, shows a pattern that doubles would not have by chance."""
    doubles, values = (each.data if scipy.sparse.issparse(each) else each for each in (as_double, as_complex))
    if not (values.size and np.isfinite(values).all()):
        return False
    is_square = as_complex.ndim == 2 and as_complex.shape[0] == as_complex.shape[1]
    if values.imag.any():
        # The low half of a double is random, and so would be an imaginary part of any size.
        sizes = np.unique(abs(values.imag[values.imag != 0])) / abs(values.real).max()
        if len(sizes) >= _TELLING and np.mean((sizes < _PLAUSIBLE) & (sizes > 1 / _PLAUSIBLE)) > 0.9:
            return True
        return bool(is_square and abs(as_complex - as_complex.conj().T).max() < 1e-5 * abs(values.imag).max())
    # A fraction in double precision hardly ever ends just where its upper half does.
    ends_there = (np.ascontiguousarray(values.real).view(np.uint32) % 8 > 0) & (doubles % 1 != 0)
    if len(np.unique(doubles[ends_there])) >= _TELLING:
        return True
    return is_square and _is_laplacian(as_complex) and not _is_laplacian(as_double)


def _is_laplacian(matrix: Any) -> bool:
    """Most of its rows add up to zero."""
    return bool(np.mean(abs(matrix.sum(axis=1)) < 1e-6 * abs(matrix.diagonal())) > 0.5)


class _Stream:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.position = 0

    def take(self, dtype: str, count: int) -> HostArray:
        end = self.position + count * np.dtype(dtype).itemsize
        if not self.position <= end <= len(self.data):
            raise EOFError
        numbers = np.frombuffer(self.data, dtype, count, self.position)
        self.position = end
        return numbers.astype(numbers.dtype.newbyteorder("="))


def _objects(stream: _Stream, integer: str, scalar: str) -> dict[str, Any]:
    """PETSc's own examples store A, then b, and then perhaps a first guess."""
    found: list[Any] = []
    while stream.position < len(stream.data):
        kind, rows = stream.take(integer, 2).tolist()
        if kind == _VECTOR:
            found.append(stream.take(scalar, rows))
        elif kind == _MATRIX:
            found.append(_matrix(stream, rows, integer, scalar))
        else:
            raise EOFError
    names = ["A", "b", *(f"x{number}" for number in range(len(found)))]
    return {name: checked_numbers(value) for name, value in zip(names, found, strict=False)}


def _matrix(stream: _Stream, rows: int, integer: str, scalar: str) -> Any:
    columns, entries = stream.take(integer, 2).tolist()
    if min(rows, columns) < 1:
        raise EOFError
    if entries == _DENSE:
        return stream.take(scalar, rows * columns).reshape(rows, columns)
    lengths = stream.take(integer, rows)
    indices = stream.take(integer, entries)
    values = stream.take(scalar, entries)
    if lengths.min() < 0 or sum(lengths.tolist()) != entries:
        raise EOFError
    require_sparse_fits((rows, columns), entries)
    return scipy.sparse.csr_array((values, indices, np.append(0, lengths.cumsum())), (rows, columns))
