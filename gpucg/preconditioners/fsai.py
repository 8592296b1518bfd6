"""The factorised sparse approximate inverse Gᴴ G, with G lower triangular."""

from dataclasses import dataclass

import numpy as np

from gpucg.arguments import check_count
from gpucg.backends.storage import FLOAT64, Block, Csr
from gpucg.kernels.portable.sparse import SparseKernels, row_numbers
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse
from gpucg.operators.sparse import moved
from gpucg.preconditioners.base import Preconditioner, SetupContext, SetupError, checked_diagonal

_SHORT_ROW = 9  # The triangle of such a stencil holds too few entries to gain much on Jacobi.


class _Factors(ApproximateInverse):
    replayable = cache_bound = True

    def __init__(self, A: Operator, lower: Csr, upper: Csr) -> None:
        super().__init__(A.backend, A.rows, A.dtype)
        self.lower = moved(lower, A.backend, A.dtype)
        self.upper = moved(upper, A.backend, A.dtype)
        self.entries = 2 * lower.entries

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        half = kernels.scratch(self, self.rows, v.columns, v.dtype)
        kernels.multiply(self.lower, v, half)
        kernels.multiply(self.upper, half, out)


def _strongest(sparse: SparseKernels, matrix: Csr, most: int) -> Csr:
    return sparse.select(matrix, sparse.largest(matrix, most) & (matrix.data != 0))


@dataclass(frozen=True)
class FSAI(Preconditioner):
    """A sparse approximation of the inverse Cholesky factor, applied as two sparse products.

    The method is that of Kolotilina and Yeremin (1993).

    Parameters
    ----------
    power : int, optional
        The factor has the pattern of the lower triangle of this power of A: by default 2 if A's rows are
        short, and otherwise 1.
    row_entries : int
        The most entries in a row of the factor; the strongest couplings are kept.

    Examples
    --------
    >>> import gpucg
    >>> int(gpucg.solve([[2.0, 1], [1, 3]], [1, 1], M=gpucg.preconditioners.FSAI(power=2)).iterations)
    1
    """

    name = "fsai"
    rent_of_entry = 1e-6
    power: int | None = None
    row_entries: int = 48

    def __post_init__(self) -> None:
        object.__setattr__(self, "row_entries", check_count("row_entries", self.row_entries, 1))
        if self.power is not None:
            object.__setattr__(self, "power", check_count("power", self.power, 1))

    def build(self, A: Operator, context: SetupContext) -> ApproximateInverse:
        matrix = self._entries(A, context)
        sparse = context.sparse
        xp = context.sparse.xp
        scale = 1 / xp.sqrt(checked_diagonal(sparse, matrix))
        couplings = sparse.rescale(matrix.with_values(xp.abs(matrix.data)), scale, scale, FLOAT64)
        pattern = self._pattern(sparse, couplings)
        lower = pattern.with_values(sparse.inverse_factor(matrix, pattern))
        if not bool(xp.isfinite(lower.data).all()):
            raise SetupError("a principal submatrix of A is not positive definite")
        return _Factors(A, lower, sparse.adjoint(lower))

    def _pattern(self, sparse: SparseKernels, couplings: Csr) -> Csr:
        power = self.power or (2 if couplings.entries <= _SHORT_ROW * couplings.shape[0] else 1)
        reach = couplings
        for _ in range(1, power):  # Thinning first keeps one dense row from filling the product.
            thinned = (_strongest(sparse, factor, 2 * self.row_entries) for factor in (reach, couplings))
            reach = sparse.product(next(thinned), next(thinned)) or reach
        rows = row_numbers(sparse.xp, reach)
        reach = reach.with_values(sparse.xp.where(reach.indices == rows, np.inf, reach.data))
        lower = _strongest(sparse, sparse.select(reach, reach.indices <= rows), self.row_entries)
        return lower if lower.ordered else sparse.adjoint(sparse.adjoint(lower))
