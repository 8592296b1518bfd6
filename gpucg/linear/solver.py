"""`solve` and `Solver`."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpucg import clock
from gpucg.autodiff.base import Call, Solve, is_function
from gpucg.autodiff.choice import JAX, framework_of, not_compiled, solve_rule
from gpucg.backends.choice import TracedError, callers_stream, without_autocast
from gpucg.display import announcing, progress_bar
from gpucg.kernels.select import retrying_portably
from gpucg.linear.auto.constants import SOLVES_OF_REHEARSAL
from gpucg.linear.chunks import run
from gpucg.linear.determinants import on_callers_terms
from gpucg.linear.linear_operators import linear_operator, precondition
from gpucg.linear.options import SetupOptions, SolveOptions
from gpucg.linear.prepare import prepare
from gpucg.linear.report.assembly import report
from gpucg.linear.report.monitor import monitor_for
from gpucg.linear.report.outcome import Outcome
from gpucg.linear.result import SolveResult, SolveState
from gpucg.linear.setup_cache import SetupCache
from gpucg.linear.statistics import exact
from gpucg.linear.system.problem import Problem
from gpucg.linear.system.setup import Setup
from gpucg.operators.placement import densified, is_action
from gpucg.status import Status, report_failure


def _solve(
    setups: SetupCache, b: Any, x0: Any, options: SolveOptions, is_derivative: bool = False
) -> SolveResult:
    def attempt() -> SolveResult:
        with clock.phase(clock.SET_UP):
            problem = prepare(setups, b, x0, options)
        problem = _for_derivative(problem) if is_derivative else problem
        monitor = monitor_for(problem.layout, setups.comm, options, bar)
        with problem.setup.backend.activate():
            outcome = run(problem, monitor, setups.recycler)
            if is_derivative:
                outcome = _with_nan_where_not_finite(problem, outcome)
            return report(problem, outcome, monitor, stopwatch)

    shows_progress = isinstance(options.progress, bool | np.bool_) and bool(options.progress)
    with progress_bar("solve", shows_progress) as bar, callers_stream(b), announcing(shows_progress):
        stopwatch = clock.Clock(None if bar is None else bar.set_description_str)
        with clock.running(stopwatch):
            result = retrying_portably(attempt, setups.comm.distributed)
    if is_derivative and not result.converged:
        result = replace(result, message=f"The solve for a derivative failed. {result.message}")
    report_failure(result, options.on_failure)
    return result


def _for_derivative(problem: Problem) -> Problem:
    setup = problem.setup
    setup.require_symmetric("x has no derivatives")
    if not setup.nullspace:
        return problem
    # x has no part in the nullspace, so that part of a cotangent has no effect.
    with setup.backend.activate():
        return replace(problem, b=setup.nullspace.without(problem.kernels, problem.b, problem.dtype))


def _with_nan_where_not_finite(problem: Problem, outcome: Outcome) -> Outcome:
    """A solve gives a finite x whatever happens. As a derivative, that would hide a NaN from its user."""
    is_lost = outcome.status == Status.NON_FINITE
    if not is_lost.any():
        return outcome
    home = problem.layout.home
    return outcome._replace(x=home.xp.where(home.asarray(is_lost), np.nan, outcome.x))


def _differentiably(
    call: Call, options: SolveOptions, set_up: Callable[[Any, Any, Any, bool], SetupCache]
) -> SolveResult:
    """`set_up` takes A, M, the nullspace, and whether to copy A because derivatives will need it later."""
    call = call._replace(b=densified("b", call.b))
    framework = framework_of(call.A, call.b, call.x0, call.M, call.nullspace)
    if not framework:
        try:
            with without_autocast():
                return _solve(set_up(call.A, call.M, call.nullspace, False), call.b, call.x0, options)
        except TracedError:  # Only calling a function shows what it closes over.
            if not (is_function(call.A) or is_function(call.M)):
                raise
        framework = JAX
    plain = replace(
        options, rtol=options.rtol or None, atol=0.0, callback=None, history=False, progress=False
    )

    def solver(A: Any, M: Any, nullspace: Any) -> Solve:
        setups = set_up(A, M, nullspace, True)

        def run(rhs: Any, guess: Any, is_derivative: bool) -> SolveResult:
            if is_derivative and setups.comm.distributed:
                raise ValueError("A solve with comm has no derivatives; detach A and b.")
            return _solve(setups, rhs, guess, plain if is_derivative else options, is_derivative)

        return run

    with without_autocast():
        return solve_rule(framework)(call, solver, SolveResult)  # type: ignore[no-any-return]


class Solver:
    """A matrix and its preconditioner, checked, moved and set up once for many solves.

    A Solver keeps its own copy of A, so later changes to A do not reach it. Threads can share one, and a
    pickled one sets itself up again when it is loaded. ``M="auto"`` chooses as if 16 solves were to come.
    All arguments but `recycle` are those of `gpucg.solve`.

    Parameters
    ----------
    recycle : int
        Keep up to so many earlier answers, and as many slow modes, also across `update`. A solve then starts
        from the best combination of the answers (Fischer 1998), and deflates the modes where that pays. Its
        last digits depend on the solves before it. A stack of matrices cannot recycle.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> solver = gpucg.Solver(gpucg.gallery.poisson((30, 30)), M="amg")
    >>> [solver.solve(np.full(900, load), rtol=1e-10).converged for load in (1.0, 2.0)]
    [True, True]
    """

    @not_compiled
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
        recycle: int = 0,
    ) -> None:
        options = SetupOptions(M, device, check, kernels, precision, nullspace, recycle)
        self._setups = SetupCache(A, options, comm, keep=True)
        self._comm = comm
        self._set_up_now(A, self._setups, None)

    def _set_up_now(self, A: Any, setups: SetupCache, earlier: Setup | None) -> None:
        """A function must wait for b, which tells its size."""
        if not is_action(A):
            with callers_stream(A):
                retrying_portably(
                    lambda: setups.get(None, SOLVES_OF_REHEARSAL, earlier=earlier), self._comm is not None
                )

    @not_compiled
    def update(self, A: Any) -> None:
        """Replace A, as in a time step or a Newton iteration. After an error the Solver is as it was.

        If A keeps its pattern, the ordering of a Cholesky factor is kept. A multigrid hierarchy is then
        reused too, and built again only when it has gone stale.

        Parameters
        ----------
        A : as in the constructor
            It must keep its shape, and is checked as the first one was.

        Examples
        --------
        >>> import gpucg, numpy as np
        >>> A = gpucg.gallery.poisson((30, 30))
        >>> solver = gpucg.Solver(A, M="amg")
        >>> solver.update(2 * A)
        >>> bool(np.allclose(solver.solve(A @ np.ones(900)).x, 0.5))
        True
        """
        setups = SetupCache(A, self._setups.options, self._comm, keep=True)
        earlier = self._setups.made.get(None)
        new, old = (getattr(each.A, "shape", None) for each in (setups, self._setups))
        with setups.comm.collective_errors():
            if new and old and tuple(new) != tuple(old):
                raise ValueError(f"A has shape {new}, but the Solver's matrix has {old}; make a new Solver.")
        self._set_up_now(A, setups, earlier)
        setups.recycler = self._setups.recycler
        self._setups = setups

    def __repr__(self) -> str:
        if not self._setups.made:
            return "<gpucg.Solver for an operator>"
        *_, setup = self._setups.made.values()
        A = setup.A
        M = setup.strategy.M
        kind = "an operator" if A.diagonal is None else f"{A.total_entries:,} entries"
        head = f"<gpucg.Solver: {setup.size:,} unknowns, {kind}, {A.dtype}"
        head += f" on {setup.backend.place}, M={M.name!r}"
        if setup.renumbering:
            head += ", renumbered"
        details = M.operator.summary() if M.operator else []
        return "\n  ".join([head, *details]) + ">"

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **vars(self._setups.options), comm=self._comm), (self._setups.A,)

    @not_compiled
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
        """Solve A x = b. The arguments and the result are those of `gpucg.solve`."""
        options = SolveOptions(rtol, atol, maxiter, method, callback, history, progress, on_failure)
        setups = self._setups

        def set_up(A: Any, *_: Any) -> SetupCache:
            """Under a trace, JAX hands back a function as another one."""
            return SetupCache(A, setups.options, self._comm) if is_action(A) and A is not setups.A else setups

        call = Call(setups.A, b, x0, None, None, lambda: self._setups is not setups)
        return _differentiably(call, options, set_up)

    @not_compiled
    def logdet(self) -> Any:
        """log det A, for each matrix of a stack. `gpucg.logdet` has the details, and derivatives.

        This method, `inverse_diagonal` and `sample` share one Cholesky factor in A's full precision. Unless M
        is that, it is made when first needed, and ``M="auto"`` then takes it after the next `update`.

        Examples
        --------
        >>> import gpucg, numpy as np
        >>> float(np.exp(gpucg.Solver(gpucg.gallery.poisson(9)).logdet()).round(10))
        10.0
        """
        setups = self._setups
        return on_callers_terms(lambda: exact.logdet(setups), setups.A)

    @not_compiled
    def inverse_diagonal(self) -> Any:
        """The diagonal of A⁻¹, of shape (..., n): the marginal variances, if A is a precision matrix.

        It comes from selected inversion (Takahashi, Fagan and Chen 1973), which costs about two factors.

        Examples
        --------
        >>> import gpucg
        >>> gpucg.Solver(gpucg.gallery.poisson(3)).inverse_diagonal().round(10)
        array([0.75, 1.  , 0.75])
        """
        setups = self._setups
        return on_callers_terms(lambda: exact.inverse_diagonal(setups), setups.A)

    @not_compiled
    def sample(self, z: Any) -> Any:
        """R z, where R Rᴴ = A⁻¹. If z is standard normal, each column is normal with the precision A.

        Parameters
        ----------
        z : array
            Shaped as b is. R stays the same until the next `update`, but depends on the factor's ordering.

        Examples
        --------
        >>> import gpucg, numpy as np
        >>> R = gpucg.Solver(gpucg.gallery.poisson(2)).sample(np.eye(2))
        >>> (3 * R @ R.T).round(10)
        array([[2., 1.],
               [1., 2.]])
        """
        setups = self._setups
        return on_callers_terms(lambda: exact.sample(setups, z), z)

    @property
    def inverse(self) -> Any:
        """A⁻¹ as a LinearOperator, each product of which is a solve with the default options.

        It is cupyx's if A is on a GPU, and otherwise SciPy's. A stack of m matrices acts as one
        block-diagonal matrix of m n rows. The operator keeps the present A, so ask again after `update`.

        Examples
        --------
        >>> import gpucg, scipy.sparse.linalg
        >>> A = gpucg.gallery.poisson((30, 30))
        >>> scipy.sparse.linalg.eigsh(A, 1, sigma=0, OPinv=gpucg.Solver(A).inverse)[0].round(5)
        array([0.02052])
        """
        setups = self._setups
        return linear_operator(setups, "inverse", lambda b: _solve(setups, b, None, SolveOptions()).x)

    @property
    def preconditioner(self) -> Any:
        """M as a LinearOperator, of the same kind as `inverse`. It is linear, and no solve changes it.

        With ``M="auto"`` it is the one that was built ahead. One in single precision is built again in A's.

        Examples
        --------
        >>> import gpucg, numpy as np, scipy.sparse.linalg
        >>> A = gpucg.gallery.poisson((30, 30))
        >>> M = gpucg.Solver(A, M="amg").preconditioner
        >>> scipy.sparse.linalg.minres(A, np.ones(900), M=M, maxiter=20)[1]
        0
        """
        return linear_operator(self._setups, "preconditioner", functools.partial(precondition, self._setups))


@not_compiled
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

    A system has converged when its recomputed residual has ``‖b − A x‖₂ ≤ max(rtol ‖b‖₂, atol)``. PyTorch
    and JAX can differentiate ``x``, with respect to A and b.

    Parameters
    ----------
    A : array, sparse matrix, SparseStack, list of sparse matrices, LinearOperator or function
        A matrix (n, n), a stack (..., n, n), or ``V -> A V`` on blocks (n, k) of any k.
    b : array, sparse matrix or list
        (n,), (n, k) or (..., n, k), broadcast against a stack as in ``numpy.linalg.solve``. x is dense.
    x0 : array, optional
        A first guess; zero by default.
    M : str, preconditioner, None, or anything that A may be
        An approximate inverse of A: ``"auto"``, ``"jacobi"``, ``"block-jacobi"``, ``"chebyshev"``,
        ``"fsai"``, ``"amg"``, ``"nystrom"``, ``"cholesky"``, or an object from `gpucg.preconditioners`.
    rtol, atol : float
        The relative and the absolute tolerance. `rtol` defaults to 1e-8 in double precision and 1e-5 in
        single.
    maxiter : int, optional
        The exact limit for each system; max(10 n, 1000) by default.
    method : {"cg", "block", "pipelined", "steepest-descent"}
        Plain CG (Hestenes and Stiefel 1952); block CG, in which the columns share their directions (O'Leary
        1980); pipelined CG, with one reduction an iteration (Chen and Carson 2020); or no conjugacy at all.
    device : {None, "cpu", "cuda", "cuda:1", "auto"}
        Where to run; None is where the arrays live. x comes back to b's library and device.
    check : bool
        Refuse a stored matrix that is not Hermitian up to rounding.
    kernels : {"auto", "portable", "tuned"}
        The portable kernels use only the array library, and the tuned ones are compiled. On the CPU,
        ``"auto"`` compiles only for work that repays it. ``GPUCG_KERNELS`` decides what ``"auto"`` means.
    precision : {"full", "mixed"}
        ``"mixed"`` iterates in single precision and corrects in double, to the same tolerance.
    nullspace : array (n,) or (n, m), optional
        A basis of the nullspace of a semidefinite A.
    comm : mpi4py communicator, optional
        Each rank then passes its own block of rows of A and b, and gets those rows of x.
    callback : function, optional
        Called after each iteration with a `SolveState`. Raising StopIteration ends the solve.
    history : bool
        Record the residual norms, and with plain CG estimates of the spectrum and the error.
    progress : bool
        Show a progress bar, and say when a GPU's kernels are being compiled.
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
    # Set-up waits for b, whose width tells "auto" what it may spend.
    options = SolveOptions(rtol, atol, maxiter, method, callback, history, progress, on_failure)

    def set_up(A: Any, M: Any, nullspace: Any, must_copy: bool) -> SetupCache:
        setups = SetupCache(A, SetupOptions(M, device, check, kernels, precision, nullspace), comm)
        if must_copy:
            setups.copy_arrays()
        return setups

    return _differentiably(Call(A, b, x0, M, nullspace), options, set_up)
