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

_HEADER, _COMPRESSED, _CHUNK = 128, 15, 1 << 24


def parse(data: bytes) -> Any:
    if data.startswith(b"MATLAB 7.3"):
        raise Malformed(
            "this .mat file is in version 7.3, which is HDF5; save it with -v7, or as Matrix Market"
        )
    try:
        require_fits(2 * _unpacked_size(data), "its arrays")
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


def _unpacked_size(data: bytes) -> int:
    """SciPy would unpack any amount, and unpacking alone checks each variable's checksum."""
    order, position, size = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">", _HEADER, len(data)
    while position < len(data):
        kind, length = struct.unpack_from(f"{order}II", data, position)
        packed, position = data[position + 8 : position + 8 + length], position + 8 + length
        stream = zlib.decompressobj()
        while kind == _COMPRESSED and packed and not stream.eof:
            size += len(stream.decompress(packed, _CHUNK))
            require_fits(size, "its arrays")
            packed = stream.unconsumed_tail
    return size
