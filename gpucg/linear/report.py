"""Assembling the chunks' outcomes into a result."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.linear import history
from gpucg.linear.monitor import Monitor
from gpucg.linear.options import METHODS
from gpucg.linear.prepare import Problem
from gpucg.linear.refinement import Outcome
from gpucg.linear.result import SolveResult, describe


def report(problem: Problem, outcomes: list[Outcome], monitor: Monitor | None) -> SolveResult:
    setup, layout = problem.setup, problem.layout

    def joined(field: str) -> HostArray:
        return np.concatenate([np.zeros(0, np.int64), *(getattr(outcome, field) for outcome in outcomes)])

    status, iterations, norm, tolerance, advice, tested = (
        layout.per_system(joined(field))
        for field in ("status", "iterations", "residual_norm", "tolerance", "advice", "tested_norm")
    )
    pieces = [outcome.x for outcome in outcomes] or [
        layout.home.cast(np.zeros((layout.rows, 0)), problem.dtype)
    ]
    method = _in_turn(outcome.methods for outcome in outcomes) or problem.method
    precision = _in_turn(outcome.precisions for outcome in outcomes) or "full"
    notes = [
        describe(status, iterations, tested, tolerance, problem.dtype, problem.rtol, advice),
        setup.built.note,
    ]
    notes += dict.fromkeys(note for outcome in outcomes for note in outcome.notes)
    if method != problem.method:
        notes.append(f"Plain CG took over from method {problem.method!r}.")
    if precision.startswith("mixed,"):
        notes.append("Full precision took over from mixed.")
    return SolveResult(
        layout.unfold(pieces),
        not status.any(),
        status,
        iterations,
        norm.astype(np.float64),
        " ".join(filter(None, notes)),
        problem.kernels.label,
        _in_turn(outcome.preconditioners for outcome in outcomes) or setup.built.name,
        **(_records(problem, monitor, joined) if monitor and monitor.logging else {}),
        method=method,
        precision=precision,
    )


def _in_turn(sequences: Iterable[list[str]]) -> str:
    return ", then ".join(dict.fromkeys(name for sequence in sequences for name in sequence))


def _records(problem: Problem, monitor: Monitor, joined: Callable[[str], HostArray]) -> dict[str, Any]:
    method, norm, A_exponent = METHODS[problem.method], joined("residual_norm"), joined("A_exponent")
    records = {"history": history.residual_history(monitor.rounds, joined("iterations"), norm)}
    if method.momentum and method.separable:
        smallest, largest, error = history.estimates(monitor.rounds, problem.layout.columns)
        exponent = 0 if problem.setup.scaled_together else A_exponent + joined("M_exponent")
        records["eigenvalue_estimates"] = np.ldexp([smallest, largest], exponent)
        records["condition_estimate"] = largest / smallest
        records["error_estimate"] = np.where(norm == 0, 0.0, error / np.exp2(A_exponent / 2))
    return {name: problem.layout.per_system(values) for name, values in records.items()}
