"""The factorised sparse approximate inverse Gᴴ G, with G lower triangular."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.arguments import check_count
from gpucg.backends.host import HOST
from gpucg.backends.storage import Block
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.sparse import upload
from gpucg.preconditioners.base import Preconditioner, SetupContext, SetupError

_SHORT_ROW = 9  # The triangle of such a stencil holds too few entries to gain much on Jacobi.


class _Factors(Operator):
    replayable = cache_bound = True

    def __init__(self, A: Operator, lower: Any) -> None:
        super().__init__(A.backend, A.rows, A.dtype)
        self.lower, self.upper = upload(A.backend, lower), upload(A.backend, lower.conj().T)

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        half = kernels.scratch(self, self.rows, v)
        kernels.multiply(self.lower, v, half)
        kernels.multiply(self.upper, half, out)


def _strongest(matrix: Any, most: int) -> Any:
    """Keep the `most` largest entries of each row of a CSR matrix, in place."""
    lengths = np.diff(matrix.indptr)
    if lengths.max(initial=0) > most:
        rows = np.repeat(np.arange(len(lengths)), lengths)
        order = np.lexsort((-matrix.data, rows))
        matrix.data[order[np.arange(len(rows)) - matrix.indptr[rows] >= most]] = 0
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True)
class FSAI(Preconditioner):
    """A sparse approximation of the inverse Cholesky factor, applied as two sparse products.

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
    power: int | None = None
    row_entries: int = 48

    def __post_init__(self) -> None:
        object.__setattr__(self, "row_entries", check_count("row_entries", self.row_entries, 1))
        if self.power is not None:
            object.__setattr__(self, "power", check_count("power", self.power, 1))

    def build(self, A: Operator, context: SetupContext) -> Operator:
        import scipy.sparse

        from gpucg.kernels.cpu.analysis import inverse_factor

        matrix = self._host_matrix(A)
        scale = scipy.sparse.diags_array(1 / np.sqrt(matrix.diagonal().real))
        reach = couplings = abs(scale @ matrix @ scale).tocsr()
        power = self.power or (2 if matrix.nnz <= _SHORT_ROW * A.rows else 1)
        for _ in range(1, power):  # Thinning first keeps one dense row from filling the product.
            reach = _strongest(reach, 2 * self.row_entries) @ _strongest(couplings, 2 * self.row_entries)
        below = _strongest(scipy.sparse.tril(reach, -1, format="csr"), self.row_entries - 1)
        pattern = (below + scipy.sparse.eye_array(A.rows)).tocsr()
        pattern.sort_indices()
        values = inverse_factor(HOST.csr_of(matrix), pattern.indptr, pattern.indices)
        if not np.isfinite(values).all():
            raise SetupError("a principal submatrix of A is not positive definite")
        layout = values.astype(A.dtype), pattern.indices, pattern.indptr
        return _Factors(A, scipy.sparse.csr_array(layout, shape=matrix.shape))
