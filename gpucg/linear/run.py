"""Solving all the systems of one call, a chunk of columns at a time."""

from collections.abc import Iterator

import numpy as np

from gpucg.backends.storage import single_dtype
from gpucg.linear.methods.base import Recurrence, System
from gpucg.linear.methods.cg import ConjugateGradients
from gpucg.linear.monitor import Monitor
from gpucg.linear.options import METHODS
from gpucg.linear.prepare import Problem
from gpucg.linear.refinement import FirstRound, Outcome, Refinement

_LEAST_BLOCK = 32


def run(problem: Problem, monitor: Monitor | None, first: FirstRound | None) -> Iterator[Outcome]:
    setup, kernels, layout, dtype = problem.setup, problem.kernels, problem.layout, problem.dtype
    setup.wait_until_ready()
    width, method = _plan(problem, bool(monitor and monitor.every_step))
    for start in range(0, layout.columns, width):
        span = slice(start, min(start + width, layout.columns))
        chunk = np.arange(span.start, span.stop)
        A, M = layout.spread("A", setup.A, chunk), setup.M and layout.spread("M", setup.M, chunk)
        b = kernels.view(setup.backend.asarray(problem.b[:, span]), dtype)
        x0 = None if problem.x0 is None else kernels.load(setup.backend.asarray(problem.x0[:, span]), dtype)
        if monitor:
            monitor.chunk = chunk
        yield Refinement(problem, method, System(kernels, A, M), b, x0).run(monitor, first)
        del b, x0


def _plan(problem: Problem, every_step: bool) -> tuple[int, type[Recurrence]]:
    """How many columns to solve together, and by which method. A callback must see them all at once."""
    setup, layout = problem.setup, problem.layout
    width, method = max(layout.columns, 1), METHODS[problem.method]
    if is_stack := not method.separable and bool(setup.A.batch_shape or (setup.M and setup.M.batch_shape)):
        # Only columns with the same matrix can share directions.
        if every_step or layout.width < 2:
            return width, ConjugateGradients
        width = layout.width
    if every_step:
        return width, method
    if not method.separable:  # More columns than rows have no more directions to share.
        width = min(width, max(layout.rows, _LEAST_BLOCK))
    # Across processes, all columns share each reduction instead.
    cache_bound = setup.A.cache_bound and method.separable and not setup.comm.distributed
    working = single_dtype(problem.dtype) if setup.mixed and cache_bound else problem.dtype
    most = problem.kernels.chunk_width(layout.rows, width, working, method.vectors + 4, cache_bound)
    most = min(setup.comm.allgather(most))
    return most, ConjugateGradients if is_stack and most < layout.width else method
