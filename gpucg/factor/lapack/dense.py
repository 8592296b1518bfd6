"""Dense matrices, by LAPACK's potrf."""

from typing import Any

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import DType, HostArray
from gpucg.factor.base import Matrices
from gpucg.factor.inversion import require_room
from gpucg.factor.lapack.base import LapackFactor
from gpucg.factor.lapack.columns import PER_ENTRY, PER_FLOP, SWEEPS_PER_ENTRY, ColumnsPlan, scipy_routine
from gpucg.factor.size import Size, Timing
from gpucg.kernels.cpu.runtime.blas import THREADED_FLOPS, check_room_for_buffers, run_limited, threads_for
from gpucg.kernels.protocol import Kernels

_MIRRORED_AT_ONCE = 256  # So many rows and columns stay in cache.


class DensePlan(ColumnsPlan):
    name = "dense, by LAPACK"
    routine = "potrf"

    def __init__(self, n: int, timing: Timing) -> None:
        super().__init__(timing)
        self.n = n
        self.reach = n - 1
        self.size = Size(n**3 / 3, 0.0, n * n, 1)

    def memory(self, dtype: DType) -> int:
        return self.timing.matrices * self.n**2 * dtype.itemsize

    def _lifted(self, matrices: Matrices, dtype: DType, scales: HostArray, seed: float) -> HostArray:
        entries = matrices.values.T
        if matrices.indptr is not None:
            entries = np.zeros((len(entries), self.n**2), entries.dtype)
            row_starts = np.arange(0, self.n**2, self.n).repeat(np.diff(matrices.indptr))
            entries[:, row_starts + matrices.pattern(np)[1]] = matrices.values.T
        entries = entries.reshape(-1, self.n, self.n)
        storage: HostArray = np.multiply(entries, scales.T[:, :, None], out=np.empty(entries.shape, dtype))
        storage *= scales.T[:, None, :]
        if seed:
            storage += seed
        # LAPACK reads the rows as columns.
        return np.conjugate(storage, out=storage) if dtype.kind == "c" else storage

    def _diagonals(self, storage: HostArray) -> HostArray:
        return storage.reshape(len(storage), -1)[:, :: self.n + 1]

    def _triangles(self, storage: HostArray) -> "_Dense":
        return _Dense(storage)

    def _factor(self, *arguments: Any) -> LapackFactor:
        return _DenseFactor(*arguments)

    def _seconds_of_entries(self) -> float:
        return PER_ENTRY * self.size.entries

    def _seconds_of_flops(self) -> float:
        return self.size.flops * (self.timing.costs.flop if self.size.flops > THREADED_FLOPS else PER_FLOP)

    def _seconds_of_sweeps(self, columns: float) -> float:
        return self.size.entries * (SWEEPS_PER_ENTRY + 2 * PER_FLOP * columns) + PER_ENTRY * self.n * columns


class _Dense:
    def __init__(self, storage: HostArray) -> None:
        self.storage = storage

    def solve(self, matrix: int, y: HostArray) -> HostArray:
        L = self.storage[matrix].T
        if y.shape[1] <= len(y):
            x: HostArray = scipy_routine("potrs", y.dtype)(L, y, lower=True, overwrite_b=True)[0]
            return x
        # BLAS is slow on many short columns. So it sees the adjoint of y, and solves z Lᴴ = y and x L = z.
        trsm = scipy_routine("trsm", y.dtype)
        z = trsm(1.0, L, y.conj().T, side=1, lower=True, trans_a=2, overwrite_b=True)
        return np.asarray(trsm(1.0, L, z, side=1, lower=True, overwrite_b=True).T.conj())

    def solve_backwards(self, matrix: int, y: HostArray) -> HostArray:
        trsm = scipy_routine("trsm", y.dtype)
        x: HostArray = trsm(1.0, self.storage[matrix].T, y, lower=True, trans_a=2, overwrite_b=True)
        return x


class _DenseFactor(LapackFactor):
    triangles: _Dense
    can_invert = True

    def inverse_at(self, kernels: Kernels, rows: HostArray, columns: HostArray) -> HostArray:
        return self.dense_inverse(kernels)[:, rows, columns]

    def diagonal_of_inverse(self, kernels: Kernels) -> HostArray:
        """The squared lengths of the columns of L⁻¹ take half the work of the whole inverse."""
        inverses = self._inverted("trtri")
        return np.asarray(np.vecdot(inverses, inverses).real)

    def dense_inverse(self, kernels: Kernels) -> HostArray:
        inverses = self._inverted("potri")
        for start in range(0, self.rows, _MIRRORED_AT_ONCE):
            span = slice(start, start + _MIRRORED_AT_ONCE)
            inverses[:, span.stop :, span] = inverses[:, span, span.stop :].conj().mT
            inverses[:, span, span] += np.triu(inverses[:, span, span], 1).conj().mT
        # LAPACK has written the columns as rows.
        return np.conjugate(inverses, out=inverses) if inverses.dtype.kind == "c" else inverses

    def _inverted(self, name: str) -> HostArray:
        """What that routine makes of the factors of A itself. Their other triangles are zero."""
        storage = self.triangles.storage
        require_room(HOST, storage.nbytes)
        factors = np.zeros(storage.shape, storage.dtype)
        is_stored = ~np.tri(self.rows, k=-1, dtype=bool)
        np.divide(storage, self.scales.T[:, None, :], out=factors, where=is_stored)
        routine = scipy_routine(name, storage.dtype)
        threads = threads_for(self.rows**3 / 3)
        check_room_for_buffers(threads)
        run_limited(lambda: [routine(factor.T, lower=True, overwrite_c=True) for factor in factors], threads)
        return factors
