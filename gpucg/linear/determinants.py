"""`logdet` and `estimate_logdet`."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpucg.autodiff.base import Places, is_function
from gpucg.autodiff.choice import JAX, determinant_rules, framework_of, not_compiled
from gpucg.backends.choice import TracedError, callers_stream, without_autocast
from gpucg.backends.storage import real_dtype
from gpucg.display import counted
from gpucg.kernels.select import retrying_portably
from gpucg.linear.options import SetupOptions, SolveOptions
from gpucg.linear.prepare import prepare
from gpucg.linear.setup_cache import SetupCache
from gpucg.linear.statistics import exact
from gpucg.linear.statistics.estimate import Estimated, Estimation, LogdetEstimate
from gpucg.preconditioners import Jacobi, Nystrom

_Result = TypeVar("_Result")


def on_callers_terms(job: Callable[[], _Result], array: Any, is_distributed: bool = False) -> _Result:
    """On the stream of the array's library, and once more if some kernels fail."""
    with callers_stream(array), without_autocast():
        return retrying_portably(job, is_distributed)


@not_compiled
def logdet(A: Any, *, device: str | None = None, check: bool = True, kernels: str = "auto") -> Any:
    """The natural logarithm of the determinant of a Hermitian positive definite A, from a Cholesky factor.

    PyTorch and JAX can take its first derivatives, which come from A⁻¹ on A's pattern. Higher ones are
    refused. Without derivatives, `Solver.logdet` after `Solver.update` is faster, as it keeps the ordering.

    Parameters
    ----------
    A : array, sparse matrix, SparseStack or list of sparse matrices
        A matrix (n, n) or a stack (..., n, n).
    device, check, kernels
        As in `gpucg.solve`.

    Returns
    -------
    array
        One real number for each matrix, in A's precision, library and device.

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is indefinite, or singular in its precision.
    MemoryError
        If the factor does not fit. `estimate_logdet` needs none.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> float(np.exp(gpucg.logdet([[4.0, 1.0], [1.0, 3.0]])).round(10))
    11.0
    """
    options = SetupOptions(None, device, check, kernels, "full", None)

    def compute(matrix: Any, has_derivative: bool, places: Places | None) -> tuple[Any, ...]:
        def attempt() -> tuple[Any, ...]:
            setups = SetupCache(matrix, options, None, needs_zeros=True)
            value = exact.logdet(setups)
            return (value, exact.inverse_on(setups, places)) if has_derivative else (value,)

        return on_callers_terms(attempt, matrix)

    framework = None if is_function(A) else framework_of(A, None)
    return determinant_rules(framework).logdet(A, compute) if framework else compute(A, False, None)[0]


@not_compiled
def estimate_logdet(
    A: Any,
    z: Any,
    M: Any = "auto",
    *,
    rtol: float | None = None,
    maxiter: int | None = None,
    device: str | None = None,
    check: bool = True,
    kernels: str = "auto",
    comm: Any = None,
    on_failure: str = "warn",
) -> LogdetEstimate:
    """Estimate log det A for a Hermitian positive definite A, by Lanczos quadrature on one batched solve.

    PyTorch and JAX can take first derivatives of the value, also with respect to what a function A closes
    over. They are unbiased estimates from the same probes. Higher ones are refused.

    Parameters
    ----------
    A : matrix, stack, LinearOperator or function
        As in `gpucg.solve`.
    z : array (n, k) or (..., n, k)
        Standard normal probes, at least 2 and commonly 32. They give a function its size, dtype and device.
        Four times as many halve the standard error.
    M : {"auto", "jacobi", "nystrom", None}, Jacobi or Nystrom
        A good one cuts both the steps and the variance. ``"auto"`` takes Nyström if A has a few large
        eigenvalues, as a kernel does, and otherwise Jacobi if the diagonal is known.
    rtol : float, optional
        Iterate until each probe has this relative residual, in the norm that M gives. By default, stop once
        further steps cannot change the value by half its standard error, and leave the last ones to a few
        probes.
    maxiter, device, check, kernels, comm
        As in `gpucg.solve`. With `comm`, each rank passes its own rows of z, drawn with its own seed.
    on_failure : {"warn", "raise", "ignore"}
        What to do when CG has not converged. The standard error then includes the most that is missing.
        If CG has broken down, both figures are NaN.

    Returns
    -------
    value, standard_error : array
        A named pair, with one real number for each matrix, in z's library and on its device.

    Examples
    --------
    >>> import gpucg, numpy as np
    >>> A = gpucg.gallery.poisson((30, 30))
    >>> value, error = gpucg.estimate_logdet(A, np.random.default_rng(0).standard_normal((900, 32)))
    >>> bool(abs(value - gpucg.logdet(A)) < 3 * error < 10)
    True
    """
    is_named = isinstance(M, str) and M in ("auto", "jacobi", "nystrom")
    if not (is_named or M is None or isinstance(M, Jacobi | Nystrom)):
        raise ValueError(
            f"M is {M!r:.60}, but estimate_logdet needs one whose determinant is known; "
            "use 'auto', 'jacobi', 'nystrom' or None."
        )
    setup_options = SetupOptions(None, device, check, kernels, "full", None)
    options = SolveOptions(rtol=rtol, maxiter=maxiter, on_failure=on_failure)

    def attempt(matrix: Any, probes: Any, has_derivative: bool) -> Estimated:
        setups = SetupCache(matrix, setup_options, comm)
        setups.comm.require_same(M=M, rtol=rtol)
        problem = prepare(setups, probes, None, options, "z", "estimate_logdet")
        setup = problem.setup
        layout = problem.layout
        if layout.width < 2:
            raise ValueError(
                f"z has {counted(layout.width, 'column')}, but a standard error needs two or more."
            )
        if has_derivative and setups.comm.distributed:
            raise ValueError("estimate_logdet with comm has no derivatives; detach A.")
        if has_derivative:
            setup.require_symmetric("log det A has no derivatives")
        if not (setup.size and layout.columns):
            zeros = exact.as_figure(layout.home, np.zeros(layout.batch_shape), real_dtype(problem.dtype))
            nothing = layout.home.cast(np.zeros(layout.x_shape), problem.dtype)
            return Estimated(LogdetEstimate(zeros, zeros), nothing, nothing)
        with setup.backend.activate():
            return Estimation(problem, M, None if rtol is None else problem.rtol).run(
                has_derivative, on_failure
            )

    def compute(matrix: Any, probes: Any, has_derivative: bool) -> tuple[Any, ...]:
        found = on_callers_terms(lambda: attempt(matrix, probes, has_derivative), probes, comm is not None)
        return (*found.estimate, found.left, found.right) if has_derivative else found.estimate

    framework = framework_of(A, z)
    if not framework:
        try:
            return LogdetEstimate(*compute(A, z, False))
        except TracedError:  # Only calling a function shows what it closes over.
            if not is_function(A):
                raise
        framework = JAX
    return LogdetEstimate(*determinant_rules(framework).estimate_logdet(A, z, compute))
