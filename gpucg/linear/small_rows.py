"""The second test of success, which no scaling of the rows can deceive.

A penalty of 1e30 on the boundary rows makes ‖b‖ so large that all the other rows pass the first test.
So ‖D⁻¹ r‖ must be small beside ‖D⁻¹ b‖ too, where D holds the scale of each row.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Array, HostArray, epsilon, real_dtype
from gpucg.kernels import columns
from gpucg.linear.auto import Auto
from gpucg.linear.equations import Equations, Solution
from gpucg.linear.refinement import refine
from gpucg.linear.rounds import Rounds
from gpucg.preconditioners.candidates import Built
from gpucg.preconditioners.jacobi import Scaling
from gpucg.status import Status

_DIGITS = 0.8  # The second test asks for at most this share of the first one's digits.
# Ill-conditioned matrices often miss that, at no fault of a few rows, and could not meet it in any time.
# Unless b is mostly in rows that the diagonal alone solves, the test asks for half the digits, up to a limit.
_LENIENT_DIGITS = 0.5
_MOST_LENIENT = 1e-4
_LEFT_BY_DIAGONAL = 0.01  # A weaker penalty cannot hide much.
_ROUNDINGS = 8  # So many rounding errors in x are as small as D⁻¹ r can be expected to get.
_MOST_PASSES = 8
_FURTHER_PROBES = 5


class TestedFigures(NamedTuple):
    """The norm and the tolerance to report for each column."""

    norm: HostArray
    tolerance: HostArray
    is_scaled: HostArray | None  # They are those of the second test, which the column failed.

    def where(self, which: HostArray, others: "TestedFigures") -> "TestedFigures":
        """These figures in some columns, and the others in the rest."""
        flags = (False if figures.is_scaled is None else figures.is_scaled for figures in (self, others))
        return TestedFigures(
            np.where(which, self.norm, others.norm),
            np.where(which, self.tolerance, others.tolerance),
            np.where(which, *flags),
        )


class _ScaledResidual(NamedTuple):
    entries: Array  # D⁻¹ r
    norm: HostArray
    aim: HostArray  # A column that fails the test is solved to this,
    tolerance: HostArray  # although this would have let it pass.


def refine_small_rows(solution: Solution, auto: Auto, rounds: Rounds) -> TestedFigures:
    whole = solution.equations
    # The two relative residuals differ by no more than the range of the scales.
    may_fail = solution.norm * whole.A.scale_range > whole.rtol**_DIGITS * whole.b_norm
    if np.count_nonzero(may_fail):
        may_fail &= (solution.status == Status.CONVERGED) & (solution.norm > whole.atol)
    if not np.count_nonzero(may_fail):
        return TestedFigures(solution.norm, whole.tolerance, None)
    scales = whole.A.row_scales()
    scaled = _scaled_residual(whole, solution, scales)
    if whole.A.diagonal is None and (may_fail & (scaled.norm > scaled.tolerance)).any():
        scales = _probed_scales(whole)
        scaled = _scaled_residual(whole, solution, scales)
    has_failed = may_fail & (scaled.norm > scaled.tolerance)
    if not has_failed.any():
        return TestedFigures(solution.norm, whole.tolerance, None)

    if auto.strategies[0].M.operator is None and rounds.problem.setup.nullspace is None:
        auto.use_preconditioner(_row_scaling(whole, scales), int(solution.iterations.max()))
    goes_on = has_failed
    for _ in range(_MOST_PASSES):
        solution.resume(goes_on)
        _aim_at_unsolved_rows(whole, solution, scaled)
        refine(solution, auto, rounds)
        before = scaled.norm
        scaled = _scaled_residual(whole, solution, scales)
        goes_on = goes_on & (scaled.aim < scaled.norm) & (scaled.norm < before / 2)
        goes_on &= (solution.status == Status.CONVERGED) | (solution.status == Status.STAGNATED)
        if not goes_on.any():
            break

    # The passes have changed the whole residual a little, so the first test is made again.
    falls_short = has_failed & ~(scaled.norm <= scaled.tolerance)
    solution.status[falls_short & (solution.status == Status.CONVERGED)] = Status.STAGNATED
    solution.equations = whole
    solution.measure()
    solution.resume(has_failed & ~falls_short)
    solution.confirm()
    refine(solution, auto, rounds)
    tolerance = np.where(falls_short, scaled.tolerance, whole.tolerance)
    return TestedFigures(np.where(falls_short, scaled.norm, solution.norm), tolerance, falls_short)


def _scaled_residual(whole: Equations, solution: Solution, scales: Array) -> _ScaledResidual:
    kernels = whole.kernels
    xp = kernels.xp
    x = solution.x
    wide = np.promote_types(x.dtype, kernels.backend.sum_dtype)
    divisors = xp.where(scales > 0, scales, xp.inf)

    def norms(array: Array) -> HostArray:
        return columns.norms(kernels, whole.A.comm, kernels.view(array, wide))

    entries = whole.residual(x)[0].array / divisors
    b_norm = norms(whole.b.array / divisors)
    floor = _ROUNDINGS * epsilon(x.dtype) * norms(x.array)
    aim = np.maximum(whole.rtol * b_norm, floor)
    norm = norms(entries)
    strict = np.maximum(whole.rtol**_DIGITS * b_norm, aim)
    lenient = np.maximum(min(whole.rtol**_LENIENT_DIGITS, _MOST_LENIENT) * b_norm, strict)
    if not ((strict < norm) & (norm <= lenient)).any():
        return _ScaledResidual(entries, norm, aim, strict)
    return _ScaledResidual(entries, norm, aim, np.where(_is_penalised(whole, divisors), strict, lenient))


def _is_penalised(whole: Equations, divisors: Array) -> HostArray:
    """Which columns of b are mostly in rows that the diagonal alone solves, as those with a penalty are."""
    kernels = whole.kernels
    left = whole.residual(kernels.load(whole.b.array / divisors, whole.b.dtype))[1]
    return np.asarray(left < _LEFT_BY_DIAGONAL * whole.b_norm)


def _aim_at_unsolved_rows(whole: Equations, solution: Solution, scaled: _ScaledResidual) -> None:
    """CG measures the plain residual, in which the large rows' rounding errors would drown the others."""
    backend = whole.A.backend
    xp = backend.xp
    x = solution.x
    size = whole.A.comm.sum(x.rows)
    negligible = backend.cast(scaled.aim / (2 * size**0.5), backend.sum_dtype)
    sizes = xp.abs(scaled.entries)
    is_unsolved = (sizes > negligible) & (sizes > _ROUNDINGS / 2 * epsilon(x.dtype) * xp.abs(x.array))
    solution.equations = replace(whole, rows=backend.cast(is_unsolved, real_dtype(x.dtype)))
    solution.measure()
    solution.equations.b_norm = solution.norm
    solution.equations.tolerance = solution.norm * scaled.aim / (2 * scaled.norm)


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


def _row_scaling(whole: Equations, scales: Array) -> Built:
    """With no preconditioner, the large rows would keep CG from seeing the others."""
    A = whole.A
    weights = 1 / A.backend.xp.where(scales > 0, scales, 1.0)
    return Built(Scaling(A.backend, weights, A.batch_shape), "row scaling", is_for_chunk=True)
