"""NumPy and SciPy on the CPU."""

from typing import Any

import numpy as np

from gpucg.backends.base import Backend, is_scipy_sparse
from gpucg.backends.cpu.tiny import TinyKernels
from gpucg.backends.portable import Kernels
from gpucg.backends.storage import Array, Csr, DType, HostArray

# Below this many numbers per iteration, a solve is over before compiled code could even be loaded.
TUNED_FROM = 2500


class HostBackend(Backend):
    def __init__(self) -> None:
        super().__init__("cpu", np, "cpu", on_host=True)

    @property
    def place(self) -> str:
        return "cpu"

    def to_numpy(self, array: Any) -> Any:
        return self._adopt(array)

    def _adopt(self, value: Any) -> Any:
        return value if type(value) is np.ndarray or is_scipy_sparse(value) else np.asarray(value)

    def cast(self, value: Any, dtype: DType, copy: bool = False) -> Array:
        return np.array(value, dtype=dtype, order="C", copy=copy or None)

    def is_sparse(self, value: object) -> bool:
        return is_scipy_sparse(value)

    def csr_of(self, matrix: Any) -> Csr:
        if matrix.format != "csr":
            # SciPy's conversions trust the indices; its constructors and check_format do not.
            matrix = matrix.copy()
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            matrix = matrix.tocsr()
        return Csr.of(matrix, lambda part: np.require(part, requirements=["C", "A"]))

    def sparse_operand(self, csr: Csr, dtype: DType) -> Any:
        return self.csr_to_host(Csr(csr.indptr, csr.indices, self.cast(csr.data, dtype), csr.shape))

    def inverse_factor(self, matrix: Csr, starts: HostArray, pattern: HostArray) -> HostArray:
        """FSAI's set-up, which runs on the host whatever the device."""
        from gpucg.backends.cpu.analysis import inverse_factor

        return inverse_factor(matrix, starts, pattern)

    def kernels(self, mode: str, size: int) -> Kernels:
        if mode == "portable":
            return Kernels(self)
        if mode == "auto" and size < TUNED_FROM:
            return TinyKernels(self)
        from gpucg.backends.cpu.kernels import CpuKernels

        return CpuKernels(self)


HOST = HostBackend()
