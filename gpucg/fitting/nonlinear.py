"""`least_squares`."""

import math
from collections.abc import Callable
from typing import Any

from gpucg.arguments import check_choice, check_count, check_flag, check_function, check_number
from gpucg.autodiff.choice import not_compiled
from gpucg.backends.choice import backend_of, callers_stream, refuse_gradients
from gpucg.backends.host import HOST
from gpucg.backends.storage import FLOAT32, Array
from gpucg.comm.base import COMM_SELF
from gpucg.display import announcing, progress_bar
from gpucg.fitting.losses import LOSSES, Loss, Rho
from gpucg.fitting.marquardt import Marquardt
from gpucg.fitting.models import DenseModel, Model, OperatorModel, SparseModel, StackModel
from gpucg.fitting.monitor import FitMonitor
from gpucg.fitting.residuals import Residuals
from gpucg.fitting.result import LeastSquaresResult
from gpucg.fitting.state import Limits
from gpucg.fitting.steps import FitBounds
from gpucg.linear.shifted import ShiftedSolver
from gpucg.nonlinear import bounds as box_of
from gpucg.nonlinear.directions.hessian import is_sparse
from gpucg.nonlinear.minimize import checked_start
from gpucg.nonlinear.monitor import MinimizeState
from gpucg.nonlinear.space import Space
from gpucg.nonlinear.structure import Structure, is_structured
from gpucg.operators.placement import Placement, as_dense
from gpucg.status import FAILURE_POLICIES, report_failure


@not_compiled
def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Callable[..., Any] | bool | None = None,
    args: Any = (),
    bounds: Any = None,
    loss: str | Callable[[Any], Any] = "linear",
    batched: bool = False,
    batch_args: Any = (),
    gtol: float | None = None,
    *,
    f_scale: float = 1.0,
    M: Any = "auto",
    xtol: float = 0.0,
    maxiter: int | None = None,
    max_evaluations: int | None = None,
    callback: Callable[[MinimizeState], Any] | None = None,
    history: bool = False,
    progress: bool = False,
    on_failure: str = "warn",
) -> LeastSquaresResult:
    """Minimise ½‖fun(x)‖² by Levenberg–Marquardt (Moré 1978), with x staying on its device.

    The variables are weighted by the lengths of J's columns, and no test depends on their units or on those
    of the residuals. A problem has converged when the part of the residuals that J could remove is below
    `gtol` times their length, or when what is left to gain is lost in rounding.

    Parameters
    ----------
    fun : function
        ``fun(x, *args, *batch_args)`` gives real residuals of any shape. NaN at a trial shortens the step.
    x0 : array, or dict of arrays
        Real, and of any shape.
    jac : function, True or None
        It gives J as an array (m, n), a sparse matrix or a LinearOperator, and for a batch as an array
        (problems, m, n). True if `fun` returns ``(residuals, J)``; None for autodiff with PyTorch and JAX
        arrays, and otherwise forward differences.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or function
        As in SciPy, the cost is ½ Σ ρ(r²). A function gives ρ and its first two derivatives.
    f_scale : float
        The size of residual beyond which a robust loss sets in.
    batched : bool
        Axis 0 of `x0`, of the residuals and of J counts independent problems.
    batch_args : tuple of arrays
        Each has a row for each problem. With them, `fun` and `jac` get only the problems still running.
    gtol : float, optional
        By default 1e-6 in double precision, and 1e-4 in single.
    M : str or preconditioner
        That of the `Solver` through which a sparse J goes.
    maxiter : int, optional
        The most accepted steps; by default max(100 n, 1000).
    args, bounds, xtol, max_evaluations, callback, history, progress, on_failure
        As in `gpucg.minimize`.

    Returns
    -------
    MinimizeResult
        It also has `residuals` and ``covariance()``, and its `fun` is the cost.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> t = np.arange(5.0)
    >>> gpucg.least_squares(lambda x: x[0] * np.exp(-x[1] * t) - 3 / 2**t, [1.0, 1.0]).x.round(4)
    array([3.    , 0.6931])
    """
    args, batch_args = (each if isinstance(each, tuple) else (each,) for each in (args, batch_args))
    jac = None if jac is False else jac
    check_function("fun", fun, optional=False)
    check_function("jac", None if jac is True else jac)
    check_function("callback", callback)
    check_choice("on_failure", on_failure, FAILURE_POLICIES)
    for name, flag in {"batched": batched, "history": history, "progress": progress}.items():
        check_flag(name, flag)
    if not check_number("f_scale", f_scale):
        raise ValueError("f_scale is 0; it must be positive.")
    ends = None if bounds is None else box_of.checked_pair(bounds)
    structure = Structure(x0, batched) if is_structured(x0) else None
    if structure:
        x0 = structure.start
        ends = ends and structure.bounds(*ends)
        fun = structure.objective(fun, False)
        jac = jac if jac is True else structure.objective(jac, False)
        callback = structure.callback(callback)
    x0 = checked_start(x0, batched, "least_squares")
    for value in args:
        refuse_gradients(value, "An entry of args", "least_squares")
    space = Space(x0, batched, Placement.choose(backend_of(x0) or HOST, None, "auto"), COMM_SELF)
    if not space.rows:
        raise ValueError(f"x0 has shape {space.shape}, which has no variables.")
    residuals = Residuals(space, fun, jac, args, _checked_batch_args(batch_args, space))
    limits = Limits(
        gtol=(1e-4 if space.dtype == FLOAT32 else 1e-6) if gtol is None else check_number("gtol", gtol),
        xtol=check_number("xtol", xtol),
        iterations=max(100 * space.rows, 1000) if maxiter is None else check_count("maxiter", maxiter),
        evaluations=math.inf
        if max_evaluations is None
        else check_count("max_evaluations", max_evaluations, 1 + residuals.calls_per_jacobian),
    )
    robust = Loss(_rho_of(loss, space), float(f_scale))

    backend = space.backend
    with callers_stream(x0), announcing(progress), backend.activate(), progress_bar("fit", progress) as bar:
        x = backend.cast(space.block("x0", x0).array, backend.sum_dtype, copy=True)
        box = None
        if ends:
            checked = box_of.Box(space, *ends)
            box = FitBounds(*(backend.cast(end, backend.sum_dtype) for end in (checked.lower, checked.upper)))
            x = box.clip(backend.xp, x)
        search = Marquardt(residuals, robust, _Modeller(space, robust, M), limits, x, box)
        monitor = FitMonitor(search, callback, history, bar)
        search.run(monitor if callback or history or progress else None)
        result = monitor.result()
    result = structure.shown(result) if structure else result
    report_failure(result, on_failure)
    return result


