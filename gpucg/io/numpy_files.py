"""NumPy's .npy, and .npz with named arrays or one SciPy sparse matrix. Nothing is ever unpickled."""

import io
import lzma
import math
import tokenize
import zipfile
import zlib
from typing import IO, Any

import numpy as np
import scipy.sparse

from gpucg.io.content import Malformed, require_fits, require_sparse_fits

_DAMAGE = (
    ValueError,
    EOFError,
    KeyError,
    TypeError,
    IndexError,
    RuntimeError,
    OverflowError,
    AttributeError,
    lzma.LZMAError,
    SyntaxError,
    tokenize.TokenError,
)


def _claimed_bytes(stream: IO[bytes], available: int) -> int:
    version = np.lib.format.read_magic(stream)
    read_header = (
        np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise Malformed("it holds pickled Python objects, which are never loaded; save an array of numbers")
    size = math.prod(shape) * dtype.itemsize
    require_fits(size, f"an array of shape {shape}")
    if size > available - stream.tell():
        raise Malformed(f"the file is truncated: an array of shape {shape} needs {size} bytes")
    return size


def checked_numbers(array: Any) -> Any:
    """A dense array in this machine's byte order, or a CSR array."""
    if array.dtype.kind not in "biufc":
        raise Malformed(f"it holds {array.dtype}, not numbers")
    if scipy.sparse.issparse(array):
        require_sparse_fits((array.shape[0], array.shape[-1]), 0)
        try:
            if hasattr(array, "check_format"):
                array.check_format(full_check=True)  # Conversions trust the indices.
            array = scipy.sparse.csr_array(array)
        except ValueError as error:
            raise Malformed(f"its sparse matrix is damaged ({error})") from None
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def numeric(variables: dict[str, Any]) -> dict[str, Any]:
    """Without the titles and the like that may be stored beside the numbers."""
    numbers = {name: value for name, value in variables.items() if value.dtype.kind in "biufc"}
    return {name: checked_numbers(value) for name, value in (numbers or variables).items()}


def parse_npy(data: bytes) -> Any:
    try:
        _claimed_bytes(io.BytesIO(data), len(data))
        return checked_numbers(np.load(io.BytesIO(data), allow_pickle=False))
    except Malformed:
        raise
    except _DAMAGE as error:
        raise Malformed(f"the .npy file is truncated or damaged ({error})") from None


def parse_npz(data: bytes) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            total = sum(_claimed_bytes(archive.open(member), member.file_size) for member in members)
        require_fits(total, "its arrays")
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            if {"format", "shape", "data"} <= set(arrays.files):
                require_fits(32 * int(arrays["shape"].max()), f"a matrix of shape {arrays['shape'].tolist()}")
                return {"A": checked_numbers(scipy.sparse.load_npz(io.BytesIO(data)))}
            return numeric({name: arrays[name] for name in arrays.files})
    except Malformed:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
        raise Malformed(f"the .npz file is truncated or damaged ({error})") from None
