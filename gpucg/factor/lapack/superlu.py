"""Small patterns that have no narrow band, such as trees and arrows, by SuperLU in its symmetric mode."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.storage import DType, HostArray, epsilon, real_dtype
from gpucg.factor.base import Matrices
from gpucg.factor.lapack.base import Attempt, LapackPlan
from gpucg.factor.layout import inverse_permutation
from gpucg.factor.size import Size, Timing
from gpucg.kernels.cpu.runtime.blas import check_room_for_buffers, run_limited

_OPTIONS = {
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "panel_size": 4,
    "options": {"SymmetricMode": True, "Equil": False},
}
_BYTES_OF_ROOM = 16  # Times those of an entry: it stores L and U twice, and the entries are only estimated.

# These are seconds, on one core of an AMD EPYC.
_PER_CALL = 1.5e-4
_PER_ROW = 3e-7
_PER_ENTRY_OF_A = 2e-8
_PER_ENTRY = 4.5e-8  # Of L.
_PER_FLOP = 2e-10
_PER_SQUARED_DEGREE = 7e-10  # Its minimum degree reads a row again for each neighbour.
_SWEEPS_PER_ROW = 1e-8
_SWEEPS_PER_ENTRY = 1.3e-9


class SuperLuPlan(LapackPlan):
    def __init__(self, size: Size, degrees: HostArray, order: HostArray | None, timing: Timing) -> None:
        """Without an `order`, it finds one by minimum degree."""
        super().__init__(timing)
        self.size = size
        self.order = order
        self.degrees = degrees
        self.name = (
            f"{'minimum-degree ordering' if order is None else 'an envelope'}, by SuperLU (sizes estimated)"
        )

    def memory(self, dtype: DType) -> int:
        return int(self.timing.matrices * self.size.entries * _BYTES_OF_ROOM * dtype.itemsize)

    def _attempt(self, matrices: Matrices, dtype: DType, raised: HostArray | None) -> Attempt:
        check_room_for_buffers(1)
        pivots = np.zeros(matrices.scales.shape[::-1], real_dtype(dtype))
        sequence = np.arange(len(self.degrees))
        factors = []
        for matrix in range(len(pivots)):
            scaled = self._scaled(matrices, matrix, dtype, raised)
            factor = run_limited(functools.partial(_factor_of, scaled, self.order is None), 1)
            factors.append(factor)
            if factor:
                pivots[matrix] = factor.pivots
                sequence = factor.sequence
            elif not np.isfinite(scaled.data).all():
                pivots[matrix] = np.nan
        return Attempt(_Factors(factors), pivots, sequence)

    def _scaled(self, matrices: Matrices, matrix: int, dtype: DType, raised: HostArray | None) -> Any:
        import scipy.sparse.linalg  # It must be loaded before the lock on BLAS is taken.

        indptr, indices = matrices.pattern(np)
        scales = matrices.scales[:, matrix]
        values = matrices.values[:, matrix] * scales.repeat(self.degrees) * scales.take(indices)
        # The rows are read as columns. SciPy may sort the indices, which are the user's.
        arrays = values.conj().astype(dtype, copy=False), indices.copy(), indptr
        scaled = scipy.sparse.csc_array(arrays, shape=(len(scales), len(scales)))
        if self.order is not None:
            scaled = scaled[self.order][:, self.order]
        return scaled if raised is None else scaled + scipy.sparse.diags_array(raised, format="csc")

    def _seconds_of_entries(self) -> float:
        degrees = self.degrees.astype(float)
        ordering = _PER_SQUARED_DEGREE * (degrees @ degrees) if self.order is None else 2 * _PER_CALL
        of_A = _PER_ROW * len(degrees) + _PER_ENTRY_OF_A * degrees.sum()
        return float(_PER_CALL + ordering + of_A + _PER_ENTRY * self.size.entries)

    def _seconds_of_flops(self) -> float:
        return _PER_FLOP * self.size.flops

    def _seconds_of_sweeps(self, columns: float) -> float:
        return _PER_CALL + (1 + columns) * (
            _SWEEPS_PER_ROW * len(self.degrees) + _SWEEPS_PER_ENTRY * self.size.entries
        )


class _Factor(NamedTuple):
    """P A Pᵀ = L D Lᴴ. SciPy's own object is not kept, since only the thread that made it could free it."""

    L: Any
    L_transposed: Any
    pivots: HostArray
    sequence: HostArray
    places: HostArray


def _factor_of(matrix: Any, needs_ordering: bool) -> _Factor | None:
    """None if it has failed, as it does on NaN."""
    import scipy.sparse

    found = _lu(matrix, needs_ordering)
    if found is None:  # SuperLU does not say which column has become zero, but it goes past a tiny pivot.
        tiny = 2 * epsilon(matrix.dtype) * scipy.sparse.eye_array(matrix.shape[0], dtype=matrix.dtype)
        found = _lu(matrix + tiny.tocsc(), needs_ordering)
    if found is None:
        return None
    sequence = inverse_permutation(found.perm_c)
    # It takes a pivot off the diagonal only where that on the diagonal is zero.
    is_on_diagonal = (found.perm_r == found.perm_c)[sequence]
    L = found.L
    L.sum_duplicates()
    pivots = np.where(is_on_diagonal, found.U.diagonal().real, 0)
    return _Factor(L, L.T, pivots, sequence, found.perm_c.copy())


def _lu(matrix: Any, needs_ordering: bool) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix, "MMD_AT_PLUS_A" if needs_ordering else "NATURAL", **_OPTIONS)
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        if " at line " in str(error):  # SuperLU says where it aborts. A signal's error must pass.
            raise MemoryError(f"SuperLU has run out of memory: {error}") from error
        raise


class _Factors:
    def __init__(self, factors: list[_Factor | None]) -> None:
        self.factors = factors

    def solve(self, matrix: int, y: HostArray) -> HostArray:
        factor = self.factors[matrix]
        assert factor
        z = _solve_triangular(factor.L, y[factor.sequence], lower=True)
        return _solve_with_adjoint(factor, z / factor.pivots[:, None])

    def solve_backwards(self, matrix: int, y: HostArray) -> HostArray:
        factor = self.factors[matrix]
        assert factor
        return _solve_with_adjoint(factor, y / np.sqrt(factor.pivots)[:, None])


def _solve_with_adjoint(factor: _Factor, z: HostArray) -> HostArray:
    return np.asarray(_solve_triangular(factor.L_transposed, z.conj(), lower=False).conj()[factor.places])


def _solve_triangular(triangle: Any, y: HostArray, lower: bool) -> HostArray:
    """It writes only ones to the triangle's diagonal."""
    from scipy.sparse.linalg import spsolve_triangular

    x: HostArray = spsolve_triangular(
        triangle, y, lower, overwrite_A=True, overwrite_b=True, unit_diagonal=True
    )
    return x
