"""The best x so far, and the whole test of success.

First, ‖b − A x‖ must meet the tolerance. But a penalty of 1e30 on the boundary rows makes ‖b‖ so large that
all the other rows pass. So, second, ‖D⁻¹ r‖ must be small beside ‖D⁻¹ b‖, where D holds the rows' scales.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray, epsilon
from gpucg.kernels import columns
from gpucg.linear.refine.equations import Equations
from gpucg.status import RUNNING, Status

_DIGITS = 0.8  # The second test asks for at most this share of the first one's digits.
# Ill-conditioned matrices often miss that, at no fault of a few rows, and could not meet it in any time.
# Unless b is mostly in rows that the diagonal alone solves, the test asks for half the digits, up to a limit.
_LENIENT_DIGITS = 0.5
_MOST_LENIENT = 1e-4
_LEFT_BY_DIAGONAL = 0.01  # A weaker penalty cannot hide much.
ROUNDINGS = 8  # So many rounding errors in x are as small as D⁻¹ r can be expected to get.
_FURTHER_PROBES = 5


class ScaledResidual(NamedTuple):
    r: Block
    norm: HostArray  # That of D⁻¹ r.
    aim: HostArray  # A column that fails the test is solved to this,
    tolerance: HostArray  # although this would have let it pass.


class SecondTestFailure(NamedTuple):
    which: HostArray
    scales: Array  # D
    scaled: ScaledResidual


class Solution:
    """The best x so far and its true residual, with a count and a status for each column."""

    def __init__(self, equations: Equations, x0: Block | None) -> None:
        """It takes `x0` over."""
        kernels = equations.kernels
        b = equations.b
        self.equations = equations
        self.status = np.full(b.columns, RUNNING)
        self.running = self.status == RUNNING
        self.iterations = np.zeros(b.columns, np.int64)
        self.iterations_at_start = self.iterations  # A second try starts from the first guess again.
        self.near_misses = np.zeros(b.columns, np.int64)  # Rounds that ended just above the tolerance.
        self.x = x0 or kernels.zeros_like(b)
        self.is_zero = x0 is None or not columns.max_abs(kernels, equations.A.comm, x0).any()
        self._r: Block | None = b
        self._knows_every_residual = False  # Otherwise `_r` holds only for the running columns.
        self.norm = equations.b_norm
        if not self.is_zero:
            kernels.axpby(self.x, 1.0 * (self.norm > 0), self.x)  # If b is 0, so is x, whatever the guess.
            self.measure()
            kernels.axpby(self.x, 1.0 * np.isfinite(self.norm), self.x)
        if not columns.all_between(0, self.norm, math.inf):
            self.end(~np.isfinite(self.norm), Status.NON_FINITE)
            self.end((equations.b_norm == 0) & kernels.backend.flushed_columns(b.array), Status.NON_FINITE)
        self.confirm()

    @property
    def is_running(self) -> bool:
        return bool(np.count_nonzero(self.running))

    def confirm(self) -> None:
        """This is the only place that grants CONVERGED, and `norm` always comes from b − A x."""
        self.end(self.norm <= self.equations.tolerance, Status.CONVERGED)

    def second_test(self) -> SecondTestFailure | None:
        """None if all the columns that `confirm` has passed pass this too."""
        whole = self.equations
        # The two relative residuals differ by no more than the range of the scales.
        may_fail = self.norm * whole.A.scale_range > whole.rtol**_DIGITS * whole.b_norm
        if np.count_nonzero(may_fail):
            may_fail &= (self.status == Status.CONVERGED) & (self.norm > whole.atol)
        if not np.count_nonzero(may_fail):
            return None
        scales = whole.A.row_scales()
        r = self._r if self._r and self._knows_every_residual else whole.residual(self.x)[0]
        scaled = scaled_residual(whole, self.x, r, scales)
        if whole.A.diagonal is None and (may_fail & (scaled.norm > scaled.tolerance)).any():
            scales = _probed_scales(whole)
            scaled = scaled_residual(whole, self.x, r, scales)
        has_failed = may_fail & (scaled.norm > scaled.tolerance)
        return SecondTestFailure(has_failed, scales, scaled) if has_failed.any() else None

    def end(self, which: HostArray | bool, status: Status | HostArray) -> None:
        """A column that has already ended keeps its status."""
        if np.count_nonzero(which):
            ends = which & self.running
            self.status[ends] = status[ends] if isinstance(status, np.ndarray) else int(status)
            self.running = self.running ^ ends

    def resume(self, which: HostArray) -> None:
        self.status[which] = RUNNING
        self.running = self.status == RUNNING
        self.near_misses[:] = 0

    def restart(self, which: HostArray, x0: Block) -> None:
        """Put these columns back to a first guess. Their iterations still count."""
        self.take_columns(which, x0, self.norm)
        self.is_zero = False
        self.iterations_at_start = self.iterations
        self.measure()
        self.resume(which)
        self.confirm()

    def measure(self) -> None:
        self._r, self.norm = self.equations.residual(self.x)

    @property
    def residual(self) -> Block:
        self._r = self._r or self.equations.residual(self.x)[0]
        return self._r

    def take_residual(self) -> Block:
        """The caller may overwrite the block, unless it is b itself."""
        r = self.residual
        self._r = None
        return r

    def accept(self, which: HostArray, x: Block, r: Block, norm: HostArray) -> None:
        """Take these columns of a candidate, whose residual is r."""
        self.is_zero = False
        if np.count_nonzero(which) == len(which):
            self.x = x
            self.norm = norm
            self._r = r
            self._knows_every_residual = True
            return
        self.take_columns(which, x, norm)
        # The residuals of the columns that have ended are not needed.
        self._r = None if (self.running & ~which).any() else r

    def take_columns(self, which: HostArray, x: Block, norm: HostArray) -> None:
        self.equations.kernels.axpby(self.x, 1.0 * ~which, self.x, 1.0 * which, x)
        self.norm = np.where(which, norm, self.norm)
        self._knows_every_residual = False


def scaled_residual(whole: Equations, x: Block, r: Block, scales: Array) -> ScaledResidual:
    kernels = whole.kernels
    comm = whole.A.comm
    wide = np.promote_types(x.dtype, kernels.backend.sum_dtype)
    squares = columns.read(kernels, comm.allreduce(kernels.scaled_squares(r, whole.b, x, scales)))
    norm, b_norm, x_norm = (
        columns.norms_from(kernels, comm, row, wide, functools.partial(kernels.divided, block, divisors))
        for row, block, divisors in zip(squares, (r, whole.b, x), (scales, scales, None), strict=True)
    )
    aim = np.maximum(whole.rtol * b_norm, ROUNDINGS * epsilon(x.dtype) * x_norm)
    strict = np.maximum(whole.rtol**_DIGITS * b_norm, aim)
    lenient = np.maximum(min(whole.rtol**_LENIENT_DIGITS, _MOST_LENIENT) * b_norm, strict)
    if not ((strict < norm) & (norm <= lenient)).any():
        return ScaledResidual(r, norm, aim, strict)
    return ScaledResidual(r, norm, aim, np.where(_is_penalised(whole, scales), strict, lenient))


def _is_penalised(whole: Equations, scales: Array) -> HostArray:
    """Which columns of b are mostly in rows that the diagonal alone solves, as those with a penalty are."""
    kernels = whole.kernels
    left = whole.residual(kernels.view(kernels.divided(whole.b, scales).array, whole.b.dtype))[1]
    return np.asarray(left < _LEFT_BY_DIAGONAL * whole.b_norm)


def _probed_scales(whole: Equations) -> Array:
    """A function's scales come from one product with noise, in which some rows are small by chance."""
    kernels = whole.kernels
    A = whole.A
    scales = A.row_scales()
    noise = columns.random_block(kernels, A.rows, 1 + _FURTHER_PROBES, A.dtype)
    for probe in range(1, noise.columns):
        v = kernels.take_columns(noise, np.array([probe]))
        image = kernels.zeros_like(v)
        A.multiply(kernels, v, image)
        scales = kernels.xp.maximum(scales, A.backend.cast(kernels.xp.abs(image.array), A.backend.sum_dtype))
    return scales
