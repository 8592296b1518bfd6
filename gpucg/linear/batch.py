"""Solving all the systems of one call, a chunk of columns at a time, and assembling the result."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from gpucg.backends.portable import Kernels
from gpucg.backends.storage import Array, DType, HostArray, single_dtype
from gpucg.linear import history
from gpucg.linear.cg import ConjugateGradients
from gpucg.linear.layout import Layout
from gpucg.linear.nullspace import Projected
from gpucg.linear.recurrence import System
from gpucg.linear.refinement import Outcome, Refinement, Request
from gpucg.linear.result import SolveResult, describe
from gpucg.linear.setup import Setup
from gpucg.linear.watcher import Watcher
from gpucg.status import Status


def solve_batch(
    setup: Setup,
    kernels: Kernels,
    layout: Layout,
    b: Array,
    x0: Array | None,
    dtype: DType,
    request: Request,
    watcher: Watcher | None,
) -> SolveResult:
    """`b` and `x0` are folded, and still on the user's device."""
    setup.wait_until_ready()
    backend, count, preconditioner = setup.backend, layout.columns, setup.preconditioner
    width, request = _plan(setup, kernels, layout, dtype, request, bool(watcher and watcher.every_step))
    pieces: list[Array] = []
    outcome = Outcome(*np.zeros((2, count), np.int64), *np.zeros((2, count)))
    inconsistency, exponents = np.zeros(count), np.zeros((2, count), np.int64)
    for start in range(0, count, width):
        span = slice(start, min(start + width, count))
        chunk = np.arange(span.start, span.stop)
        system = System(
            kernels, layout.spread("A", setup.A, chunk), setup.M and layout.spread("M", setup.M, chunk)
        )
        exponents[0, span], exponents[1, span] = system.A.exponent, system.M.exponent if system.M else 0
        rhs = kernels.view(backend.asarray(b[:, span]), dtype)
        guess = None if x0 is None else kernels.load(backend.asarray(x0[:, span]), dtype)
        if watcher:
            watcher.chunk = chunk
        refinement = Refinement(system, rhs, guess, request)
        x, part = refinement.run(watcher)
        if refinement.rescued:
            preconditioner = f"{setup.preconditioner}, then {refinement.rescued}"
        pieces.append(layout.home.asarray(x.array))
        for field in fields(Outcome):
            getattr(outcome, field.name)[span] = getattr(part, field.name)
        if isinstance(setup.M, Projected) and part.status.any():
            inconsistency[span] = setup.M.inconsistency(kernels, rhs)
        del x, rhs, guess, refinement
    pieces = pieces or [layout.home.cast(np.zeros((layout.rows, 0)), dtype)]
    status, iterations, norm, tolerance = (layout.per_system(values) for values in vars(outcome).values())
    message = describe(status, iterations, norm, tolerance, layout.per_system(inconsistency))
    return SolveResult(
        layout.unfold(pieces),
        bool((status == Status.CONVERGED).all()),
        status,
        iterations,
        norm,
        f"{message} {setup.note}".rstrip(),
        kernels.label,
        preconditioner,
        **(
            _records(setup, layout, request, watcher, outcome, exponents)
            if watcher and watcher.logging
            else {}
        ),
    )


def _plan(
    setup: Setup, kernels: Kernels, layout: Layout, dtype: DType, request: Request, every_step: bool
) -> tuple[int, Request]:
    """How many columns to solve together. A callback must see them all at once."""
    width, method = max(layout.columns, 1), request.method
    if not method.separable and (setup.A.batch_shape or (setup.M and setup.M.batch_shape)):
        # Only columns with the same matrix can share directions.
        if every_step or layout.width < 2:
            return width, replace(request, method=ConjugateGradients)
        width = layout.width
    if every_step:
        return width, request
    # Across processes, all columns share each reduction instead.
    cache_bound = setup.A.cache_bound and method.separable and not setup.team.shared
    working = single_dtype(dtype) if request.mixed and cache_bound else dtype
    most = kernels.chunk_width(layout.rows, width, working, method.vectors + 4, cache_bound)
    most = min(setup.team.gather(most))
    if most < width and not method.separable and setup.A.batch_shape:
        return most, replace(request, method=ConjugateGradients)
    return most, request


def _records(
    setup: Setup, layout: Layout, request: Request, watcher: Watcher, outcome: Outcome, exponents: HostArray
) -> dict[str, Any]:
    records = {"history": history.residual_history(watcher.rounds, outcome.iterations, outcome.residual_norm)}
    if request.method.momentum and request.method.separable:
        smallest, largest, error = history.estimates(watcher.rounds, layout.columns)
        exponent = 0 if setup.scaled_together else exponents.sum(axis=0)
        records["eigenvalue_estimates"] = np.ldexp([smallest, largest], exponent)
        records["condition_estimate"] = largest / smallest
        records["error_estimate"] = np.where(
            outcome.residual_norm == 0, 0.0, error / np.exp2(exponents[0] / 2)
        )
    return {name: layout.per_system(values) for name, values in records.items()}
