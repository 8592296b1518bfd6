"""Assembling an outcome into a result."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpucg.clock import Clock
from gpucg.display import Marks
from gpucg.linear.auto.strategy import Strategy
from gpucg.linear.options import METHODS
from gpucg.linear.report import history
from gpucg.linear.report.explanation import remarks
from gpucg.linear.report.message import Figures, describe
from gpucg.linear.report.monitor import Monitor
from gpucg.linear.report.outcome import Outcome
from gpucg.linear.result import SolveResult
from gpucg.linear.system.problem import Problem


def report(problem: Problem, whole: Outcome, monitor: Monitor | None, clock: Clock) -> SolveResult:
    layout = problem.layout
    strategies = whole.strategies
    method = _in_turn(strategy.method.name for strategy in strategies)
    precision = _in_turn("mixed" if strategy.is_mixed else "full" for strategy in strategies)
    status = layout.per_system(whole.status)
    iterations = layout.per_system(whole.iterations)
    tested_norm = layout.per_system(whole.tested_norm)
    tolerance = layout.per_system(whole.tolerance)
    advice = None if whole.advice is None else layout.per_system(whole.advice)

    if monitor:
        monitor.finish(whole.residual_norm)

    figures = Figures(status, iterations, tested_norm, tolerance, layout.per_system(whole.b_norm))
    notes = [describe(figures, problem.dtype, problem.rtol, advice)]
    notes += dict.fromkeys(note for strategy in strategies for note in (strategy.note, strategy.M.note))
    notes += whole.ladder.notes if whole.ladder else []
    if layout.columns and method != problem.method:
        notes.append(f"Plain CG took over from method {problem.method!r}.")
    if precision.startswith("mixed,"):
        notes.append("Full precision took over from mixed.")
    return SolveResult(
        x=layout.unfold(whole.x),
        converged=not np.count_nonzero(whole.status),
        status=status,
        iterations=iterations,
        residual_norm=layout.per_system(whole.residual_norm),
        message=" ".join(filter(None, notes)),
        backend=problem.kernels.label,
        preconditioner=_in_turn(_preconditioners(strategies)),
        method=method if layout.columns else problem.method,
        precision=precision,
        seconds=clock.seconds(),
        _decisions=tuple(whole.ladder.decisions) if whole.ladder else (),
        _remarks=remarks(problem, whole),
        **(_records(problem, monitor, whole) if monitor and monitor.logging else {}),
    )


def _preconditioners(strategies: list[Strategy]) -> list[str]:
    names: list[str] = []
    for strategy in strategies:
        if strategy.follows_jacobi:
            trial = names[-1]
            while names and names[-1] == trial:
                names.pop()
        names.append(strategy.M.name)
    return names


def _in_turn(names: Iterable[str]) -> str:
    return ", then ".join(dict.fromkeys(names))


def _records(problem: Problem, monitor: Monitor, whole: Outcome) -> dict[str, Any]:
    layout = problem.layout
    method = METHODS[problem.method]
    records = {"history": history.residual_history(monitor.rounds, whole.iterations, whole.residual_norm)}
    if method.momentum and method.separable:
        smallest, largest, error = history.estimates(monitor.rounds, layout.columns)
        # The recurrence saw A and M scaled by powers of two, which cancel only if M was made from A.
        M = problem.setup.strategy.M
        A_exponent = layout.exponents("A", problem.setup.A)
        exponent = A_exponent + (layout.exponents("M", M.operator) if M.operator else 0)
        if M.source and M.source.follows_scale:
            exponent = np.zeros_like(exponent)
        records["eigenvalue_estimates"] = np.ldexp([smallest, largest], exponent)
        records["condition_estimate"] = largest / smallest
        records["error_estimate"] = np.where(whole.residual_norm == 0, 0.0, error / np.exp2(A_exponent / 2))
    pairs = itertools.pairwise(whole.strategies)
    changes = {
        new.first_step: new.M.name for old, new in pairs if new.first_step and new.M.name != old.M.name
    }
    marks = Marks(float(whole.tolerance.min(initial=np.inf)), float(whole.tolerance.max(initial=0)), changes)
    return {name: layout.per_system(values) for name, values in records.items()} | {"_marks": marks}