def _checked_batch_args(arrays: tuple[Any, ...], space: Space) -> tuple[Any, ...]:
    if arrays and not space.batched:
        raise ValueError("batch_args needs batched=True; pass the data of one problem as args.")
    checked = tuple(as_dense("An entry of batch_args", each, "least_squares") for each in arrays)
    for number, array in enumerate(checked):
        if tuple(array.shape[:1]) != (space.count,):
            raise ValueError(
                f"batch_args[{number}] has shape {tuple(array.shape)}, but there are {space.count} problems; "
                "pass what they share as args."
            )
    return checked


def _rho_of(loss: Any, space: Space) -> Rho | None:
    if not callable(loss):
        return LOSSES[check_choice("loss", loss, LOSSES)]

    def rho(xp: Any, z: Array) -> tuple[Array, Array, Array]:
        given = loss(space.library.asarray(xp.reshape(z, (-1,))))
        values = xp.reshape(space.adopt("The result of loss", given, (3, math.prod(z.shape))), (3, *z.shape))
        return values[0, ...], values[1, ...], values[2, ...]

    return rho


class _Modeller:
    """It makes the model that suits J's form."""

    def __init__(self, space: Space, loss: Loss, M: Any) -> None:
        self.space = space
        self.loss = loss
        self.solver = ShiftedSolver(space.backend, M)

    def __call__(self, J: Any, r: Array) -> tuple[Model, Any]:
        weights = self.loss.weights(self.space.backend.xp, r)
        model = self._model(J, weights.residuals, weights.rows)
        for_covariance = model if weights.rows is None else self._model(J, r, weights.of_covariance)
        return model, for_covariance.information()

    def _model(self, J: Any, r: Array, rows: Array | None) -> Model:
        space = self.space
        if is_sparse(J):
            return SparseModel(space.backend, J, r, rows, self.solver)
        if backend_of(J) is None:
            return OperatorModel(space.backend, space.library, space.dtype, J, r, rows)
        J = J if rows is None else J * rows[:, :, None]
        return StackModel(space.backend, J, r) if space.batched else DenseModel(space.backend, J[0, ...], r)
