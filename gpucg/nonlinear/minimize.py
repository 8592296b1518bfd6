"""`minimize`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpucg.arguments import check_choice, check_count, check_flag, check_function, check_number
from gpucg.autodiff.choice import not_compiled
from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of, callers_stream, refuse_gradients
from gpucg.backends.host import HOST
from gpucg.backends.storage import Array
from gpucg.backends.transfer import is_instance
from gpucg.comm.select import communicator_for
from gpucg.display import announcing, progress_bar
from gpucg.kernels.select import retrying_portably
from gpucg.line_search.base import LineSearch
from gpucg.nonlinear.bounds import Box, checked_pair
from gpucg.nonlinear.directions.choice import Method
from gpucg.nonlinear.driver import Driver, Limits
from gpucg.nonlinear.monitor import MinimizeState, Monitor, snapshot, user_figures
from gpucg.nonlinear.objective import EvaluationsSpentError, Objective
from gpucg.nonlinear.result import MinimizeResult, describe
from gpucg.nonlinear.space import Space
from gpucg.nonlinear.structure import Structure, is_structured
from gpucg.operators.placement import Placement, as_dense
from gpucg.status import FAILURE_POLICIES, Status, report_failure


@not_compiled
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    jac: Callable[..., Any] | bool | None = None,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    method: str = "cg",
    beta: str = "dai-kou",
    line_search: str | LineSearch | None = None,
    restart: str | Sequence[str] | None = "powell",
    modification: str = "eigenvalue",
    memory: int | None = None,
    M: Any = None,
    gtol: float | None = None,
    xtol: float = 0.0,
    maxiter: int | None = None,
    max_evaluations: int | None = None,
    batched: bool = False,
    comm: Any = None,
    callback: Callable[[MinimizeState], Any] | None = None,
    history: bool = False,
    progress: bool = False,
    on_failure: str = "warn",
) -> MinimizeResult:
    """Minimise a smooth function, with x staying on its device.

    A problem has converged when ``‖g‖∞ ≤ gtol``, or when a step is shorter than a non-zero `xtol`.

    Parameters
    ----------
    fun : function
        ``fun(x, *args)``, where x has the shape, dtype and device of `x0`.
    x0 : array, or dict of arrays
        Of any shape; a dict may be nested. If it is complex, the gradient is ∂f/∂Re + i ∂f/∂Im.
    args : tuple
        Further arguments for `fun`, `jac`, `hess` and `hessp`.
    jac : function, True or None
        The gradient; True if `fun` returns ``(value, gradient)``; None for autodiff with PyTorch and JAX
        arrays, and otherwise central differences.
    hess, hessp : function, optional
        ``hess(x, *args)`` or ``hessp(x, v, *args)`` for the Newton methods; else differences of the gradient.
        `hess` may return a sparse matrix, which ``"newton"`` factorises, and shifts if it is indefinite.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each end is None, a number, or broadcasts to `x0`. `fun` sees only points inside, and g above is then
        the projected gradient. Not for ``"newton"``, ``"bfgs"`` and ``"sr1"``.
    method : {"cg", "steepest-descent", "newton", "newton-cg", "bfgs", "sr1", "lbfgs"}
        How a direction is chosen. L-BFGS is that of Liu and Nocedal (1989), and the Newton and quasi-Newton
        methods follow Nocedal and Wright (2006).
    beta : str
        For ``"cg"``: ``"fletcher-reeves"``, ``"polak-ribiere"``, ``"polak-ribiere+"``,
        ``"hestenes-stiefel"``, ``"dai-yuan"``, ``"hager-zhang"`` or ``"dai-kou"``.
    line_search : str or object from `gpucg.line_search`, optional
        ``"armijo"``, ``"goldstein"``, ``"wolfe"``, ``"strong-wolfe"``, ``"exact"``, or by default
        ``"hager-zhang"``.
    restart : str, list of str, or None
        When ``"cg"`` forgets its direction: ``"powell"`` if successive gradients are far from orthogonal
        (Powell 1977), ``"periodic"`` every N steps, and ``"descent"`` if the slope is poor.
    modification : {"eigenvalue", "shift", "cholesky"}
        How ``"newton"`` makes a dense indefinite Hessian definite.
    memory : int, optional
        The pairs that ``"lbfgs"`` keeps: by default 30 up to 10,000 variables, and 10 beyond.
    M : matrix, LinearOperator or function, optional
        An approximate inverse Hessian. A matrix acts on the flattened x; a function maps arrays like x.
        With a sparse `hess`, ``"newton-cg"`` also takes the names and objects that `gpucg.solve` does.
    gtol, xtol : float
        `gtol` defaults to 1e-6 in double precision and 1e-4 in single, times the first ‖g‖∞ if that is below
        1. `xtol` bounds a step's 2-norm.
    maxiter : int, optional
        By default max(200 N, 10000) for N variables.
    max_evaluations : int, optional
        The exact limit on calls of `fun`.
    batched : bool
        Axis 0 of `x0` counts independent problems. `fun` always gets all, and returns one value for each.
    comm : mpi4py communicator, optional
        `x0` is this rank's part of x, and `fun` returns the global value and the local gradient.
    callback : function, optional
        Called after each iteration with a `MinimizeState`. Raising StopIteration ends the run.
    history : bool
        Record ‖g‖∞ and f for each iteration.
    progress : bool
        Show a progress bar.
    on_failure : {"warn", "raise", "ignore"}
        What to do when a problem has not converged.

    Returns
    -------
    MinimizeResult

    Examples
    --------
    >>> import gpucg
    >>> from scipy.optimize import rosen, rosen_der
    >>> gpucg.minimize(rosen, [-1.2, 1.0], jac=rosen_der).x.round(4)
    array([1., 1.])
    """
    comm = communicator_for(comm)
    choice = Method(method, beta, restart, line_search, modification, memory, M, hess, hessp)
    args = args if isinstance(args, tuple) else (args,)
    jac = None if jac is False else jac
    with comm.collective_errors():
        choice.validate(comm.distributed, bounds is not None)
        check_function("fun", fun, optional=False)
        check_function("jac", None if jac is True else jac)
        check_function("callback", callback)
        check_choice("on_failure", on_failure, FAILURE_POLICIES)
        history = check_flag("history", history)
        progress = check_flag("progress", progress)
        batched = check_flag("batched", batched)
        ends = None if bounds is None else checked_pair(bounds)
        structure = Structure(x0, batched) if is_structured(x0) else None
        if structure:
            x0 = structure.start
            ends = ends and structure.bounds(*ends)
            fun = structure.objective(fun, jac is True)
            jac = structure.mapping(jac)
            callback = structure.callback(callback)
            hess = structure.objective(hess, False)
            hessp = structure.mapping(hessp, 2)
            choice = replace(choice, hess=hess, hessp=hessp, M=structure.mapping(M))
        x0 = checked_start(x0, batched, "minimize")
        for value in args:
            refuse_gradients(value, "An entry of args", "minimize")
        gtol = None if gtol is None else check_number("gtol", gtol)
        xtol = check_number("xtol", xtol)
        maxiter = None if maxiter is None else check_count("maxiter", maxiter)
        limit = math.inf if max_evaluations is None else check_count("max_evaluations", max_evaluations, 1)
        if comm.distributed and jac is None:
            raise ValueError("jac is None, but with comm the gradient must be given; pass jac.")
    comm.require_same(
        method=(method, beta, restart, choice.search(), memory, M is None, jac is True, ends is None),
        limits=(gtol, xtol, maxiter, limit),
        problems=x0.shape[0] if batched else 1,
        dtype=dtype_of(x0, "x0"),
    )
    placement = Placement.choose(backend_of(x0) or HOST, None, "auto")
    user_errors = np.geterr()

    def attempt() -> MinimizeResult:
        space = Space(x0, batched, placement, comm)
        most = max(200 * space.size, 10_000) if maxiter is None else min(maxiter, 2**62)
        with space.backend.activate(), progress_bar("minimize", progress) as bar:
            box = Box(space, *ends) if ends else None
            x = space.block("x0", x0)
            objective = Objective(space, fun, jac, args, limit, box, user_errors)
            x = space.copy(box.project(x) if box else x)
            direction = choice.direction(objective, x, placement)
            driver = Driver(objective, direction, choice.search(), Limits(gtol, xtol, most))
            monitor = Monitor(driver, callback, history, bar)
            try:
                driver.run(monitor if comm.any(bool(callback or history or progress)) else None)
            except EvaluationsSpentError:
                raise ValueError(
                    f"max_evaluations is {limit}, too few for one gradient by differences."
                ) from None
            return _result(driver, monitor)

    with callers_stream(x0), announcing(progress):
        result = retrying_portably(attempt, comm.distributed)
    result = structure.shown(result) if structure else result
    report_failure(result, on_failure)
    return result


def checked_start(x0: Any, batched: bool, function: str) -> Array:
    if is_instance(x0, "torch", "Tensor") and x0.requires_grad:
        x0 = x0.detach()
    x0 = as_dense("x0", x0, function)
    if batched and (x0.ndim == 0 or x0.shape[0] == 0):
        raise ValueError(
            f"x0 has shape {tuple(x0.shape)}, but batched=True needs an axis 0 that counts problems."
        )
    return x0


def _result(driver: Driver, monitor: Monitor) -> MinimizeResult:
    each = driver.problems.each
    per_problem = driver.space.per_problem
    status = per_problem(each.progress.status)
    iterations = per_problem(each.progress.iterations)
    evaluations = per_problem(driver.evaluations)
    gradient_norm, value = user_figures(driver)
    message = describe(
        status,
        iterations,
        value=per_problem(value),
        norm=per_problem(gradient_norm),
        gtol=per_problem(np.ldexp(each.goal.tolerance, driver.objective.exponent)),
        mismatch=per_problem(each.search.saw_mismatch),
        spent=evaluations >= driver.objective.limit,
        has_xtol=bool(driver.limits.xtol),
    )
    last = snapshot(driver)
    converged = bool((status == Status.CONVERGED).all())
    history, fun_history = monitor.histories() or (None, None)
    return MinimizeResult(
        x=last.x,
        fun=last.fun,
        grad=last.grad,
        converged=converged,
        status=status,
        iterations=iterations,
        evaluations=evaluations,
        message=message,
        history=history,
        fun_history=fun_history,
        backend=driver.space.kernels.label,
    )
