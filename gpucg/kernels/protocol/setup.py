"""Examining a matrix before it is used. `portable.sparse` has the kernels that build preconditioners."""

from abc import abstractmethod
from typing import NamedTuple

from gpucg.backends.storage import Array, Csr, DType
from gpucg.kernels.protocol.vectors import VectorKernels


class MatrixProperties(NamedTuple):
    """Each means something only if those before it are true."""

    in_bounds: bool
    canonical: bool = False  # Sorted indices, no duplicates.
    hermitian: bool = False
    diagonal: Array = None  # Real parts.
    exactly_hermitian: bool = False  # Only the kernels that can exploit it look for it.


class SetupKernels(VectorKernels):
    @abstractmethod
    def inspect(self, matrix: Csr, tolerance: float) -> MatrixProperties:
        """Examine a square matrix whose row pointers are valid."""

    @abstractmethod
    def is_hermitian(self, dense: Array, dtype: DType, tolerance: float) -> bool:
        """Whether every matrix of an (m, n, n) stack is Hermitian to a relative `tolerance`."""
