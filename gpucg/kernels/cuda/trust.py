"""Compiling the fused kernels for a device, and deciding whether to trust them there."""

import functools
import threading
from typing import Any

from gpucg.backends.cupy import CudaBackend
from gpucg.kernels.cuda import source
from gpucg.kernels.cuda.kernels import CudaKernels
from gpucg.kernels.cuda.portable import PortableCudaKernels
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.selftest import compare_with_portable
from gpucg.status import warn

_lock = threading.Lock()


def trusted_kernels(backend: CudaBackend, mode: str) -> Kernels:
    if mode != "portable":
        with _lock:
            functions, fault = _tested(backend)
        if not fault:
            return CudaKernels(backend, functions)
        problem = f"gpucg's fused kernels failed their self-test on {backend.place}: {fault}."
        if mode == "tuned":
            raise RuntimeError(f"{problem} Use kernels='auto' to fall back to the portable ones.")
        _warn_once(f"{problem} The slower portable kernels run instead.")
    return PortableCudaKernels(backend)


@functools.cache
def _warn_once(message: str) -> None:
    warn(message, RuntimeWarning)


@functools.cache
def _tested(backend: CudaBackend) -> tuple[dict[str, Any], str]:
    """The compiled kernels by name, and what is wrong with them, if anything."""
    try:
        with backend.activate():
            names = source.instances()
            module = backend.cupy.RawModule(
                code=source.code(), options=source.OPTIONS, name_expressions=names
            )
            functions = {name: module.get_function(name) for name in names}
            compare_with_portable(CudaKernels(backend, functions))
    except MemoryError:
        raise  # That says nothing about the kernels.
    except Exception as error:
        return {}, f"{type(error).__name__}: {error}"
    return functions, ""
