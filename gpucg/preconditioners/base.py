"""What the preconditioners have in common."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Block, Csr, HostArray, double_dtype, real_dtype
from gpucg.forking import cached_property
from gpucg.kernels.columns import random_block
from gpucg.kernels.portable.sparse import SparseKernels
from gpucg.kernels.protocol import Kernels
from gpucg.kernels.select import kernels_for, sparse_kernels_for
from gpucg.krylov.lanczos import Spectrum, estimate_spectrum
from gpucg.krylov.recurrence import System
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse

_Finding = TypeVar("_Finding")


class SetupError(ArithmeticError):
    """The numbers in the matrix defeated a set-up. Jacobi takes over, and CG then judges the matrix."""


@dataclass(frozen=True)
class SetupContext:
    """What a set-up may use besides the matrix."""

    kernels: Kernels
    columns: int  # How many right-hand sides to expect, in all.
    # After `Solver.update` with the same pattern: the last matrix, its preconditioner, and whether solves
    # have slowed since that was built.
    earlier_A: Operator | None = None
    earlier: ApproximateInverse | None = None
    is_stale: bool = False
    may_round: bool = True  # The preconditioner may be stored in single precision.
    row_labels: HostArray | None = None  # The numbers that name the rows and break ties, if not 0, 1, 2.
    solves: int = 1  # The columns are expected to come in so many calls.
    findings: dict[object, Any] = field(default_factory=dict)  # `once` keeps them.
    of_pattern: dict[object, Any] = field(default_factory=dict)  # What `Solver.update` may keep as it is.

    @cached_property
    def sparse(self) -> SparseKernels:
        return sparse_kernels_for(self.kernels)

    def once(self, examine: Callable[[Operator, "SetupContext"], _Finding], A: Operator) -> _Finding:
        """What `examine` finds in A, which the forecasts ask for again and again."""
        if (examine, A) not in self.findings:
            self.findings[examine, A] = examine(A, self)
        finding: _Finding = self.findings[examine, A]
        return finding

    def kernels_for(self, backend: Backend) -> Kernels:
        return self.kernels if backend == self.kernels.backend else kernels_for(backend, "portable")

    def estimate_spectrum(self, A: Operator, M: ApproximateInverse | None, b: Block, steps: int) -> Spectrum:
        """From a few steps of CG on `b`, which is destroyed."""
        return estimate_spectrum(System(self.kernels_for(A.backend), A, M), b, steps)


class Preconditioner:
    name: ClassVar[str]
    follows_scale: ClassVar[bool] = True  # Doubling A halves it.
    needs_entries: ClassVar[bool] = True  # Otherwise products and the diagonal are enough.
    rent_of_entry: ClassVar[float] = 0.0

    def build(self, A: Operator, context: SetupContext) -> ApproximateInverse:
        """A Hermitian positive definite approximation of A's inverse, on A's device."""
        raise NotImplementedError

    def rent(self, A: Operator, context: SetupContext) -> float:
        """The seconds that `build` takes more on uncompiled kernels than on the tuned ones."""
        return self.rent_of_entry * A.entries

    def _refuse_stack(self, A: Operator) -> None:
        if A.batch_shape:
            raise ValueError(
                f"M is {self.name!r}, which cannot serve a stack of matrices; use 'jacobi' or 'cholesky'."
            )

    def _entries(self, A: Operator, context: SetupContext, matrix: Csr | None = None) -> Csr:
        """`matrix`, or A's local block, in double precision where the sparse kernels run. It may be A's."""
        self._refuse_stack(A)
        if (matrix := matrix or A.local_matrix()) is None:
            raise ValueError(
                f"M is {self.name!r}, which needs the entries of A, but A is an operator; "
                "use 'chebyshev', 'nystrom' or your own M."
            )
        backend = context.sparse.backend
        flags = (matrix.hermitian, matrix.ordered)
        matrix = Csr.of(matrix, backend.asarray)
        index = np.result_type(matrix.indptr.dtype, matrix.indices.dtype, np.int32)
        dtypes = index, index, double_dtype(matrix.data.dtype)
        indptr, indices, data = map(backend.cast, matrix.arrays, dtypes)
        return Csr(indptr, indices, data, matrix.shape, *flags)


def checked_diagonal(sparse: SparseKernels, matrix: Csr) -> Array:
    diagonal, sums, _ = sparse.row_statistics(matrix)
    if sparse.backend.total(sparse.xp.isfinite(sums) & (diagonal > 0)) < len(sums):
        raise SetupError("A has a non-finite entry or a diagonal entry that is not positive")
    return diagonal


def safe_eigenvalues(xp: Any, values: Array, noise: float = 0.0) -> Array:
    """Those to invert. A singular direction is not amplified, as its rounding would swamp the rest."""
    return xp.where(xp.abs(values) > 1e-12 * values[..., -1:] + noise, xp.abs(values), 1.0)


def definite_inverse(xp: Any, matrices: Array) -> Array:
    """Invert Hermitian matrices with positive diagonals; the result is definite even if they are singular."""
    scale = 1 / xp.sqrt(xp.abs(xp.diagonal(matrices, 0, -2, -1)))
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = xp.linalg.eigh(matrices * outer)
    values = safe_eigenvalues(xp, values)
    inverse = (vectors / values[..., None, :]) @ vectors.conj().swapaxes(-1, -2) * outer
    return (inverse + inverse.conj().swapaxes(-1, -2)) / 2


def scaled_noise(A: Operator, kernels: Kernels, columns: int) -> Block:
    """Random right-hand sides that excite all the modes of the diagonally scaled A alike."""
    noise = random_block(kernels, A.rows, columns, A.dtype)
    kernels.scale_rows(noise, A.backend.cast(kernels.xp.sqrt(A.row_scales()), real_dtype(A.dtype)), noise)
    return noise
