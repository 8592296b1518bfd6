"""MATLAB's .mat files, of versions 4 to 7."""

import io
import struct
import zlib
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from gpucg.io.content import Malformed, require_fits
from gpucg.io.numpy_files import numeric

_HEADER = 128
_HEADER_4 = 20
_ITEM_SIZES_4 = 8, 4, 4, 2, 2, 1
_TYPES_4 = [10 * precision + kind for precision in range(6) for kind in range(3)]
_MATRIX = 14
_COMPRESSED = 15
_CHUNK = 1 << 24
_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # The types of element that hold no others.
# Classes of matrix, and a flag.
_TEXT = 4
_SPARSE = 5
_LAST_NUMERIC = 15
_COMPLEX = 0x800


def is_matlab(data: bytes) -> bool:
    return (data.startswith(b"MATLAB ") and b"MAT-file" in data[:20]) or _version_4_order(data) is not None


def _version_4_order(data: bytes) -> str | None:
    """That version has no signature. It starts with a type code, a shape, a flag and a name."""
    for order, machine in ("<", 0), (">", 1000):
        if len(data) > _HEADER_4:
            code, rows, columns, is_complex, name = struct.unpack_from(f"{order}5i", data)
            is_typed = code - machine in _TYPES_4 and is_complex in (0, 1) and min(rows, columns) >= 0
            if is_typed and 1 < name < 256 and data[_HEADER_4 + name - 1 : _HEADER_4 + name] == b"\0":
                return order
    return None


def _check_version_4(data: bytes, order: str) -> None:
    """SciPy's reader would allocate whatever a header claims."""
    position = 0
    while position < len(data):
        code, rows, columns, is_complex, name = struct.unpack_from(f"{order}5i", data, position)
        if code % 1000 not in _TYPES_4 or min(rows, columns, name, is_complex) < 0:
            raise ValueError("a variable is of no known type")
        position += _HEADER_4 + name + rows * columns * (1 + is_complex) * _ITEM_SIZES_4[code % 100 // 10]
    if position > len(data):
        raise ValueError("a variable is cut short")


def parse(data: bytes) -> dict[str, Any]:
    if data.startswith(b"MATLAB 7.3"):
        raise Malformed(
            "this .mat file is in version 7.3, which is HDF5; save it with -v7, or as Matrix Market"
        )
    try:
        order = _version_4_order(data)
        if order:
            _check_version_4(data, order)
        else:
            _check_elements(memoryview(data)[_HEADER:], "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">")
        found = {
            name: value
            for name, value in scipy.io.loadmat(io.BytesIO(data), spmatrix=False).items()
            if name[0] != "_"
        }
    except Malformed:
        raise
    except Exception as error:  # SciPy's reader raises whatever the damage leads to.
        raise Malformed(f"the .mat file is truncated or damaged ({error})") from None
    if "Problem" in found and "A" in (found["Problem"].dtype.names or ()) and found["Problem"].size == 1:
        problem = found["Problem"]  # This is how SuiteSparse stores a system.
        found = {name: problem[name].item() for name in ("A", "b") if name in problem.dtype.names}
    return numeric(
        {
            name: value if scipy.sparse.issparse(value) else np.asarray(value, order="C")
            for name, value in found.items()
        }
    )


def _check_elements(data: memoryview, order: str, is_matrix: bool = False) -> None:
    """SciPy's reader crashes on an element of the wrong type, and would unpack any amount."""
    position = 0
    kinds = []
    while position < len(data):
        kind, length = struct.unpack_from(f"{order}II", data, position)
        kind, length = (kind & 0xFFFF, 0) if kind >> 16 else (kind, length)  # A small one lies in its tag.
        body = data[position + 8 : position + 8 + length]
        if len(body) < length or kind not in (*_NUMBERS, _MATRIX, _COMPRESSED):
            raise ValueError("an element is cut short, or of no known type")
        if kind in (_MATRIX, _COMPRESSED):
            _check_elements(body if kind == _MATRIX else _unpacked(body), order, kind == _MATRIX)
        position += 8 + length + -length % 8 * (kind != _COMPRESSED)
        kinds.append(kind)
    if is_matrix and kinds:
        _, length, flags = struct.unpack_from(f"{order}III", data)
        parts = 4 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & _COMPLEX)
        holds_numbers = _TEXT <= flags & 0xFF <= _LAST_NUMERIC
        if length != 8 or (holds_numbers and not (len(kinds) >= parts and _NUMBERS.issuperset(kinds))):
            raise ValueError("a matrix lacks one of its parts")


def _unpacked(packed: Any) -> memoryview:
    stream = zlib.decompressobj()
    whole = bytearray()
    while not stream.eof:  # Only at its end is the checksum tested.
        piece = stream.decompress(packed, _CHUNK)
        if not piece:  # MATLAB may leave out the end. If more is missing, an element will be cut short.
            break
        whole += piece
        require_fits(2 * len(whole), "its arrays")
        packed = stream.unconsumed_tail
    if not whole:
        raise ValueError("a compressed variable is cut short")
    return memoryview(whole)
