"""SciPy's and CuPy's `cg`."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of
from gpucg.backends.host import HOST
from gpucg.linear.solver import solve
from gpucg.operators.function import is_linear_operator
from gpucg.operators.placement import as_array, as_dense, is_action
from gpucg.status import Status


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

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        A Hermitian definite matrix. Its symmetry is not checked.
    b : array (n,) or (n, 1)
        The right-hand side.
    x0 : array or "Mb", optional
        A first guess; zero by default.
    rtol, atol : float
        The solve ends once ``‖b − A x‖₂ ≤ max(rtol ‖b‖₂, atol)``.
    maxiter : int, optional
        The limit on the iterations.
    M : array, sparse matrix or LinearOperator, optional
        An approximate inverse of A; none by default.
    callback : function, optional
        Called with x after each iteration.
    tol : float, optional
        The former name of `rtol`.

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
    if M is None and hasattr(A, "psolve"):
        M = _Wrapped(A, A.psolve)
    if isinstance(x0, str):
        if x0 != "Mb":
            raise ValueError(f"x0 is {x0!r}; pass an array, None or 'Mb'.")
        x0 = b if M is None else M.matvec(b) if is_linear_operator(M) else as_array("M", M) @ b
    if x0 is not None and hasattr(A, "dtype"):  # As in SciPy, A and b alone decide the precision.
        x0 = _vector("x0", x0)
        dtype = np.result_type(dtype_of(A, "A"), dtype_of(b, "b"))
        if dtype.kind == "c" or dtype_of(x0, "x0").kind == "f":
            x0 = (backend_of(x0) or HOST).cast(x0, dtype)
    settings: dict[str, Any] = {
        "x0": None if x0 is None else _vector("x0", x0),
        "rtol": _finite(rtol),
        "atol": 0.0 if atol is None else _finite(atol),
        "maxiter": 10 * b.shape[0] if maxiter is None else maxiter,
        "callback": callback and (lambda state: callback(state.x)),
    }
    result = solve(A, b, M=M, check=False, on_failure="ignore", **settings)
    for _ in range(2):  # SciPy's recurrence works on negative definite A and M too, and people rely on it.
        if result.iterations == 0 and result.status == Status.INDEFINITE_PRECONDITIONER:
            M = _negated(M)
        elif result.iterations == 0 and result.status == Status.NOT_POSITIVE_DEFINITE:
            A = _negated(A)
            b = -1.0 * b
        else:
            break
        result = solve(A, b, M=M, check=False, on_failure="ignore", **settings)
    if result.status in (Status.MAX_ITERATIONS, Status.STAGNATED):
        return result.x, max(int(result.iterations), 1)
    return result.x, -int(result.status)


def _finite(tolerance: Any) -> Any:
    if isinstance(tolerance, str):
        raise ValueError(f"A tolerance is {tolerance!r}; pass a number.")
    return sys.float_info.max if tolerance == math.inf else tolerance


def _vector(name: str, value: Any) -> Any:
    array = as_dense(name, value)
    if array.ndim not in (1, 2) or array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {tuple(array.shape)}; pass (n,) or (n, 1), or use gpucg.solve.")
    return (backend_of(array) or HOST).xp.reshape(array, (array.shape[0],))


class _Wrapped:
    def __init__(self, operator: Any, matvec: Callable[[Any], Any]) -> None:
        self.shape = operator.shape
        self.dtype = getattr(operator, "dtype", None)
        self.matvec = matvec


def _negated(operator: Any) -> Any:
    if is_linear_operator(operator):
        return _Wrapped(operator, lambda v: -operator.matvec(v))
    return (lambda block: -operator(block)) if is_action(operator) else -1.0 * as_array("A", operator)
