"""SciPy's `minimize`."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.line_search import HagerZhang
from gpucg.nonlinear.minimize import minimize as native_minimize
from gpucg.status import Status, warn

_NATIVE_OPTIONS = (
    "beta",
    "restart",
    "line_search",
    "modification",
    "memory",
    "M",
    "gtol",
    "xtol",
    "maxiter",
    "max_evaluations",
)
_RENAMED = {"maxfun": "max_evaluations", "maxcor": "memory"}
_WITHOUT_EFFECT = ("iprint", "maxls", "workers")
_NO_LIMIT = 2**52
_LEVEL = "The relative reduction of f is at most ftol."
_STOPPED = "`callback` raised `StopIteration`."
_SCIPY_STATUS = {Status.CONVERGED: 0, Status.MAX_ITERATIONS: 1, Status.NON_FINITE: 3, Status.STOPPED: 99}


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
    """``scipy.optimize.minimize`` without constraints. It also serves as SciPy's ``method=``.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp
        These mean what they do in SciPy.
    method : str, optional
        SciPy's name for a method, or one of `gpucg.minimize`.
    bounds : sequence of (lower, upper), or scipy.optimize.Bounds, optional
        With bounds, the default method is L-BFGS.
    constraints : sequence
        It must be empty.
    tol : float, optional
        The default for ``gtol``.
    callback : function, optional
        ``callback(xk)`` or ``callback(intermediate_result)``, after each iteration.
    options : dict, optional
        It takes ``method``, the tuning arguments of `gpucg.minimize`, and SciPy's ``disp``, ``return_all``,
        ``gtol``, ``xtol``, ``ftol``, ``maxiter``, ``maxfun``, ``maxcor``, ``c1`` and ``c2``.
    **more_options
        The same options, as SciPy passes them to a custom method.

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

    if constraints:
        raise ValueError("gpucg minimises without constraints; remove them, or use SciPy's SLSQP.")
    bounds = _ends(bounds)
    options = {"gtol": tol, **(options or {}), **more_options}
    name = (
        str(options.pop("method", method) or ("lbfgs" if bounds else "cg"))
        .lower()
        .replace("l-bfgs-b", "lbfgs")
    )
    display, keep_path, ftol = (options.pop(key, None) for key in ("disp", "return_all", "ftol"))
    options = {_RENAMED.get(key, key): value for key, value in options.items() if key not in _WITHOUT_EFFECT}
    for key in ("maxiter", "max_evaluations"):  # SciPy only compares its counts with these.
        limit = options.get(key)
        if isinstance(limit, numbers.Real) and not math.isnan(limit):
            options[key] = (
                None
                if limit == math.inf and key != "maxiter"
                else math.ceil(min(max(float(limit), 0), _NO_LIMIT))
            )
    if options.keys() & {"c1", "c2"}:
        options["line_search"] = HagerZhang(
            **{key: options.pop(key) for key in ("c1", "c2") if key in options}
        )
    if unknown := sorted(options.keys() - _NATIVE_OPTIONS):
        warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    backend = backend_of(x0) or HOST
    x0 = np.atleast_1d(x0) if backend is HOST else x0
    calls = _Calls(fun, jac, x0.shape)
    watch = _Watch(callback, [backend.copy(backend.detached(x0))] if keep_path else None, ftol, calls)
    watch.keeps_pairs = backend is HOST and name in ("bfgs", "lbfgs")
    watch.memory = None if name == "bfgs" else int(options.get("memory") or 10)
    result = native_minimize(
        calls.fun,
        x0,
        args=args,
        jac=calls.jac if callable(jac) else None if isinstance(jac, str) else jac,
        hess=calls.counted(hess),
        hessp=calls.counted(hessp),
        bounds=bounds,
        method=name,
        callback=watch if callback or keep_path or ftol or watch.keeps_pairs else None,
        on_failure="ignore",
        **{key: value for key, value in options.items() if key in _NATIVE_OPTIONS},
    )
    message = _LEVEL if watch.is_level else _STOPPED if result.status == Status.STOPPED else result.message
    if display:
        print(message)
    if display and result.status == Status.MAX_ITERATIONS:
        warn("Maximum number of iterations or evaluations has been exceeded.", OptimizeWarning)
    found = OptimizeResult(
        x=result.x,
        fun=result.fun,
        jac=result.grad,
        success=result.converged or watch.is_level,
        status=0 if watch.is_level else _SCIPY_STATUS.get(Status(int(result.status)), 2),
        message=message,
        nit=int(result.iterations),
        nfev=int(result.evaluations),
        njev=calls.gradients
        if callable(jac)
        else int(result.evaluations) // (1 if jac is True else calls.per_gradient),
    )
    extras = {
        "allvecs": watch.path,
        "nhev": calls.hessians if "newton" in name else None,
        "hess_inv": watch.inverse_hessian(x0),
    }
    found.update({key: value for key, value in extras.items() if value is not None})
    return found


