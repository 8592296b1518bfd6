"""The operator interface. Operators hold no work space, so threads can share them."""

import math
from typing import Any

import numpy as np

from gpucg.backends.base import Backend, dtype_of
from gpucg.backends.storage import Array, Block, Csr, DType, HostArray, real_dtype
from gpucg.comm.base import COMM_SELF, Communicator
from gpucg.comm.partition import Partition
from gpucg.kernels.protocol import Kernels


class Operator:
    """A Hermitian n×n map of blocks. In every method, `out` is a different block from `v` and `x`."""

    replayable = False  # It only launches kernels, so that a backend may record and replay it.
    cache_bound = False  # Narrow blocks are faster per column than wide ones.
    accepts_fewer_columns = True  # It accepts blocks from which finished columns were dropped.
    is_unformed = False  # Its entries are not at hand. If it has a diagonal, `formed` can compute them.
    batch_shape: tuple[int, ...] = ()
    diagonal: Array = None  # Real, on the device, with one column per matrix.
    matrix: Csr | None = None  # Its entries, if they are all here and sparse.
    own_rows: Csr | None = None  # This rank's, with global columns, if it is sparse. They may be on the host.
    comm: Communicator = COMM_SELF
    scale_range = 1.0  # The largest of `row_scales` over the smallest that is not zero.
    may_have_empty_columns = True  # It cannot if its whole diagonal is known not to be zero.
    entries = 0  # Numbers read by one product, on the busiest rank.
    launches = 1  # Kernels in one product.

    def __init__(self, backend: Backend, rows: int, dtype: DType) -> None:
        self.backend = backend
        self.rows = rows
        self.dtype = dtype
        # The user's operator is this one times 2**exponent; for a stack there is one for each column.
        self.exponent: HostArray = np.zeros((), np.int64)

    @property
    def partition(self) -> Partition:
        """How the rows of a stored matrix are shared among the ranks."""
        return Partition(COMM_SELF, (0, self.rows))

    @property
    def total_entries(self) -> int:
        return self.entries

    @property
    def sparse_entries(self) -> int:
        """Those that one column's product reads from sparse matrices."""
        return self.matrix.entries if self.matrix else 0

    @property
    def matrix_count(self) -> int:
        return math.prod(self.batch_shape)

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        raise NotImplementedError

    def residual(self, kernels: Kernels, x: Block, rhs: Block, out: Block, precise: bool = False) -> None:
        """out = rhs − A x; if `precise`, in double precision where the operator can."""
        self.multiply(kernels, x, out)
        kernels.axpby(out, 1.0, rhs, -1.0, out)

    def relax(self, kernels: Kernels, x: Block, rhs: Block, weights: Array, out: Block) -> None:
        """out = x + weights ∘ (rhs − A x)"""
        self.residual(kernels, x, rhs, out)
        kernels.scale_rows(out, weights, out)
        kernels.axpby(out, 1.0, x, 1.0, out)

    def product_and_step_length(self, kernels: Kernels, p: Block, q: Block, scalars: Any) -> None:
        """q = A p; α = ρ / p·q"""
        self.multiply(kernels, p, q)
        kernels.step_length(p, q, scalars, self.comm.kernel_allreduce)

    def diagonal_by_column(self) -> Array:
        """The diagonal for each column of a block: (n, 1), or for a stack (n, k)."""
        return self.diagonal

    def inverse_diagonal(self) -> Array:
        """1 / |diagonal|. It stays positive and finite, so that a bad A is blamed rather than M."""
        xp = self.backend.xp
        inverse = 1 / xp.abs(self.diagonal)
        return xp.where(xp.isfinite(inverse) & (inverse > 0), inverse, 1.0)

    def row_scales(self) -> Array:
        """The size of each row's entries, roughly."""
        return self.backend.xp.abs(self.diagonal_by_column())

    def for_columns(self, columns: HostArray) -> "Operator":
        """The operator for a block made of these columns of the present one. Only stacks care."""
        return self

    def formed(self, kernels: Kernels) -> "Operator":
        """The same as a stored matrix."""
        return self

    def local_matrix(self) -> Csr | None:
        """This process's diagonal block, or None if the entries are not at hand."""
        return self.matrix


class Casts:
    """One array in each precision that is asked for, converted once."""

    def __init__(self, backend: Backend, array: Array, real: bool = False) -> None:
        self.backend = backend
        self.array = array
        self._real = real
        dtype = dtype_of(array, "A")
        self._copies: dict[DType, Array] = {dtype: backend.cast(array, dtype)}

    def __call__(self, dtype: DType) -> Array:
        dtype = real_dtype(dtype) if self._real else dtype
        return self.backend.share(self._copies, dtype, lambda: self.backend.cast(self.array, dtype))
