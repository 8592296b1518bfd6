"""Estimating log det A from one batched solve on random probes (Gardner and others 2018)."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray, epsilon, real_dtype
from gpucg.display import counted
from gpucg.kernels import columns
from gpucg.kernels.scalars import TARGET_MET, Row
from gpucg.krylov.cg import ConjugateGradients
from gpucg.krylov.iteration import Iteration
from gpucg.krylov.recurrence import System
from gpucg.linear.auto import constants, renting
from gpucg.linear.statistics.exact import as_figure
from gpucg.linear.statistics.sampling import Sampling
from gpucg.linear.system.problem import Problem
from gpucg.operators.inverse import RootedInverse
from gpucg.preconditioners.base import Preconditioner
from gpucg.preconditioners.candidates import NAMED
from gpucg.preconditioners.jacobi import Scaling
from gpucg.preconditioners.nystrom import default_rank, effective_rank
from gpucg.status import ConvergenceError, ConvergenceWarning, Status, warn

_RANK_PROBES = 4  # With fewer, a kernel would now and then pass for a matrix of high rank.
_STEPS_PER_LOOK = 1 / 32  # Of the steps so far.
# These are relative residuals. An eigenvalue that hides below the others has a share of 1/√n in the first.
_DERIVATIVE_AIM = 1e-5
_DERIVATIVE_NEEDS = 0.1  # The true one must confirm so much.
_FAULTS = {
    Status.NOT_POSITIVE_DEFINITE: "A is not positive definite; check its signs, or shift it",
    Status.INDEFINITE_PRECONDITIONER: "rounding has made M indefinite; use double precision, or M=None",
    Status.NON_FINITE: "A gave a product that is NaN or infinite",
    Status.MAX_ITERATIONS: "the iterations ran out; raise maxiter, or check that A is not singular",
    Status.STAGNATED: "rounding bars the accuracy that is needed; raise rtol, or use double precision",
}


class LogdetEstimate(NamedTuple):
    """What `estimate_logdet` returns. Both have one entry for each matrix."""

    value: Any
    standard_error: Any


class Estimated(NamedTuple):
    """The derivative of the value is the sum of Re(leftᴴ dA right) over the columns."""

    estimate: LogdetEstimate
    left: Array = None
    right: Array = None


class Estimation:
    """Figures of the probes have the shape (matrices, probes)."""

    def __init__(self, problem: Problem, M: Preconditioner | str | None, rtol: float | None) -> None:
        self.problem = problem
        self.rtol = rtol
        setup = problem.setup
        layout = problem.layout
        everything = np.arange(layout.columns)
        self.shape = math.prod(layout.batch_shape), layout.width
        self.A = layout.spread("A", setup.A, everything)
        kind = _automatic_M(problem) if M == "auto" else NAMED[M] if isinstance(M, str) else M
        built = setup.candidates.get(kind).operator if kind else None
        self.M = layout.spread("M", built, everything) if isinstance(built, RootedInverse) else None

        logdet_of_M, roundings = self.M.logdet(problem.kernels, setup.comm) if self.M else (np.zeros(1), 0.0)
        known = setup.size * math.log(2) * layout.exponents("A", setup.A) - logdet_of_M
        self.known = np.broadcast_to(known, layout.columns).reshape(self.shape)[:, 0]
        all_roundings = roundings + setup.size + np.abs(self.known)
        is_jacobi = isinstance(self.M, Scaling)
        self.sampling = Sampling(self.shape, setup.size, epsilon(problem.dtype), all_roundings, is_jacobi)
        self.quadrature = self.sampling.quadrature

    def run(self, has_derivative: bool, on_failure: str) -> Estimated:
        problem = self.problem
        layout = problem.layout
        b = self._right_hand_sides()
        x, table = self._iterate(b, has_derivative)
        values, errors, bias = self.sampling.figures()
        is_broken = self._is_broken(table)
        status = np.where(self._needs_steps(has_derivative).any(axis=1), int(Status.MAX_ITERATIONS), 0)

        # Where rounding has made the true residual larger than CG's, the quadrature is as far off.
        true_rho = self._true_rho(b, x)
        drift = np.maximum(true_rho - 2 * self.quadrature.rho.reshape(self.shape), 0).mean(axis=1)
        errors = np.hypot(errors, problem.setup.size * drift + np.where(status, bias, 0))
        needed = min(2 * (self.rtol or math.inf), _DERIVATIVE_NEEDS if has_derivative else math.inf)
        status[(status == Status.CONVERGED) & (true_rho.max(axis=1) > needed**2)] = Status.STAGNATED
        is_lost = np.asarray(is_broken.any(axis=1))
        status[is_lost] = np.where(is_broken, table[Row.STATUS].reshape(self.shape), 0).max(axis=1)[is_lost]

        def for_the_user(figures: HostArray) -> Array:
            figures = np.where(is_lost, np.nan, figures).reshape(layout.batch_shape)
            return as_figure(layout.home, figures, real_dtype(problem.dtype))

        estimate = LogdetEstimate(for_the_user(values + self.known), for_the_user(errors))
        if np.count_nonzero(status) and on_failure != "ignore":
            message = self._message(status, int(table[Row.STEPS].max()))
            if on_failure == "raise":
                raise ConvergenceError(message, estimate)
            warn(message, ConvergenceWarning)
        return (
            Estimated(estimate, *self._derivative(b, x, is_lost)) if has_derivative else Estimated(estimate)
        )

    def _right_hand_sides(self) -> Block:
        """M^(−1/2) z. Giving each probe the length √n takes the mean logarithm out of the variance."""
        problem = self.problem
        kernels = problem.kernels
        z = kernels.load(problem.setup.backend.asarray(problem.b), problem.dtype)
        norms = columns.norms(kernels, self.A.comm, z)
        if not columns.all_between(0, norms, math.inf):
            raise ValueError("z has a column that is zero, NaN or infinite; pass standard normal numbers.")
        kernels.axpby(z, math.sqrt(problem.setup.size) / norms, z)
        return self.M.divide_by_root(kernels, z) if self.M else z

    def _system(self) -> System:
        return System(self.problem.kernels, self.A, self.M, wants_last_rho=True)

    def _iterate(self, b: Block, has_derivative: bool) -> tuple[Block, HostArray]:
        problem = self.problem
        quadrature = self.quadrature
        r = problem.kernels.load(b.array, b.dtype)
        limit = np.full(b.columns, problem.maxiter)
        iteration = Iteration(ConjugateGradients, self._system(), r, np.zeros(b.columns), limit, [quadrature])
        has_paused = True
        while has_paused:
            budget = iteration.steps + max(1, int(_STEPS_PER_LOOK * iteration.steps))
            has_paused = renting.advance(iteration, budget, problem.compiling, self._system)
            self.sampling.close_settled(self.rtol)
            is_lost = self._is_broken(iteration.table).any(axis=1, keepdims=True)
            has_paused &= iteration.keep_only((self._needs_steps(has_derivative) & ~is_lost).ravel())
        return iteration.finish()

    def _needs_steps(self, has_derivative: bool) -> HostArray:
        is_open = self.quadrature.is_open | (has_derivative & (self.quadrature.rho > _DERIVATIVE_AIM**2))
        return np.asarray(is_open).reshape(self.shape)

    def _is_broken(self, table: HostArray) -> HostArray:
        """For each probe. One that has been solved may go on until it underflows, which is no fault."""
        has_ended = ~np.isin(table[Row.STATUS], (TARGET_MET, Status.MAX_ITERATIONS, Status.STOPPED))
        return np.asarray(has_ended & ~self.quadrature.is_solved).reshape(self.shape)

    def _true_rho(self, b: Block, x: Block) -> HostArray:
        system = self._system()
        kernels = system.kernels
        r = kernels.zeros_like(b)
        self.A.residual(kernels, x, b, r, precise=True)
        products = kernels.dots(r, system.precondition(r, kernels.zeros_like(r)))
        rho = columns.read(kernels, self.A.comm.allreduce(products))
        return np.asarray(np.abs(rho) / self.quadrature.first_rho).reshape(self.shape)

    def _derivative(self, b: Block, x: Block, is_lost: HostArray) -> tuple[Array, Array]:
        """tr(A⁻¹ dA) is the mean of (A⁻¹ b)ᴴ dA (M b), since b bᴴ has the mean M⁻¹."""
        layout = self.problem.layout
        kernels = self.problem.kernels
        right = self._system().precondition(b, kernels.zeros_like(b))
        kernels.axpby(x, np.repeat(np.where(is_lost, np.nan, 1 / layout.width), layout.width), x)
        columns.ldexp(kernels, x, -layout.exponents("A", self.problem.setup.A))
        return layout.unfold(layout.home.asarray(x.array)), layout.unfold(layout.home.asarray(right.array))

    def _message(self, status: HostArray, steps: int) -> str:
        batch_shape = self.problem.layout.batch_shape
        first = int(np.flatnonzero(status)[0])
        which = ""
        if batch_shape:
            index = ", ".join(map(str, np.unravel_index(first, batch_shape)))
            which = f" for {np.count_nonzero(status)} of the matrices, such as A[{index}]"
        done = f"estimate_logdet has not converged{which} after {counted(steps, 'iteration')}"
        return f"{done}: {_FAULTS[Status(status[first])]}."


def _automatic_M(problem: Problem) -> Preconditioner | None:
    """Nyström for what looks like a kernel, and otherwise Jacobi if the diagonal is known."""
    setup = problem.setup
    A = setup.A
    is_function = A.diagonal is None
    may_be_kernel = not A.batch_shape and (is_function or A.scale_range <= constants.EVEN_DIAGONAL)
    if may_be_kernel and effective_rank(A, setup.candidates.context, _RANK_PROBES) < default_rank(setup.size):
        return NAMED["nystrom"]
    return None if is_function else NAMED["jacobi"]
