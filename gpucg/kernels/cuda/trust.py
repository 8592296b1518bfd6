"""Compiling the fused kernels for a device, and deciding whether to trust them there."""

import functools
import threading
from collections import ChainMap
from typing import Any

from gpucg.backends.cupy import CudaBackend
from gpucg.backends.storage import FLOAT64
from gpucg.kernels import selftest
from gpucg.kernels.cuda import fronts_selftest, source
from gpucg.kernels.cuda.faults import FACTOR, compiling
from gpucg.kernels.cuda.kernels import CudaKernels
from gpucg.kernels.cuda.portable import PortableCudaKernels
from gpucg.kernels.protocol import CudaFaultError, Kernels


def trusted_kernels(backend: CudaBackend, mode: str, problem: str = "") -> Kernels:
    """With a `problem`, the call needs a family that has failed."""
    if mode != "portable":
        functions = _functions(backend)
        try:  # These are tried at once, because ranks could not all start again after a later failure.
            functions[source.instance("axpby", FLOAT64)]
        except CudaFaultError as error:
            if error.is_replaced:  # Its test has tried the set-up's kernels, and can now do without them.
                return trusted_kernels(backend, mode, problem)
            problem = str(error)
        if not problem:
            return CudaKernels(backend, functions)
        if mode == "tuned":
            raise RuntimeError(f"{problem} Use kernels='auto' to fall back to the portable ones.")
    return PortableCudaKernels(backend)


class _Functions(dict[str, Any]):
    """The kernels by name. Asking for one compiles and tests its family, unless that has been done."""

    def __init__(self, backend: CudaBackend) -> None:
        super().__init__()
        self.backend = backend
        self._lock = threading.RLock()

    def __missing__(self, name: str) -> Any:
        family = job, dtype = source.family_of(name)
        with self._lock, compiling(self.backend, FACTOR if job == FACTOR else f"{job} in {dtype}"):
            if name not in self:
                names = source.families()[family]
                module = self.backend.cupy.RawModule(
                    code=source.code(), options=source.OPTIONS, name_expressions=names
                )
                untested = {name: module.get_function(name) for name in names}
                kernels = CudaKernels(self.backend, ChainMap(untested, self))
                if job == FACTOR:
                    fronts_selftest.compare_with_numpy(kernels, dtype)
                else:
                    selftest.compare_with_portable(kernels, job, dtype)
                self.update(untested)
        return self[name]


@functools.cache
def _functions(backend: CudaBackend) -> _Functions:
    return _Functions(backend)
