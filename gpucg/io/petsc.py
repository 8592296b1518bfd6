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
            return _objects(_Stream(data), integer, scalar)
        except EOFError:
            continue
    raise Malformed("the PETSc file is truncated or damaged")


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
