"""SciPy's BLAS: the addresses of its routines, and how many threads it may use."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from scipy.linalg import cython_blas, cython_lapack
from threadpoolctl import ThreadpoolController

from gpucg.backends.storage import BLAS_LETTERS, DType
from gpucg.forking import COMPILING
from gpucg.machine import free_address_space, thread_count

_Result = TypeVar("_Result")
THREADED_FLOPS = 3e8  # With fewer in one call, waking the threads of BLAS costs more than it saves.
_OPENMP = 2  # As OpenBLAS names its way of threading.
# SciPy's wheels give OpenBLAS's names a prefix, and build it with smaller buffers than the default.
_OPENBLAS_BUFFERS = {"scipy_openblas": 33 << 20, "openblas": 129 << 20}


@functools.cache
def addresses_of(routines: tuple[str, ...], dtype: DType) -> tuple[int, ...]:
    """Those of BLAS or LAPACK. They are named as for complex numbers, and without the letter of the dtype."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_of = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    names = [name if dtype.kind == "c" else name.replace("he", "sy") for name in routines]
    exported = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
    capsules = [exported[BLAS_LETTERS[dtype.char] + name] for name in names]
    return tuple(pointer_of(capsule, name_of(capsule)) for capsule in capsules)


class _Library(NamedTuple):
    """How to limit the threads of one BLAS."""

    threads: Callable[[], int]
    setting: Callable[[], int]  # The argument of `set_threads` that would restore the present limit.
    set_threads: Callable[[int], object]
    is_per_thread: bool
    buffer_bytes: int = 0  # What it maps for each thread that calls it.


def _setting_of_mkl(set_threads: Callable[[int], int]) -> int:
    """MKL tells a thread's own limit, which is 0 if it has none, only when that is changed."""
    setting = set_threads(0)
    set_threads(setting)
    return setting


def _library_of(symbols: Any) -> _Library | None:
    """MKL or OpenBLAS, by their own functions. An OpenBLAS with 64-bit integers, as NumPy's is, has none.

    threadpoolctl's setters will not do, as their scope depends on its version and on the first thread to ask.
    """
    if hasattr(symbols, "MKL_Set_Num_Threads_Local"):
        set_threads = symbols.MKL_Set_Num_Threads_Local
        setting = functools.partial(_setting_of_mkl, set_threads)
        return _Library(symbols.MKL_Get_Max_Threads, setting, set_threads, True)
    for prefix, buffer_bytes in _OPENBLAS_BUFFERS.items():
        if not hasattr(symbols, f"{prefix}_get_parallel"):
            continue
        if symbols[f"{prefix}_get_parallel"]() == _OPENMP and hasattr(symbols, "omp_set_num_threads"):
            threads = symbols.omp_get_max_threads
            return _Library(threads, threads, symbols.omp_set_num_threads, True, buffer_bytes)
        threads = symbols[f"{prefix}_get_num_threads"]
        return _Library(threads, threads, symbols[f"{prefix}_set_num_threads"], False, buffer_bytes)
    return None


@functools.cache
def _libraries() -> list[_Library]:
    """Except on Windows, SciPy's module leads to the symbols of its BLAS.

    A search of all loaded libraries comes last, since it can deadlock with an import in another thread.
    """
    own = _library_of(ctypes.CDLL(cython_blas.__file__))
    if own:
        return [own]
    with COMPILING:
        controllers = ThreadpoolController().select(user_api="blas").lib_controllers
    found = []
    for controller in controllers:
        library = _library_of(controller.dynlib)
        if controller.internal_api not in ("openblas", "mkl"):
            threads = controller.get_num_threads
            library = _Library(threads, threads, controller.set_num_threads, False)
        if library:
            found.append(library)
    return found


def check_room_for_buffers(threads: int) -> None:
    """If OpenBLAS cannot map a buffer, it tries again for ever."""
    needed = threads * max((library.buffer_bytes for library in _libraries()), default=0)
    if needed > free_address_space():
        raise MemoryError(
            f"The factorisation needs {needed >> 20} MiB for the buffers of BLAS, which the limit on this "
            "process's virtual memory does not leave; raise it (ulimit -v, ulimit -d), or use M='amg'."
        )


class _ProcessLimit:
    """Some libraries have one limit for all threads, so callers that want different ones take turns."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.changed = threading.Condition(self.lock)
        self.holders = 0
        self.threads = 0
        self.lowered: list[tuple[_Library, int]] = []

    def acquire(self, threads: int) -> None:
        with self.changed:
            self.changed.wait_for(lambda: not self.holders or self.threads == threads)
            if not self.holders:
                self.threads = threads
                for library in _libraries():
                    if not library.is_per_thread and (before := library.threads()) > threads:
                        self.lowered.append((library, before))
                        library.set_threads(threads)
            self.holders += 1

    def release(self) -> None:
        with self.changed:
            self.holders -= 1
            if not self.holders:
                self.restore()
                self.changed.notify_all()

    def restore(self) -> None:
        for library, before in self.lowered:
            if library.threads() == self.threads:  # Otherwise the user has set it in the meantime.
                library.set_threads(before)
        self.lowered.clear()


_limit = _ProcessLimit()


def _forget_holders() -> None:
    """The threads of the parent that held the limit do not exist in a child."""
    global _limit
    _limit.restore()
    _limit = _ProcessLimit()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _limit.lock.acquire(),
        after_in_parent=lambda: _limit.lock.release(),
        after_in_child=_forget_holders,
    )


def threads_allowed_here(most: int) -> int:
    """`most`, or the user's limit for this thread if that is lower. Other threads do not inherit it."""
    return min([most, *(library.threads() for library in _libraries() if library.is_per_thread)])


def threads_for(flops: float, most: int | None = None) -> int:
    return threads_allowed_here(most or thread_count()) if flops > THREADED_FLOPS else 1


@contextlib.contextmanager
def blas_threads(most: int) -> Iterator[None]:
    """Limit the calls that this thread makes. Ctrl-C could skip the end, so keep it off the main thread."""
    with contextlib.ExitStack() as undo:
        limit = _limit
        limit.acquire(most)
        undo.callback(limit.release)
        for library in _libraries():
            if library.is_per_thread:
                undo.callback(library.set_threads, library.setting())
                library.set_threads(most)
        yield


def run_limited(job: Callable[[], _Result], most: int) -> _Result:
    """Run a job of SciPy's own calls under that limit, in any thread. Others that want a limit wait."""
    libraries = _libraries()
    limit = _limit
    with limit.lock:
        limit.changed.wait_for(lambda: not limit.holders or limit.threads == most)
        return _with_lowered(libraries, job, most)


def _with_lowered(libraries: list[_Library], job: Callable[[], _Result], most: int) -> _Result:
    if not libraries:
        return job()
    library, *others = libraries
    if library.threads() <= most:
        return _with_lowered(others, job, most)
    setting = library.setting()
    try:
        library.set_threads(most)
        return _with_lowered(others, job, most)
    finally:
        # Python looks for Ctrl-C only after a call into C, so nothing can come before this one.
        library.set_threads(setting)
