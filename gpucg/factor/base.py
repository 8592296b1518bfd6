"""What the two numeric forms of the factor have in common."""

import copy
from typing import NamedTuple, Protocol, Self

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, DType, HostArray, epsilon
from gpucg.factor.layout import FrontLayout
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse


class Matrices(NamedTuple):
    """One matrix, or a stack on one pattern, in CSR. A dense matrix has every entry in its pattern."""

    indptr: Array
    indices: Array
    values: Array  # (entries, matrices), in either order of memory.
    scales: Array  # (rows, matrices). Scaling the rows and the columns by them gives a unit diagonal.

    def shifted(self, backend: Backend, shifts: HostArray) -> "Matrices":
        """Each matrix plus its shift times its diagonal."""
        xp = backend.xp
        entries = xp.arange(self.indices.shape[0], dtype=self.indptr.dtype, device=backend.device)
        is_diagonal = xp.searchsorted(self.indptr, entries, side="right") - 1 == self.indices
        factors = xp.astype(backend.cast(1 + shifts, backend.sum_dtype), self.values.dtype)
        return self._replace(values=xp.where(is_diagonal[:, None], self.values * factors, self.values))


class Factor(ApproximateInverse):
    """The inverse of the matrix that was factorised."""

    replayable = True
    is_expensive = True
    description = ""

    def summary(self) -> list[str]:
        return [self.description]

    def _copy_for_columns(self, columns: HostArray) -> Self:
        chosen = copy.copy(self)
        if self.indefinite_rows is not None:
            chosen.indefinite_rows = self.indefinite_rows[columns]
        return chosen


class Plan(Protocol):
    """All that a numeric form knows from the pattern alone."""

    layout: FrontLayout

    def memory(self, dtype: DType, matrices: int) -> int:
        """The most bytes that `factorise` takes."""

    def factorise(
        self, A: Operator, matrices: Matrices, dtype: DType, kernels: Kernels
    ) -> tuple[Factor, Array]:
        """The factor, and the pivots as they were found: (matrices, unknowns) in the order of elimination."""


def rounding_of(A: Operator, dtype: DType) -> float:
    """That of A's entries or of a factor in `dtype`, whichever is the coarser."""
    return max(epsilon(A.dtype), epsilon(dtype))


def null_pivot(rounding: float) -> float:
    """A pivot that is no larger is rounding error, and is replaced by 1, which pins its unknown."""
    return 4 * rounding
