"""NumPy and SciPy on the CPU."""

from typing import Any

import numpy as np

from gpucg.backends.base import MutableBackend
from gpucg.backends.storage import Array, Csr, DType, HostArray
from gpucg.backends.transfer import is_sparse_of, to_host


class HostBackend(MutableBackend):
    def __init__(self) -> None:
        super().__init__("cpu", np, "cpu", on_host=True)

    @property
    def place(self) -> str:
        return "cpu"

    def owns(self, value: Any) -> bool:
        return type(value) is np.ndarray

    def asarray(self, value: Any) -> Any:
        return to_host(value)

    def _adopt(self, value: Any) -> Any:
        return to_host(value)

    def native(self, dtype: DType) -> Any:
        return dtype

    def cast(self, value: Any, dtype: DType, copy: bool = False) -> Array:
        return np.array(value, dtype=dtype, order="C", copy=copy or None)

    def total(self, array: Array) -> float:
        return float(np.count_nonzero(array) if array.dtype == bool else array.sum(dtype=np.float64))

    def size_range(self, block: Array) -> HostArray:
        size = np.abs(block)
        least = size.min(axis=0)
        nonzero = least if (least > 0).all() else size.min(axis=0, where=size > 0, initial=np.inf)
        return np.array([size.max(axis=0), least, nonzero], np.float64)

    def is_sparse(self, value: object) -> bool:
        return is_sparse_of("scipy.sparse", value)

    def csr_of(self, matrix: Any) -> Csr:
        if matrix.format != "csr":
            # SciPy's conversions trust the indices; its constructors and check_format do not.
            matrix = matrix.copy()
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            matrix = matrix.tocsr()
        indptr, indices = _plain(matrix.indptr), _plain(matrix.indices)
        if not indptr.dtype == indices.dtype == np.int32 and _fits_32_bits(indptr) and _fits_32_bits(indices):
            # Products then read less, and one variant of each compiled loop serves both types.
            indptr, indices = indptr.astype(np.int32), indices.astype(np.int32)
        return Csr(indptr, indices, _plain(matrix.data), matrix.shape)

    def sparse_operand(self, csr: Csr, dtype: DType) -> Any:
        return self.csr_to_host(Csr(csr.indptr, csr.indices, self.cast(csr.data, dtype), csr.shape))


def _plain(array: HostArray) -> HostArray:
    """Contiguous and aligned."""
    flags = array.flags
    return array if flags.c_contiguous and flags.aligned else array.copy()


def _fits_32_bits(indices: HostArray) -> bool:
    return bool(indices.min(initial=0) >= 0 and indices.max(initial=0) < 2**31)


HOST = HostBackend()
