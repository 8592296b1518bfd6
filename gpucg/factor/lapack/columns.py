"""What the dense and the banded form share.

Both store the lower triangle by columns, so each column of L is a row of a NumPy array.
"""

import functools
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from gpucg.backends.storage import DType, HostArray, epsilon, real_dtype
from gpucg.factor.base import Matrices, lift_for
from gpucg.factor.lapack.base import Attempt, LapackPlan
from gpucg.kernels.cpu.runtime.blas import check_room_for_buffers, run_limited, threads_for

NARROW = 32  # If a column reaches no more rows, fill has too few paths to decay along, and is not lifted.

# These are seconds, on one core of an AMD EPYC.
PER_ENTRY = 3e-9  # Of the factor.
PER_FLOP = 3e-11
SWEEPS_PER_ENTRY = 5e-10


@functools.cache
def scipy_routine(name: str, dtype: DType) -> Any:
    return (get_blas_funcs if name in ("trsm", "trmm") else get_lapack_funcs)(name, dtype=dtype)


class ColumnsPlan(LapackPlan):
    reach: int  # The most rows below the diagonal in a column.
    routine: str

    def _lifted(self, matrices: Matrices, dtype: DType, scales: HostArray, seed: float) -> HostArray:
        """The storage of all the matrices, with these scales on both sides and the seed in all entries."""
        raise NotImplementedError

    def _diagonals(self, storage: HostArray) -> HostArray:
        """A view."""
        raise NotImplementedError

    def _triangles(self, storage: HostArray) -> Any:
        raise NotImplementedError

    def _attempt(self, matrices: Matrices, dtype: DType, raised: HostArray | None) -> Attempt:
        n = len(matrices.scales)
        is_wide = self.reach > NARROW
        lift, seed, negligible = lift_for(dtype) if is_wide else (1.0, 0.0, 0.0)
        storage = self._lifted(matrices, dtype, matrices.scales * lift if is_wide else matrices.scales, seed)
        diagonals = self._diagonals(storage)
        if raised is not None:
            diagonals[:, :n] += raised * lift**2

        stops = self._factorise_each(storage)

        roots = diagonals[:, :n].real / lift
        pivots = np.square(roots)
        for matrix, stop in stops.items():  # LAPACK leaves that pivot on the diagonal.
            pivots[matrix, stop] = np.minimum(roots[matrix, stop] / lift, 0)
        if is_wide:
            _lower(storage.view(real_dtype(dtype)), lift, negligible)
        return Attempt(self._triangles(storage), pivots)

    def _factorise_each(self, storage: HostArray) -> dict[int, int]:
        """In place. It gives the pivot at which each matrix has stopped, if one has."""
        routine = scipy_routine(self.routine, storage.dtype)
        options = {"overwrite_ab": True} if self.routine == "pbtrf" else {"overwrite_a": True, "clean": False}
        threads = threads_for(self.reach**3 / 3)
        check_room_for_buffers(threads)
        codes = run_limited(
            lambda: [routine(matrix.T, lower=True, **options)[1] for matrix in storage], threads
        )
        return {matrix: code - 1 for matrix, code in enumerate(codes) if code}


def _lower(parts: HostArray, lift: float, negligible: float) -> None:
    """Undo the lift. Adding a number and taking it off again rounds away what the seed has left."""
    offset = 4 * negligible * lift / epsilon(parts.dtype)
    parts += offset
    parts -= offset
    parts *= 1 / lift
