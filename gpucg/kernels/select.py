"""Picking the kernel set for a backend."""

import functools
import os
from collections.abc import Callable
from typing import TypeVar

from gpucg.backends.base import Backend
from gpucg.backends.cupy import CudaBackend
from gpucg.backends.host import HOST
from gpucg.forking import COMPILING
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.portable.sparse import SparseKernels
from gpucg.kernels.portable.tiny import TinyKernels
from gpucg.kernels.protocol import CompileError, CudaFaultError, Kernels
from gpucg.status import warn

# Below this many numbers per iteration, a solve is over before compiled code could even be loaded.
TUNED_FROM = 2500

_Result = TypeVar("_Result")
_compile_faults: list[str] = []


def kernels_for(backend: Backend, mode: str = "auto", size: int = 0) -> Kernels:
    """A fresh kernel set for one call that touches about `size` numbers in each iteration."""
    if isinstance(backend, CudaBackend):
        from gpucg.kernels.cuda.trust import trusted_kernels

        return trusted_kernels(backend, mode)
    if backend is HOST and mode != "portable":
        return TinyKernels(backend) if mode == "auto" and size < TUNED_FROM else _cpu_kernels(mode)
    if mode == "tuned":
        raise ValueError(
            f"kernels is 'tuned', but {backend.place} has only the portable kernels; use kernels='auto'."
        )
    return PortableKernels(backend)


def sparse_kernels_for(kernels: Kernels) -> SparseKernels:
    """Those for a set-up. The reference runs on the host, whatever the backend."""
    if kernels.kind != "tuned":
        return SparseKernels()
    if isinstance(kernels.backend, CudaBackend):
        from gpucg.kernels.cuda.sparse import CudaSparseKernels

        return CudaSparseKernels(kernels.backend)
    from gpucg.kernels.cpu.sparse import CpuSparseKernels

    return CpuSparseKernels()


def _cpu_kernels(mode: str) -> Kernels:
    try:
        if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
            raise CompileError("NUMBA_DISABLE_JIT is set")
        if not _compile_faults:
            return _cpu_kernels_class()(HOST)
    except TimeoutError:  # The user's time limit is an OSError too.
        raise
    except (CompileError, ImportError, OSError) as error:
        _note_fault(error, quietly=mode == "tuned")
    if mode == "tuned":
        raise RuntimeError(
            f"kernels is 'tuned', but they cannot be compiled ({_compile_faults[0]}); use 'auto'."
        )
    return PortableKernels(HOST)


@functools.cache
def _cpu_kernels_class() -> type[Kernels]:
    with COMPILING:
        from gpucg.kernels.cpu.kernels import CpuKernels

    return CpuKernels


def _note_fault(error: Exception, quietly: bool = False) -> None:
    if _compile_faults:
        return
    _compile_faults.append(str(error).partition("\n")[0])
    if not quietly:
        problem = f"gpucg's CPU kernels cannot be compiled ({_compile_faults[0]})."
        warn(f"{problem} The slower portable kernels run instead.", RuntimeWarning)


def retrying_portably(call: Callable[[], _Result], distributed: bool) -> _Result:
    """Kernels compile on first use. If one cannot, start again without them, unless other ranks wait."""
    try:
        return call()
    except (CompileError, CudaFaultError) as error:
        if distributed:
            raise
        if isinstance(error, CompileError):
            _note_fault(error)
    return call()
