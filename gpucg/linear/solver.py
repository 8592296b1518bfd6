"""`solve` and `Solver`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.arguments import check_choice, check_count, check_flag, check_function, check_number
from gpucg.backends.base import dtype_of
from gpucg.backends.choice import backend_of, backend_of_operator
from gpucg.backends.host import HOST
from gpucg.backends.storage import FLOAT32, FLOAT64, real_dtype
from gpucg.backends.team import team_of
from gpucg.linear.batch import solve_batch
from gpucg.linear.block import BlockConjugateGradients
from gpucg.linear.cg import ConjugateGradients, SteepestDescent
from gpucg.linear.layout import Layout
from gpucg.linear.pipelined import Pipelined
from gpucg.linear.recurrence import Recurrence
from gpucg.linear.refinement import Request
from gpucg.linear.result import SolveResult
from gpucg.linear.setup import Options, Setup
from gpucg.linear.watcher import SolveState, Watcher
from gpucg.operators.function import is_linear_operator
from gpucg.operators.placement import as_array, as_dense, declared_dtype, is_action
from gpucg.status import FAILURE_POLICIES, report_failure

METHODS: dict[str, type[Recurrence]] = {
    "cg": ConjugateGradients,
    "block": BlockConjugateGradients,
    "pipelined": Pipelined,
    "steepest-descent": SteepestDescent,
}
_COLUMNS_FOR_REUSE = 16  # A Solver exists to be used again, so "auto" may spend more on its set-up.


class Solver:
    """A matrix and its preconditioner, checked, moved and set up once for many solves.

    The arguments are those of `solve`. A Solver may keep views of A's arrays, so do not change them while
    it is in use. Threads can share one.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> solver = gpucg.Solver(gpucg.gallery.poisson((30, 30)), M="amg")
    >>> [solver.solve(np.full(900, load), rtol=1e-10).converged for load in (1.0, 2.0)]
    [True, True]
    """

    def __init__(
        self,
        A: Any,
        *,
        M: Any = "auto",
        device: str | None = None,
        check: bool = True,
        kernels: str = "auto",
        precision: str = "full",
        nullspace: Any = None,
        comm: Any = None,
    ) -> None:
        self._accept(A, Options(M, device, check, kernels, precision, nullspace), comm)
        if not is_action(self._A):
            self._setup_for(None, _COLUMNS_FOR_REUSE)

    def _accept(self, A: Any, options: Options, comm: Any) -> None:
        self._team, self._options = team_of(comm), options
        self._setups: dict[object, Setup] = {}
        self._is_native = backend_of(A) is not None
        with self._team.together():
            options.validate()
            self._A = A if is_action(A) else as_array("A", A)
        self._team.require_same(
            A_is_a_function=is_action(A),
            precision=options.precision,
            check=options.check,
            nullspace=options.nullspace is None,
        )

    def _setup_for(self, b: Any, columns: int) -> Setup:
        """A stored matrix has one set-up. An operator takes its dtype, and maybe more, from `b`."""
        A, home = self._A, backend_of(b)
        origin = (backend_of_operator(A, home) if self._is_native or is_action(A) else None) or home or HOST
        if is_action(A):
            rows = A.shape[0] if is_linear_operator(A) else b.shape[max(b.ndim - 2, 0)]
            like = int(rows), declared_dtype("A", A, dtype_of(b, "b"))
            key: object = origin, like
        else:
            like, key = (int(A.shape[-1]) if A.ndim else 0, FLOAT64), None
        if self._team.any(key not in self._setups):
            A = A if self._is_native or is_action(A) else origin.asarray(A)
            self._setups[key] = Setup(A, self._options, self._team, origin, like, columns)
        return self._setups[key]

    def solve(
        self,
        b: Any,
        *,
        x0: Any = None,
        rtol: float | None = None,
        atol: float = 0.0,
        maxiter: int | None = None,
        method: str = "cg",
        callback: Callable[[SolveState], Any] | None = None,
        history: bool = False,
        progress: bool = False,
        on_failure: str = "warn",
    ) -> SolveResult:
        """Solve A x = b. The arguments and the result are those of `solve`."""
        team, homes = self._team, {"b": backend_of(b), "x0": backend_of(x0)}
        with team.together():
            check_choice("method", method, METHODS)
            check_choice("on_failure", on_failure, FAILURE_POLICIES)
            check_function("callback", callback)
            history, progress = check_flag("history", history), check_flag("progress", progress)
            rtol, atol = None if rtol is None else check_number("rtol", rtol), check_number("atol", atol)
            maxiter = None if maxiter is None else check_count("maxiter", maxiter)
            b, x0 = as_dense("b", b), None if x0 is None else as_dense("x0", x0)
            if b.ndim == 0:
                raise ValueError("b is a scalar; pass a vector (n,) or a block (n, k).")
            if team.shared and method == "block":
                raise ValueError("method is 'block', which does not work with comm; use 'cg' or 'pipelined'.")
        if not self._setups:  # Refuse a wrong shape before a set-up that may take long.
            with team.together():
                shape = tuple(getattr(self._A, "shape", ()))
                if len(shape) >= 2 and shape[-1] == shape[-2]:
                    Layout(shape[-1], shape[:-2], tuple(b.shape), HOST)
        setup = self._setup_for(b, int(np.prod(b.shape[:-2] + b.shape[-1:])) if b.ndim > 1 else 1)
        with team.together():
            for name, home in homes.items():
                setup.placement.admit(name, home)
            layout = Layout(setup.A.rows, setup.A.batch_shape, tuple(b.shape), homes["b"] or setup.origin)
            dtype = np.result_type(
                setup.dtype, dtype_of(b, "b"), FLOAT32 if x0 is None else dtype_of(x0, "x0")
            )
            if real_dtype(dtype) != FLOAT32 and layout.home.sum_dtype == FLOAT32:
                raise TypeError(
                    f"The solve needs {dtype}, which {layout.home.name} cannot hold as it is configured; "
                    "enable double precision there, or make A, b, x0 and M single precision."
                )
            b, x0 = layout.fold("b", b), None if x0 is None else layout.fold("x0", x0)
            kernels = setup.backend.kernels(
                self._options.kernels, setup.A.entries + layout.rows * layout.columns
            )
        team.require_same(
            columns=layout.systems_shape,
            dtype=dtype,
            x0=x0 is None,
            rtol=rtol,
            atol=atol,
            maxiter=maxiter,
            method=method,
            callback=callback is None,
        )
        request = Request(
            METHODS[method],
            (1e-5 if real_dtype(dtype) == FLOAT32 else 1e-8) if rtol is None else rtol,
            atol,
            max(10 * setup.size, 1000) if maxiter is None else min(maxiter, 2**52),
            setup.mixed,
            setup.size,
            setup.rescue,
        )
        watched = team.any(bool(callback or history or progress))
        watcher = Watcher(layout, team, callback, history, progress) if watched else None
        try:
            with setup.backend.activate():
                result = solve_batch(setup, setup.team.adapt(kernels), layout, b, x0, dtype, request, watcher)
        finally:
            if watcher:
                watcher.close()
        report_failure(result, on_failure)
        return result


def solve(
    A: Any,
    b: Any,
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
    """Solve A x = b for a Hermitian positive definite A and every column of b.

    A system has converged when its recomputed residual has ``‖b − A x‖₂ ≤ max(rtol ‖b‖₂, atol)``.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or function
        A matrix (n, n), a dense stack (..., n, n), or ``V -> A V`` on blocks (n, k) of any k.
    b : array or list
        (n,), (n, k) or (..., n, k), broadcast against a stack as in ``numpy.linalg.solve``.
    x0 : array, optional
        A first guess; zero by default.
    M : str, preconditioner, None, or anything that A may be
        An approximate inverse of A: ``"auto"``, ``"jacobi"``, ``"block-jacobi"``, ``"chebyshev"``,
        ``"fsai"``, ``"amg"``, ``"nystrom"``, or an object from `gpucg.preconditioners`.
    rtol, atol : float
        `rtol` defaults to 1e-8 in double precision and 1e-5 in single.
    maxiter : int, optional
        The exact limit for each system; max(10 n, 1000) by default.
    method : {"cg", "block", "pipelined", "steepest-descent"}
    device : {None, "cpu", "cuda", "cuda:1", "auto"}
        Where to run; None is where the arrays live. x comes back to b's library and device.
    check : bool
        Refuse a stored matrix that is not Hermitian up to rounding.
    kernels : {"auto", "portable", "tuned"}
    precision : {"full", "mixed"}
        ``"mixed"`` iterates in single precision and corrects in double, to the same tolerance.
    nullspace : array (n,) or (n, m), optional
        A basis of the nullspace of a semidefinite A.
    comm : mpi4py communicator, optional
        Each rank then passes its own block of rows of A and b, and gets those rows of x.
    callback : function, optional
        Called after each iteration with ``iteration``, ``x`` and ``residual_norm`` as attributes of one
        object. Raising StopIteration ends the solve.
    history, progress : bool
        Record residual norms and spectral estimates; show a progress bar.
    on_failure : {"warn", "raise", "ignore"}
        What to do when a system has not converged.

    Returns
    -------
    SolveResult

    Examples
    --------
    >>> import gpucg
    >>> result = gpucg.solve([[4.0, 1.0], [1.0, 3.0]], [[5.0, 4.0], [4.0, 1.0]])
    >>> result.converged, abs(result.x.round(6))
    (True, array([[1., 1.],
           [1., 0.]]))
    """
    solver = Solver.__new__(Solver)  # Set-up waits for b, whose width tells "auto" what it may spend.
    solver._accept(A, Options(M, device, check, kernels, precision, nullspace), comm)
    with solver._team.together():
        check_choice("on_failure", on_failure, FAILURE_POLICIES)
    result = solver.solve(
        b,
        x0=x0,
        rtol=rtol,
        atol=atol,
        maxiter=maxiter,
        method=method,
        callback=callback,
        history=history,
        progress=progress,
        on_failure="ignore",
    )
    report_failure(result, on_failure)
    return result
