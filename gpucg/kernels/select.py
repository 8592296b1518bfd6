"""Picking the kernel set for a backend, and buying the compiled one once it pays."""

import contextvars
import functools
import math
import os
from collections.abc import Callable
from typing import TypeVar

from gpucg.arguments import check_choice
from gpucg.backends.base import Backend
from gpucg.backends.cupy import CudaBackend
from gpucg.backends.host import HOST
from gpucg.forking import COMPILING, cached_property
from gpucg.kernels.costs import COMPILING_PRICE, TUNED_CPU, DeviceCosts, on_threads
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.portable.on_numpy import NumpyKernels
from gpucg.kernels.portable.sparse import SparseKernels
from gpucg.kernels.protocol import CompileError, CudaFaultError, Kernels
from gpucg.machine import thread_count
from gpucg.status import warn

_Result = TypeVar("_Result")
_compile_faults: list[str] = []
_gpu_problem = contextvars.ContextVar("gpu_problem", default="")  # It keeps this call off the fused kernels.


class UncompiledKernels(NumpyKernels):
    """They state the costs of the tuned kernels. What they take beyond those is charged as rent."""

    may_compile = True

    @property
    def costs(self) -> DeviceCosts:
        return self._tuned_costs

    @cached_property
    def _tuned_costs(self) -> DeviceCosts:
        return on_threads(TUNED_CPU, thread_count())


class Compiling:
    """The purchase of the tuned kernels, within one call. It is made once the rent has reached the price."""

    def __init__(self, kernels: Kernels, sure_rent: float = 0.0) -> None:
        self.kernels = compiled_for(kernels, sure_rent)
        self._paid = sure_rent

    @property
    def is_open(self) -> bool:
        return self.kernels.may_compile

    @property
    def price(self) -> float:
        """The most that is still to be paid."""
        return COMPILING_PRICE - self._paid if self.kernels.may_compile else 0.0

    def charge(self, rent: float) -> None:
        self._paid += rent
        self.kernels = compiled_for(self.kernels, self._paid)

    def buy(self) -> None:
        self.charge(math.inf)


def kernel_mode(mode: str) -> str:
    """The argument `kernels`, with what the environment says that "auto" means."""
    chosen = os.environ.get("GPUCG_KERNELS", "").strip().lower() if mode == "auto" else ""
    return check_choice("GPUCG_KERNELS", chosen, ("auto", "portable", "tuned")) if chosen else mode


def kernels_for(backend: Backend, mode: str = "auto") -> Kernels:
    """A fresh kernel set for one call."""
    chosen = kernel_mode(mode)
    if backend is HOST:
        if chosen == "auto":
            return NumpyKernels(HOST) if _compile_faults else UncompiledKernels(HOST)
        return _cpu_kernels(mode) if chosen == "tuned" else NumpyKernels(HOST)
    if isinstance(backend, CudaBackend):
        from gpucg.kernels.cuda.trust import trusted_kernels

        return trusted_kernels(backend, "portable" if chosen == "portable" else mode, _gpu_problem.get())
    if mode == "tuned":
        raise ValueError(
            f"kernels is 'tuned', but {backend.place} has only the portable kernels; use kernels='auto'."
        )
    return PortableKernels(backend)


def compiled_for(kernels: Kernels, rent: float) -> Kernels:
    """The tuned kernels in place of uncompiled ones, if work of this rent repays them."""
    return _cpu_kernels("auto") if kernels.may_compile and rent >= COMPILING_PRICE else kernels


def sparse_kernels_for(kernels: Kernels) -> SparseKernels:
    """Those for a set-up. The reference runs on the host, whatever the backend."""
    if kernels.kind != "tuned":
        return SparseKernels()
    if isinstance(kernels.backend, CudaBackend):
        from gpucg.kernels.cuda.faults import SET_UP, is_sound
        from gpucg.kernels.cuda.sparse import CudaSparseKernels

        return CudaSparseKernels(kernels.backend) if is_sound(kernels.backend, SET_UP) else SparseKernels()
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
    return NumpyKernels(HOST)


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
    """Kernels compile on first use. If some cannot, start again without them, unless other ranks wait."""
    context = None
    faults = set()
    while True:
        try:
            return context.run(call) if context else call()
        except (CompileError, CudaFaultError) as error:
            if distributed or str(error) in faults:
                raise
            faults.add(str(error))
            if isinstance(error, CompileError):
                _note_fault(error)
            elif not error.is_replaced:
                context = contextvars.copy_context()
                context.run(_gpu_problem.set, str(error))