def _ends(bounds: Any) -> tuple[Any, Any] | None:
    """(lower, upper) from a pair for each variable; None if nothing is bounded."""
    if bounds is None:
        return None
    if isinstance(bounds, Iterable):  # An iterator such as zip's could be read only once.
        bounds = list(bounds)
    if hasattr(bounds, "lb"):
        lower = np.asarray(bounds.lb, float)
        upper = np.asarray(bounds.ub, float)
    elif all(hasattr(pair, "__len__") and len(pair) == 2 for pair in bounds):
        lower, upper = (
            np.array(
                [absent if pair[side] is None else np.asarray(pair[side]).item() for pair in bounds], float
            )
            for side, absent in enumerate((-np.inf, np.inf))
        )
    else:
        raise ValueError(f"bounds is {bounds!r:.60}; pass a pair (lower, upper) for each variable.")
    return None if (lower == -np.inf).all() and (upper == np.inf).all() else (lower, upper)


class _Calls:
    """The user's functions, counted. As in SciPy, the gradient for one variable may be a scalar."""

    def __init__(self, fun: Callable[..., Any], jac: Any, shape: tuple[int, ...]) -> None:
        self._fun = fun
        self._jac = jac
        self._shape = tuple(shape)
        self.gradients = 0
        self.hessians = 0
        self.per_gradient = 1 + 2 * math.prod(shape)
        self.first_value: float | None = None

    def fun(self, *arguments: Any) -> Any:
        given = self._fun(*arguments)
        if is_pair := self._jac is True and isinstance(given, tuple | list) and len(given) == 2:
            given = given[0], self._shaped(given[1])
        if self.first_value is None:
            self.first_value = given[0] if is_pair else given
        return given

    def jac(self, *arguments: Any) -> Any:
        self.gradients += 1
        return self._shaped(self._jac(*arguments))

    def counted(self, second: Any) -> Callable[..., Any] | None:
        def call(*arguments: Any) -> Any:
            self.hessians += 1
            return second(*arguments)

        return call if callable(second) else None

    def _shaped(self, gradient: Any) -> Any:
        is_lone = self._shape == (1,) and (backend_of(gradient) or HOST) is HOST and np.size(gradient) == 1
        return np.reshape(gradient, 1) if is_lone else gradient


class _Watch:
    """What SciPy does after each iteration."""

    keeps_pairs = is_level = False
    memory: int | None = None

    def __init__(self, callback: Any, path: list[Any] | None, ftol: float | None, calls: _Calls) -> None:
        self.callback = callback
        self.path = path
        self.ftol = ftol
        self.calls = calls
        self.states: list[Any] = []

    def __call__(self, state: Any) -> None:
        from scipy.optimize import OptimizeResult

        last = self.states[-1].fun if self.states else self.calls.first_value
        self.states = [*self.states[-(self.memory or 0) if self.keeps_pairs else len(self.states) :], state]
        x = (backend_of(state.x) or HOST).copy(state.x)  # The callback may change it.
        if self.path is not None:
            self.path.append(state.x)
        if self.callback and _takes_result(self.callback):
            self.callback(intermediate_result=OptimizeResult(x=x, fun=state.fun))
        elif self.callback:
            self.callback(x)
        if (
            self.ftol
            and last is not None
            and last - state.fun <= self.ftol * max(abs(last), abs(state.fun), 1)
        ):
            self.is_level = True
            raise StopIteration

    def inverse_hessian(self, x0: Any) -> Any:
        """From the steps taken: a matrix for BFGS, and an operator for L-BFGS."""
        from scipy.optimize import LbfgsInvHessProduct

        if not self.keeps_pairs:
            return None
        s = _changes([state.x for state in self.states], x0)
        y = _changes([state.grad for state in self.states], x0)
        curved = (s * y).sum(axis=1) > 0
        operator = LbfgsInvHessProduct(s[curved], y[curved])
        return operator if self.memory else operator.matmat(np.eye(s.shape[1]))


def _changes(arrays: list[Any], x0: Any) -> Any:
    """Each row is the change from one array to the next, with the real parts before any imaginary ones."""
    rows = np.diff(np.reshape(arrays, (-1, x0.size)), axis=0)
    return np.hstack([rows.real, rows.imag]) if x0.dtype.kind == "c" else rows


def _takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        return False
