"""What the numeric forms of the factor have in common."""

import copy
import functools
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from gpucg.backends.base import Backend
from gpucg.backends.storage import Array, Block, DType, HostArray, epsilon
from gpucg.factor.layout import FrontLayout
from gpucg.factor.size import Size
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse

_HEADROOM = 8  # Bits above a lifted matrix. No entry of a definite matrix exceeds its unit diagonal.
_SEED_GROWTH = 256  # Dividing by small pivots makes the seed's traces larger than it is.


class Matrices(NamedTuple):
    """One matrix, or a stack on one pattern, in CSR. A dense matrix has all its entries, and no pattern."""

    indptr: Array | None
    indices: Array | None
    values: Array  # (entries, matrices), in either order of memory.
    scales: Array  # (rows, matrices). Scaling the rows and the columns by them gives a unit diagonal.

    def pattern(self, xp: Any) -> tuple[Array, Array]:
        """The row pointers and the columns, spelt out if the matrix is dense."""
        if self.indptr is not None:
            return self.indptr, self.indices
        n = self.scales.shape[0]
        return n * xp.arange(n + 1, dtype=xp.int32), xp.tile(xp.arange(n, dtype=xp.int32), (n,))

    def shifted(self, backend: Backend, shifts: HostArray) -> "Matrices":
        """Each matrix plus its shift times its diagonal."""
        xp = backend.xp
        indptr, indices = self.pattern(xp)
        entries = xp.arange(indices.shape[0], dtype=indptr.dtype, device=backend.device)
        is_diagonal = xp.searchsorted(indptr, entries, side="right") - 1 == indices
        factors = xp.astype(backend.cast(1 + shifts, backend.sum_dtype), self.values.dtype)
        return self._replace(values=xp.where(is_diagonal[:, None], self.values * factors, self.values))


class Factor(ApproximateInverse):
    """The inverse of the matrix that was factorised."""

    replayable = True
    is_expensive = True
    description = ""
    order: HostArray  # The row of A for each pivot.
    pivots: Array  # Those of the scaled matrices, as they were found: (matrices, unknowns).
    scales: Array  # As in `Matrices`.
    shifts: HostArray  # The share of its diagonal that was added to each matrix.
    is_complete = True  # Otherwise it has given up on the null pivots of some matrix.
    can_invert = True  # It has the last three of the methods below.

    def summary(self) -> list[str]:
        return [self.description]

    # The next four need a factor that has replaced no pivot.

    def multiply_by_root(self, kernels: Kernels, z: Block, out: Block) -> None:
        """out = R z, where R Rᴴ = A⁻¹. This is the second half of `multiply`."""
        raise NotImplementedError

    def inverse_at(self, kernels: Kernels, rows: HostArray, columns: HostArray) -> Array:
        """These entries of A⁻¹, as (matrices, entries). They must be on A's pattern."""
        raise NotImplementedError

    def diagonal_of_inverse(self, kernels: Kernels) -> Array:
        """(matrices, rows)"""
        rows = np.arange(self.rows)
        return self.backend.xp.real(self.inverse_at(kernels, rows, rows))

    def dense_inverse(self, kernels: Kernels) -> Array:
        """(matrices, rows, rows), for a dense A."""
        raise NotImplementedError

    def _copy_for_columns(self, columns: HostArray) -> Self:
        chosen = copy.copy(self)
        if self.indefinite_rows is not None:
            chosen.indefinite_rows = self.indefinite_rows[columns]
        return chosen


class Form(Protocol):
    """A way to factorise the matrices on one pattern."""

    @property
    def name(self) -> str: ...

    @property
    def size(self) -> Size: ...

    @property
    def saving_in_single(self) -> float:
        """The seconds that single precision would save, less the further steps that it needs."""

    def memory(self, dtype: DType) -> int:
        """The most bytes that `factorise` takes."""

    def factorise(
        self, A: Operator, matrices: Matrices, dtype: DType, kernels: Kernels
    ) -> tuple[Factor, Array]:
        """The factor, and the pivots as they were found: (matrices, unknowns) in the order of elimination."""


class Plan(Protocol):
    """All that a multifrontal form knows from the pattern alone. Its methods are those of a `Form`."""

    layout: FrontLayout

    def memory(self, dtype: DType, matrices: int) -> int: ...

    def factorise(
        self, A: Operator, matrices: Matrices, dtype: DType, kernels: Kernels
    ) -> tuple[Factor, Array]: ...


class Lift(NamedTuple):
    """Fill decays until it is subnormal, and slow, unless it starts from a tiny seed whose square is normal.

    The matrix is lifted to the top of the range, so that the seed hides only what is about to underflow.
    """

    factor: float  # A power of two. While it is worked on, L is so many times too large.
    seed: float  # The lifted matrix starts from it.
    negligible: float  # An entry of L that is no larger may be the seed's, and becomes zero.


@functools.cache
def lift_for(dtype: DType) -> Lift:
    limits = np.finfo(dtype)
    lift = 2.0 ** ((limits.maxexp - _HEADROOM) // 2)
    seed_of_factor = 4 * float(limits.smallest_normal) ** 0.5
    return Lift(lift, seed_of_factor * lift, _SEED_GROWTH * seed_of_factor / lift)


def rounding_of(A: Operator, dtype: DType) -> float:
    """That of A's entries or of a factor in `dtype`, whichever is the coarser."""
    return max(epsilon(A.dtype), epsilon(dtype))


def null_pivot(rounding: float) -> float:
    """A pivot that is no larger is rounding error, and is replaced by 1, which pins its unknown."""
    return 4 * rounding


def negative_beyond(A: Operator) -> float:
    """Rounding cannot make a pivot more negative than this, unless its errors have grown."""
    eps = epsilon(A.dtype)
    return float(min(eps ** (1 / 3) + A.rows * eps, 0.5))
