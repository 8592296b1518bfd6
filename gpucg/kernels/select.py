"""Picking the kernel set for a backend."""

from gpucg.backends.base import Backend
from gpucg.backends.cupy import CudaBackend
from gpucg.backends.host import HOST
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.portable.tiny import TinyKernels
from gpucg.kernels.protocol import Kernels

# Below this many numbers per iteration, a solve is over before compiled code could even be loaded.
TUNED_FROM = 2500


def kernels_for(backend: Backend, mode: str = "auto", size: int = 0) -> Kernels:
    """A fresh kernel set for one call that touches about `size` numbers in each iteration."""
    if isinstance(backend, CudaBackend):
        from gpucg.kernels.cuda.trust import trusted_kernels

        return trusted_kernels(backend, mode)
    if backend is HOST and mode != "portable":
        if mode == "auto" and size < TUNED_FROM:
            return TinyKernels(backend)
        from gpucg.kernels.cpu.kernels import CpuKernels

        return CpuKernels(backend)
    if mode == "tuned":
        raise ValueError(
            f"kernels is 'tuned', but {backend.place} has only the portable kernels; use kernels='auto'."
        )
    return PortableKernels(backend)
