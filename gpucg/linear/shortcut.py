"""The short way through a small, plain solve on the host, where Python would take most of the time.

It is `Refinement`'s first round without the guards, so it serves only where none could act. If that round
does not end the solve, the long way goes on from it.
"""

import math
from typing import Any

import numpy as np

from gpucg.backends.host import HOST
from gpucg.backends.storage import Block, HostArray
from gpucg.kernels.scalars import Row
from gpucg.linear import subsystem
from gpucg.linear.iteration import iterate
from gpucg.linear.methods.base import System
from gpucg.linear.methods.cg import ConjugateGradients
from gpucg.linear.options import SolveOptions, default_maxiter, default_rtol
from gpucg.linear.prepare import Setups
from gpucg.linear.refinement import FirstRound, fallback_limit
from gpucg.linear.result import SolveResult, describe_success
from gpucg.preconditioners.jacobi import Scaling

_MOST_NUMBERS, _MOST_COLUMNS = 100_000, 8
_LEAST_RTOL = 1e-15  # Below it, a recurrence is stopped before the tolerance.
_PLAIN_NORMS = 1e-30, 1e30  # Of b. Beyond them it is rescaled.


def solve_quickly(setups: Setups, b: Any, options: SolveOptions) -> SolveResult | FirstRound | None:
    if not _is_plain_call(setups, b, options):
        return None
    options, block = options.validated(False), b.reshape(len(b), -1)
    setup, k = setups.get(b, block.shape[1], True), block.shape[1]
    A, M, built, rtol = (
        setup.A,
        setup.M,
        setup.built,
        default_rtol(b.dtype) if options.rtol is None else options.rtol,
    )
    if not (
        setup.backend is setup.origin is HOST
        and (M is None or type(M) is Scaling)
        and not (built.trial or setup.mixed or A.exponent or (M and M.renumbering))
        and np.promote_types(setup.dtype, b.dtype) == b.dtype
        and rtol >= _LEAST_RTOL
        and A.scale_range < _PLAIN_NORMS[1] ** 2
    ):
        return None
    with HOST.activate():
        b_norm = _norms(block)
        tolerance = np.maximum(rtol * b_norm, options.atol)
        limit = fallback_limit(built, setup.size, default_maxiter(options.maxiter, setup.size))
        sizes = zip(b_norm.tolist(), tolerance.tolist(), strict=True)
        if not (limit and all(max(_PLAIN_NORMS[0], goal) < size < _PLAIN_NORMS[1] for size, goal in sizes)):
            return None
        kernels = setups.kernels(setup, b.size)
        system, rhs, r = (
            System(kernels, A, M),
            Block(np.ascontiguousarray(block), b.dtype),
            kernels.load(block, b.dtype),
        )
        x, table = iterate(ConjugateGradients, system, r, tolerance, np.full(k, limit), shelf=setup.shelf)
        A.residual(kernels, x, rhs, residual := kernels.zeros_like(x))
        norm = _norms(residual.array)
        # An empty column of A would hide an infinite entry of x.
        is_solved = (norm <= tolerance).all() and math.isfinite(np.vdot(x.array, x.array).real)
        if not is_solved or subsystem.whole(system, rhs, b_norm, x):
            return FirstRound(x, table)
    shape, steps = b.shape[1:], table[Row.STEPS].astype(np.int64)
    message = describe_success(k, max(steps.tolist()), max(norm.tolist()))
    figures = np.zeros(shape, np.int64), steps.reshape(shape), norm.reshape(shape)
    names = f"{message} {built.note}".rstrip(), kernels.label, built.name
    return SolveResult(x.array.reshape(b.shape), True, *figures, *names, method="cg", precision="full")


def _is_plain_call(setups: Setups, b: Any, options: SolveOptions) -> bool:
    return (
        type(b) is np.ndarray
        and b.ndim in (1, 2)
        and b.dtype in (np.float64, np.complex128)
        and 0 < b.size <= min(_MOST_NUMBERS, _MOST_COLUMNS * len(b))
        and (type(setups.A) is np.ndarray or HOST.is_sparse(setups.A))
        and setups.A.shape == (len(b), len(b))
        and not setups.comm.distributed
        and options.is_plain
    )


def _norms(block: HostArray) -> HostArray:
    return np.asarray(np.sqrt(np.vecdot(block.T, block.T).real))
