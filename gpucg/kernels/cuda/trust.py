"""Compiling the fused kernels for a device, and deciding whether to trust them there."""

import contextlib
import functools
import threading
from collections import ChainMap
from typing import Any

from gpucg.backends.cupy import CudaBackend
from gpucg.backends.storage import FLOAT64
from gpucg.kernels import selftest
from gpucg.kernels.cuda import source
from gpucg.kernels.cuda.faults import FAULTS, compiling
from gpucg.kernels.cuda.kernels import CudaKernels
from gpucg.kernels.cuda.portable import PortableCudaKernels
from gpucg.kernels.protocol import CudaFaultError, Kernels
from gpucg.status import warn


def trusted_kernels(backend: CudaBackend, mode: str) -> Kernels:
    if mode != "portable":
        functions = _functions(backend)
        if backend not in FAULTS:
            # These are tried at once, because ranks could not all start again after a later failure.
            with contextlib.suppress(CudaFaultError):
                functions[source.instance("axpby", FLOAT64)]
        if backend not in FAULTS:
            return CudaKernels(backend, functions)
        problem = f"gpucg's fused kernels failed their self-test on {backend.place}: {FAULTS[backend]}."
        if mode == "tuned":
            raise RuntimeError(f"{problem} Use kernels='auto' to fall back to the portable ones.")
        _warn_once(f"{problem} The slower portable kernels run instead.")
    return PortableCudaKernels(backend)


@functools.cache
def _warn_once(message: str) -> None:
    warn(message, RuntimeWarning)


class _Functions(dict[str, Any]):
    """The kernels by name. Asking for one compiles and tests its family, unless that has been done."""

    def __init__(self, backend: CudaBackend) -> None:
        super().__init__()
        self.backend = backend
        self._lock = threading.RLock()

    def __missing__(self, name: str) -> Any:
        family = source.family_of(name)
        with self._lock, compiling(self.backend):
            if name not in self:
                names = source.families()[family]
                module = self.backend.cupy.RawModule(
                    code=source.code(), options=source.OPTIONS, name_expressions=names
                )
                untested = {name: module.get_function(name) for name in names}
                selftest.compare_with_portable(CudaKernels(self.backend, ChainMap(untested, self)), *family)
                self.update(untested)
        return self[name]


@functools.cache
def _functions(backend: CudaBackend) -> _Functions:
    return _Functions(backend)
