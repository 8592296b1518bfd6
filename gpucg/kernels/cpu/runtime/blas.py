"""SciPy's BLAS, for compiled loops: the addresses of its routines, and how many threads it may use."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

from scipy.linalg import cython_blas
from threadpoolctl import ThreadpoolController

from gpucg.backends.storage import DType

_ROUTINES = {
    "float32": ("sgemm", "ssyrk"),
    "float64": ("dgemm", "dsyrk"),
    "complex64": ("cgemm", "cherk"),
    "complex128": ("zgemm", "zherk"),
}


@functools.cache
def gemm_and_herk(dtype: DType) -> tuple[int, ...]:
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_of = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = [cython_blas.__pyx_capi__[name] for name in _ROUTINES[dtype.name]]
    return tuple(pointer_of(capsule, name_of(capsule)) for capsule in capsules)


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _ThreadLimit:
    """BLAS has one limit for the whole process, so callers that want different ones take turns."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.holders = 0
        self.threads = 0
        self.original: list[int] = []

    def acquire(self, threads: int) -> None:
        with self.changed:
            self.changed.wait_for(lambda: not self.holders or self.threads == threads)
            if not self.holders:
                self.threads = threads
                self.original = [library.get_num_threads() or 1 for library in _libraries()]
                _set_threads([min(threads, allowed) for allowed in self.original])
            self.holders += 1

    def release(self) -> None:
        with self.changed:
            self.holders -= 1
            if not self.holders:
                _set_threads(self.original)
                self.changed.notify_all()


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)


_limit = _ThreadLimit()


def _forget_holders() -> None:
    """The threads of the parent that held the limit do not exist in a child."""
    global _limit
    if _limit.holders:
        _set_threads(_limit.original)
    _limit = _ThreadLimit()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_holders)


@contextlib.contextmanager
def blas_threads(most: int) -> Iterator[None]:
    limit = _limit
    limit.acquire(most)
    try:
        yield
    finally:
        limit.release()
