"""What the factors by SciPy's routines have in common: stacks, null pivots, and the scaling."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import Block, DType, HostArray, real_dtype
from gpucg.factor.base import Factor, Matrices, negative_beyond, null_pivot, rounding_of
from gpucg.factor.layout import inverse_permutation
from gpucg.factor.size import SINGLE_STEPS, Size, Timing
from gpucg.forking import cached_property
from gpucg.kernels.cpu.runtime.blas import run_limited, threads_for
from gpucg.kernels.protocol import Kernels
from gpucg.operators.base import Operator
from gpucg.operators.inverse import ApproximateInverse

_PER_MATRIX = 4e-6  # The seconds of Python for each matrix of a stack, in a factorisation or a substitution.
# Each null pivot takes another attempt. Beyond so many, and beyond so many seconds, a shift is cheaper.
_LEAST_ATTEMPTS = 4
_PINNING_SECONDS = 0.01
_PER_ATTEMPT = 1e-4


class Triangles(Protocol):
    """The factors of some matrices with a unit diagonal."""

    def solve(self, matrix: int, y: HostArray) -> HostArray:
        """It may overwrite y, which is a block in the factor's dtype."""

    def solve_backwards(self, matrix: int, y: HostArray) -> HostArray:
        """The same with Lᴴ alone."""


class Attempt(NamedTuple):
    triangles: Triangles
    pivots: HostArray  # (matrices, unknowns). Those after one that is not positive mean nothing.
    sequence: HostArray | None = None  # The unknown of each pivot, if the routine has ordered them itself.


class LapackPlan:
    """A `Form`. Its routines stop at a pivot that is not positive, so they start again for each null one."""

    name: str
    size: Size
    order: HostArray | None = None  # The row of A for each unknown, if they differ.

    def __init__(self, timing: Timing) -> None:
        self.timing = timing

    def seconds(self, timing: Timing) -> float:
        """Those of factorising, and of the substitutions that are expected."""
        factorising = self._seconds_of_entries() + self._seconds_of_flops() * (4 if timing.is_complex else 1)
        return timing.matrices * (_PER_MATRIX + factorising) + self._substituting(timing)

    @cached_property
    def saving_in_single(self) -> float:
        timing = self.timing
        flops = timing.matrices * self._seconds_of_flops() * (4 if timing.is_complex else 1)
        return flops / 2 - SINGLE_STEPS * (self._substituting(timing) + timing.solves * _PER_ATTEMPT)

    def memory(self, dtype: DType) -> int:
        raise NotImplementedError

    def factorise(
        self, A: Operator, matrices: Matrices, dtype: DType, kernels: Kernels
    ) -> tuple[Factor, HostArray]:
        triangles, pivots, sequence = self._attempt(matrices, dtype, None)
        scales = matrices.scales if self.order is None else matrices.scales[self.order]
        factor = self._factor(A, triangles, self.order, scales, dtype)
        null = null_pivot(rounding_of(A, dtype))
        is_sound = pivots > null
        if np.count_nonzero(is_sound) < is_sound.size:
            for matrix in np.flatnonzero(~is_sound.all(axis=1)).tolist():
                alone = slice(matrix, matrix + 1)
                own = matrices._replace(values=matrices.values[:, alone], scales=matrices.scales[:, alone])
                factor.pinned[matrix] = self._pinned(A, own, dtype, pivots[matrix], sequence)
            # A matrix with a pivot that is NaN or plainly negative needs no factor.
            is_usable = pivots.min(axis=1) >= -negative_beyond(A)
            factor.is_complete = all(own or not is_usable[matrix] for matrix, own in factor.pinned.items())
        order = np.arange(A.rows) if self.order is None else self.order
        factor.order = order if sequence is None else order[sequence]
        return factor, pivots

    def _pinned(
        self, A: Operator, matrix: Matrices, dtype: DType, pivots: HostArray, sequence: HostArray | None
    ) -> Triangles | None:
        """One matrix again, with its null pivots raised to 1. It updates `pivots`, and None gives up."""
        null = null_pivot(rounding_of(A, dtype))
        seconds = _PER_ATTEMPT + self.seconds(self.timing) / self.timing.matrices
        raised = np.zeros(A.rows, real_dtype(dtype))
        triangles = None
        done = 0
        for attempts in itertools.count(1):
            unsound = np.flatnonzero(~(pivots[done:] > null))
            if not len(unsound):
                return triangles
            first = done + int(unsound[0])
            done = first + 1
            is_dear = attempts > _LEAST_ATTEMPTS and attempts * seconds > _PINNING_SECONDS
            if is_dear or not pivots[first] >= -negative_beyond(A):
                break
            raised[first if sequence is None else sequence[first]] = 1 - pivots[first]
            triangles, found, _ = self._attempt(matrix, dtype, raised)
            if not (found[0, :done] > null).all():  # The routine has not told which pivot it stopped at.
                break
            pivots[done:] = found[0, done:]
        pivots[done:] = 1
        return None

    def _substituting(self, timing: Timing) -> float:
        each = self._seconds_of_sweeps(max(timing.columns / timing.matrices, 1))
        return timing.solves * timing.matrices * (_PER_MATRIX + each * (2 if timing.is_complex else 1))

    def _factor(self, *arguments: Any) -> "LapackFactor":
        return LapackFactor(*arguments)

    def _attempt(self, matrices: Matrices, dtype: DType, raised: HostArray | None) -> Attempt:
        """Factorise the scaled matrices, with `raised` added to the diagonal of the unknowns."""
        raise NotImplementedError

    def _seconds_of_entries(self) -> float:
        """The part of one factorisation that is not arithmetic."""
        raise NotImplementedError

    def _seconds_of_flops(self) -> float:
        raise NotImplementedError

    def _seconds_of_sweeps(self, columns: float) -> float:
        raise NotImplementedError


