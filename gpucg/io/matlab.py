"""MATLAB's .mat files, with one matrix or a SuiteSparse `Problem`."""

import io
import struct
import zlib
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from gpucg.io.content import Malformed, require_fits
from gpucg.io.numpy_files import checked_numbers

_HEADER = 128
_MATRIX = 14
_COMPRESSED = 15
_CHUNK = 1 << 24
_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # The types of element that hold no others.
# Classes of matrix, and a flag.
_TEXT = 4
_SPARSE = 5
_LAST_NUMERIC = 15
_COMPLEX = 0x800


def parse(data: bytes) -> Any:
    if data.startswith(b"MATLAB 7.3"):
        raise Malformed(
            "this .mat file is in version 7.3, which is HDF5; save it with -v7, or as Matrix Market"
        )
    try:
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
        found = {"A": found["Problem"]["A"].item()}
    if len(found) != 1:
        raise Malformed(f"it is ambiguous, with variables {list(found)!r:.80}; save just one")
    [value] = found.values()
    return checked_numbers(value if scipy.sparse.issparse(value) else np.asarray(value, order="C"))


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
        if not piece and not stream.eof:
            raise ValueError("a compressed variable is cut short")
        whole += piece
        require_fits(2 * len(whole), "its arrays")
        packed = stream.unconsumed_tail
    return memoryview(whole)
