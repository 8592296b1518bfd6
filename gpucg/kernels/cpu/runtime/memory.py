"""Host memory as the compiled loops want it."""

import ctypes
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import DType, HostArray

_CACHE_LINE = 64


def address(array: HostArray) -> int:
    """``array.ctypes.data``, which is several times slower."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type, unused-ignore]
    except (TypeError, ValueError):  # It is read-only or empty.
        return int(array.ctypes.data)


def aligned(allocate: Callable[..., HostArray], shape: tuple[int, ...], dtype: DType) -> HostArray:
    """An array that starts on a cache line, so that no vector straddles two."""
    raw = allocate(math.prod(shape) * dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -address(raw) % _CACHE_LINE)


def aligned_zeros(shape: tuple[int, ...], dtype: DType) -> HostArray:
    return aligned(np.zeros, shape, dtype)


class ReusedMemory:
    """Hands out the same memory again once no view of it is left: fresh pages cost more than filling them."""

    def __init__(self) -> None:
        self._memory = np.empty(0, np.uint8)
        self._lease: Callable[[], Any] = lambda: None

    def allocate(self, size: int, dtype: type[np.uint8]) -> HostArray:
        if self._lease() is not None or len(self._memory) != size:
            self._memory = np.empty(size, dtype)
        # Views refer to the last array in the chain of bases, which the memoryview makes this one.
        lease = np.frombuffer(self._memory.data, dtype)
        self._lease = weakref.ref(lease)
        return lease
