"""The text of `SolveResult.explain`, apart from the decisions, which describe themselves."""

from gpucg.kernels.costs import COMPILING_PRICE
from gpucg.linear.report.outcome import Outcome
from gpucg.linear.system.problem import Problem

_MANY_STEPS = 100
_UNCOMPILED = f"Nothing was compiled, since that should have saved less than {COMPILING_PRICE} s."


def remarks(problem: Problem, whole: Outcome) -> tuple[str, ...]:
    on_choosing = () if whole.ladder else _without_ladder(problem, int(whole.iterations.max(initial=0)))
    return (*on_choosing, _UNCOMPILED) if problem.compiling.is_open else on_choosing


def _without_ladder(problem: Problem, most_steps: int) -> tuple[str, ...]:
    """What there is to say where "auto" had nothing to choose."""
    setup = problem.setup
    M = setup.strategy.M
    if M.operator:
        return (f"M was given as {M.name!r}, so there was nothing to choose.",)
    is_function = setup.A.diagonal is None
    found = ["A is known only by its action, so no M was chosen." if is_function else "M was given as None."]
    if most_steps >= _MANY_STEPS:
        remedy = "M='auto' may be much faster."
        if is_function:
            remedy = (
                "If A can be stored as a sparse matrix, pass that. Otherwise try M='nystrom' if A is a "
                "kernel or has a few large eigenvalues, M=lambda V: V / diagonal[:, None] if its rows "
                "differ in scale, or any cheap approximate inverse as a function."
            )
        found.append(f"It took {most_steps} iterations. {remedy}")
    return tuple(found)
