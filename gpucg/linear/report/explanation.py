"""The text of `SolveResult.explain`, apart from the decisions, which describe themselves."""

from gpucg.linear.system.problem import Problem

_MANY_STEPS = 100


def remarks(problem: Problem, most_steps: int, has_ladder: bool) -> tuple[str, ...]:
    """What there is to say where "auto" had nothing to choose."""
    setup = problem.setup
    M = setup.strategy.M
    if has_ladder:
        return ()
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