class LapackFactor(Factor):
    replayable = False
    can_invert = False

    def __init__(
        self, A: Operator, triangles: Triangles, rows: HostArray | None, scales: HostArray, dtype: DType
    ) -> None:
        """`rows` has the row of A for each unknown, and `scales` are those of the unknowns."""
        super().__init__(HOST, A.rows, A.dtype)
        self.batch_shape = A.batch_shape
        self.triangles = triangles
        self.pinned: dict[int, Triangles | None] = {}  # These serve the matrices that had unsound pivots.
        self._stored_dtype = dtype
        self._scales = scales
        self._owners = np.arange(A.matrix_count)
        self._rows = rows
        self._places = None if rows is None else inverse_permutation(rows)

    def multiply(self, kernels: Kernels, v: Block, out: Block) -> None:
        y = v.array if self._rows is None else v.array.take(self._rows, axis=0)
        y = np.multiply(
            y, self._scales, order="F" if v.columns <= self.rows else "C"
        )  # As the routines want it.
        self._substitute(kernels, "solve", y, out)

    def multiply_by_root(self, kernels: Kernels, z: Block, out: Block) -> None:
        self._substitute(kernels, "solve_backwards", np.array(z.array, order="F"), out)

    def _substitute(self, kernels: Kernels, method: str, y: HostArray, out: Block) -> None:
        """`method` is one of `Triangles`. It may overwrite y."""
        flops = 0 if self.batch_shape else self.entries * y.shape[1]
        y = run_limited(functools.partial(self._solve_each, method, y), threads_for(flops))
        y = np.multiply(y, self._scales, out=y if y.dtype == out.dtype else None)
        kernels.assign(out, y if self._places is None else y[self._places])

    def for_columns(self, columns: HostArray) -> ApproximateInverse:
        if not self.batch_shape:
            return self
        chosen = self._copy_for_columns(columns)
        chosen._owners = self._owners[columns]
        chosen._scales = self._scales[:, columns]
        return chosen

    def _solve_each(self, method: str, y: HostArray) -> HostArray:
        if not self.batch_shape:
            return self._solve(method, 0, y)
        starts = np.flatnonzero(np.diff(self._owners, prepend=-1)).tolist()
        for start, stop in itertools.pairwise([*starts, y.shape[1]]):
            y[:, start:stop] = self._solve(method, int(self._owners[start]), y[:, start:stop])
        return y

    def _solve(self, method: str, matrix: int, y: HostArray) -> HostArray:
        triangles = self.pinned.get(matrix, self.triangles)
        if triangles is None:
            return y
        if triangles is not self.triangles:
            matrix = 0
        solve: Callable[[int, HostArray], HostArray] = getattr(triangles, method)
        if y.dtype.kind == self._stored_dtype.kind:
            return solve(matrix, y.astype(self._stored_dtype, copy=False))
        # A real factor takes the real and the imaginary parts as columns of their own.
        parts = np.ascontiguousarray(y).view(real_dtype(y.dtype)).astype(self._stored_dtype, copy=False)
        return np.ascontiguousarray(solve(matrix, parts), real_dtype(y.dtype)).view(y.dtype)
