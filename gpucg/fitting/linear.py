"""`lstsq`."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpucg import clock
from gpucg.arguments import check_number
from gpucg.autodiff.choice import framework_of, lstsq_rule, not_compiled
from gpucg.backends.storage import epsilon
from gpucg.comm.select import communicator_for
from gpucg.display import announcing, progress_bar
from gpucg.factor.base import Factor
from gpucg.factor.probes import Probes
from gpucg.fitting.derivatives import surrogate
from gpucg.fitting.normal_equations import misfit_norms, pose_normal_equations, prepare_fit
from gpucg.linear.auto.strategy import Strategy
from gpucg.linear.chunks import run
from gpucg.linear.determinants import on_callers_terms
from gpucg.linear.options import SetupOptions, SolveOptions
from gpucg.linear.report.assembly import report
from gpucg.linear.report.monitor import Monitor, monitor_for
from gpucg.linear.report.outcome import Outcome
from gpucg.linear.result import SolveResult, SolveState
from gpucg.linear.system.problem import Problem
from gpucg.operators.placement import densified, is_action
from gpucg.status import Status, report_failure

_LEAST_EIGENVALUE = 16  # In epsilons. Below that, Aᴴ A with a unit diagonal counts as singular.
_POLISHING_STEPS = 6
_DEPENDENT = "A's columns are dependent, so it was solved again without a preconditioner, for the least norm."


@not_compiled
def lstsq(
    A: Any,
    b: Any,
    damp: float = 0.0,
    *,
    x0: Any = None,
    M: Any = "auto",
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    method: str = "cg",
    device: str | None = None,
    check: bool = True,
    kernels: str = "auto",
    precision: str = "full",
    nullspace: Any = None,
    comm: Any = None,
    callback: Callable[[SolveState], Any] | None = None,
    history: bool = False,
    progress: bool = False,
    on_failure: str = "warn",
) -> SolveResult:
    """Minimise ‖A x − b‖² + damp² ‖x‖² for every column of b, by CG on the normal equations.

    A column has converged when ``‖Aᴴ (b − A x) − damp² x‖ ≤ max(rtol ‖Aᴴ b‖, atol)``, recomputed from x. The
    result's `residual_norm` is ‖b − A x‖, whereas its message, its history and a callback tell the former.
    PyTorch and JAX can differentiate ``x``, with respect to b and a stored A of full rank.

    Parameters
    ----------
    A : array, sparse matrix, SparseStack, list of sparse matrices or LinearOperator
        A matrix (m, n) or a stack (..., m, n). An operator needs `shape`, `matvec` and `rmatvec`.
    b : array, sparse matrix or list
        (m,), (m, k) or (..., m, k).
    damp : float
        The weight of Tikhonov's regularisation.
    M : str, preconditioner, None, matrix or function
        An approximate inverse of Aᴴ A + damp² I. ``"auto"`` forms that matrix only where it pays. With fewer
        rows than columns and no damping, it takes none, since only then has x the least norm.
    check : bool
        Refuse an operator whose `rmatvec` is not its adjoint.
    comm : None
        Several ranks are refused.
    x0, rtol, atol, maxiter, method, device, kernels, precision, nullspace
        As in `gpucg.solve`.
    callback, history, progress, on_failure
        Likewise.

    Returns
    -------
    SolveResult

    Examples
    --------
    >>> import gpucg
    >>> gpucg.lstsq([[1.0, 0], [1, 1], [1, 2]], [1, 2, 6]).x.round(6)
    array([0.5, 2.5])
    """
    damp = check_number("damp", damp)
    if communicator_for(comm).distributed:
        raise ValueError("lstsq does not work with comm; give each rank its own problems.")
    setup_options = SetupOptions(M, device, check, kernels, precision, nullspace)
    options = SolveOptions(rtol, atol, maxiter, method, callback, history, progress, on_failure)
    b = densified("b", b)

    def fit(matrix: Any, data: Any, guess: Any) -> SolveResult:
        result = on_callers_terms(lambda: _fit(matrix, data, guess, damp, setup_options, options), data)
        report_failure(result, on_failure)
        return result

    framework = None if is_action(A) else framework_of(A, b, x0)
    if not framework:
        return fit(A, b, x0)
    moving = functools.partial(
        surrogate, damp=damp, rtol=rtol or None, maxiter=maxiter, on_failure=on_failure
    )
    return lstsq_rule(framework)(A, b, x0, fit, moving, SolveResult)  # type: ignore[no-any-return]


def _fit(A: Any, b: Any, x0: Any, damp: float, given: SetupOptions, options: SolveOptions) -> SolveResult:
    wants_least_norm = isinstance(given.M, str) and given.M == "auto" and not damp
    shows_progress = isinstance(options.progress, bool | np.bool_) and bool(options.progress)
    with progress_bar("lstsq", shows_progress) as bar, announcing(shows_progress):
        stopwatch = clock.Clock(None if bar is None else bar.set_description_str)
        with clock.running(stopwatch):
            with clock.phase(clock.SET_UP):
                problem = prepare_fit(A, b, x0, damp, given, options, wants_least_norm)
            monitor = monitor_for(problem.layout, problem.setup.comm, options, bar)
            with problem.setup.backend.activate():
                outcome = run(problem, monitor, None, pose_normal_equations)
                least = _least_eigenvalue(problem, outcome)
                eps = epsilon(problem.setup.A.dtype)
                is_singular = least <= _LEAST_EIGENVALUE * eps
                if not is_singular and least < 1 and eps > problem.rtol * least:
                    outcome = _polished(problem, outcome)
                if not (is_singular and wants_least_norm and given.nullspace is None):
                    return _result(problem, outcome, monitor, stopwatch)
    result = _fit(A, b, x0, damp, replace(given, M=None), options)
    return replace(result, message=f"{result.message} {_DEPENDENT}")


def _least_eigenvalue(problem: Problem, outcome: Outcome) -> float:
    """Roughly that of Aᴴ A with a unit diagonal, over a whole stack. Without a factor, it is taken for 1."""
    factors = (strategy.M.operator for strategy in reversed(outcome.strategies))
    factor = next((each for each in factors if isinstance(each, Factor)), None)
    if factor is None:
        return 1.0
    A = problem.setup.A
    pivots = A.backend.asarray(factor.pivots).mT
    least_pivot = -A.backend.largest(-A.backend.xp.where(pivots == pivots, pivots, 1.0))
    if factor.shifts.any() or not least_pivot > 0:
        return 0.0
    return float(np.fmin.reduce(Probes(A, problem.kernels).least_eigenvalue(factor), initial=least_pivot))


def _polished(problem: Problem, outcome: Outcome) -> Outcome:
    """A factor of Aᴴ A passes the test at once, but with the square of A's condition number in its error.

    A few more steps from b − A x take that square away. They are not counted, nor shown to a callback.
    """
    setup = problem.setup
    setup.strategy = Strategy(outcome.strategies[-1].M)
    setup.ladder = None
    again = replace(problem, x0=outcome.x, rtol=0.0, atol=0.0, maxiter=_POLISHING_STEPS, method="cg")
    better = run(again, None, None, pose_normal_equations)
    is_kept = (outcome.status == Status.CONVERGED) & (better.residual_norm <= outcome.tolerance)
    home = problem.layout.home
    return outcome._replace(
        x=home.xp.where(home.asarray(is_kept), better.x, outcome.x),
        residual_norm=np.where(is_kept, better.residual_norm, outcome.residual_norm),
        tested_norm=np.where(is_kept, better.residual_norm, outcome.tested_norm),
    )


def _result(
    problem: Problem, outcome: Outcome, monitor: Monitor | None, stopwatch: clock.Clock
) -> SolveResult:
    # Aᴴ A is never indefinite, so only rounding can have made it seem so.
    outcome.status[outcome.status == Status.NOT_POSITIVE_DEFINITE] = Status.STAGNATED
    result = report(problem, outcome._replace(advice=None), monitor, stopwatch)
    norms = problem.layout.per_system(misfit_norms(problem, outcome.x))
    message = result.message.replace("the residual norm", "the normal equations' residual")
    return replace(result, residual_norm=norms, message=message)
