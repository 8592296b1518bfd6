"""Drop-in replacements with SciPy's signatures and return values."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.linear.solver import solve
from gpucg.nonlinear.minimize import minimize as native_minimize
from gpucg.operators.function import is_linear_operator
from gpucg.operators.placement import as_array, as_dense, is_action
from gpucg.status import Status

__all__ = ["cg", "minimize"]

_NATIVE_OPTIONS = ("beta", "restart", "line_search", "modification", "memory", "M", "gtol", "xtol", "maxiter")
_SCIPY_STATUS = {Status.CONVERGED: 0, Status.MAX_ITERATIONS: 1, Status.NON_FINITE: 3, Status.STOPPED: 99}


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float | None = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Any], Any] | None = None,
    tol: float | None = None,
) -> tuple[Any, int]:
    """``scipy.sparse.linalg.cg`` and ``cupyx.scipy.sparse.linalg.cg``, on gpucg's kernels.

    The arguments are theirs; `tol` is their former name for `rtol`.

    Returns
    -------
    x : array of shape (n,)
    info : int
        0 only if the recomputed residual meets the tolerance; the iterations taken, and at least 1, if
        it does not; minus the `Status` after a breakdown.

    Examples
    --------
    >>> from gpucg.compat import cg
    >>> cg([[2.0, 0.0], [0.0, 4.0]], [2.0, 2.0])
    (array([1. , 0.5]), 0)
    """
    with (backend_of(b) or HOST).activate():
        return _cg(A, _vector("b", b), x0, M, rtol if tol is None else tol, atol, maxiter, callback)


def _cg(
    A: Any, b: Any, x0: Any, M: Any, rtol: float, atol: float | None, maxiter: int | None, callback: Any
) -> tuple[Any, int]:
    if isinstance(x0, str):
        if x0 != "Mb":
            raise ValueError(f"x0 is {x0!r}; pass an array, None or 'Mb'.")
        x0 = b if M is None else M.matvec(b) if is_linear_operator(M) else as_array("M", M) @ b
    settings: dict[str, Any] = {
        "x0": None if x0 is None else _vector("x0", x0),
        "rtol": rtol,
        "atol": 0.0 if atol is None else atol,
        "maxiter": 10 * b.shape[0] if maxiter is None else maxiter,
        "callback": callback and (lambda state: callback(state.x)),
    }
    result = solve(A, b, M=M, check=False, on_failure="ignore", **settings)
    for _ in range(2):  # SciPy's recurrence works on negative definite A and M too, and people rely on it.
        if result.iterations == 0 and result.status == Status.INDEFINITE_PRECONDITIONER:
            M = _negated(M)
        elif result.iterations == 0 and result.status == Status.NOT_POSITIVE_DEFINITE:
            A, b = _negated(A), -1.0 * b
        else:
            break
        result = solve(A, b, M=M, check=False, on_failure="ignore", **settings)
    if result.status in (Status.MAX_ITERATIONS, Status.STAGNATED):
        return result.x, max(int(result.iterations), 1)
    return result.x, -int(result.status)


def _vector(name: str, value: Any) -> Any:
    array = as_dense(name, value)
    if array.ndim not in (1, 2) or array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {tuple(array.shape)}; pass (n,) or (n, 1), or use gpucg.solve.")
    return (backend_of(array) or HOST).xp.reshape(array, (array.shape[0],))


class _Negated:
    def __init__(self, operator: Any) -> None:
        self.shape, self.dtype = operator.shape, getattr(operator, "dtype", None)
        self.matvec = lambda v: -operator.matvec(v)


def _negated(operator: Any) -> Any:
    if is_linear_operator(operator):
        return _Negated(operator)
    return (lambda block: -operator(block)) if is_action(operator) else -1.0 * as_array("A", operator)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
    **more_options: Any,
) -> Any:
    """``scipy.optimize.minimize`` without bounds or constraints. It also serves as SciPy's ``method=``.

    `options` takes ``method``, ``disp``, ``return_all`` and the tuning arguments of `gpucg.minimize`.

    Returns
    -------
    scipy.optimize.OptimizeResult

    Examples
    --------
    >>> import gpucg
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=gpucg.compat.minimize)
    >>> result.success, result.x.round(4)
    (True, array([1., 1.]))
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if bounds is not None or constraints:
        given = "bounds" if bounds is not None else "constraints"
        raise ValueError(f"gpucg minimises without {given}; remove them, or use SciPy's L-BFGS-B or SLSQP.")
    options = {"gtol": tol, **(options or {}), **more_options}
    name = str(options.pop("method", method) or "cg").lower()
    display, path = options.pop("disp", False), [x0] if options.pop("return_all", False) else None
    if unknown := sorted(options.keys() - _NATIVE_OPTIONS):
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=2)

    def on_iteration(state: Any) -> None:
        if path is not None:
            path.append(state.x)
        if callback and _takes_result(callback):
            callback(intermediate_result=OptimizeResult(x=state.x, fun=state.fun))
        elif callback:
            callback(state.x)

    gradients = 0

    def counted_jac(*arguments: Any) -> Any:
        nonlocal gradients
        gradients += 1
        return jac(*arguments)

    result = native_minimize(
        fun,
        x0 if backend_of(x0) not in (None, HOST) else np.atleast_1d(x0),
        args=args,
        jac=counted_jac if callable(jac) else None if isinstance(jac, str) else jac,
        hess=hess if callable(hess) else None,
        hessp=hessp,
        method="lbfgs" if name == "l-bfgs-b" else name,
        callback=on_iteration if callback or path else None,
        on_failure="ignore",
        **{key: value for key, value in options.items() if key in _NATIVE_OPTIONS},
    )
    if display:
        print(result.message)
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        jac=result.grad,
        success=result.converged,
        status=_SCIPY_STATUS.get(Status(int(result.status)), 2),
        message=result.message,
        nit=int(result.iterations),
        nfev=int(result.evaluations),
        njev=int(result.evaluations) if jac is True else gradients,
        **({} if path is None else {"allvecs": path}),
    )


def _takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        return False
