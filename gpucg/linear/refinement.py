"""The outer loop that makes success true: recompute b − A x, and solve for a correction until it is small."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray, epsilon, single_dtype
from gpucg.kernels import columns
from gpucg.kernels.scalars import Row
from gpucg.linear import subsystem
from gpucg.linear.diagnosis import diagnose
from gpucg.linear.iteration import iterate
from gpucg.linear.methods.base import Recurrence, System
from gpucg.linear.methods.cg import ConjugateGradients
from gpucg.linear.monitor import Monitor
from gpucg.linear.prepare import Problem
from gpucg.linear.trial import TrialObserver
from gpucg.preconditioners.choice import BuiltPreconditioner
from gpucg.preconditioners.jacobi import Scaling
from gpucg.status import RUNNING, Status

_SINGLE_REDUCTION = 3e-5  # What one round in single precision can be trusted to gain.
_NEAR_MISSES = 3  # Extra rounds for a residual that rounding holds just above the tolerance.
_FALLBACK_AFTER = 4  # Times n, which is all that CG needs without rounding.
_BREAKDOWNS = np.array([Status.NOT_POSITIVE_DEFINITE, Status.INDEFINITE_PRECONDITIONER, Status.NON_FINITE])


class Outcome(NamedTuple):
    """Each array has an entry for each column, in the user's units. Each list names what ran, in turn."""

    x: Array
    status: HostArray
    iterations: HostArray
    residual_norm: HostArray
    tolerance: HostArray
    advice: HostArray  # Text, where there is more to say than the status does.
    tested_norm: (
        HostArray  # That which `tolerance` is for: the residual's, or that of the rows that were left.
    )
    A_exponent: HostArray
    M_exponent: HostArray
    methods: list[str]
    precisions: list[str]
    preconditioners: list[str]
    notes: list[str]


class FirstRound(NamedTuple):
    """What `iterate` gave for the unscaled b, from x = 0."""

    x: Block
    table: HostArray


def fallback_limit(built: BuiltPreconditioner, size: int, maxiter: int, taken: int = 0) -> int:
    """The iterations after which its fallback takes over."""
    return min(maxiter, taken + max(_FALLBACK_AFTER * size, 500)) if built.fallback else maxiter


class Refinement:
    """Solves one block. It works on b and x scaled by powers of two, which changes no digit."""

    def __init__(
        self, problem: Problem, method: type[Recurrence], system: System, b: Block, x0: Block | None
    ) -> None:
        self.problem, self.setup, self.system = problem, problem.setup, system
        kernels, comm = self.kernels, self.comm = system.kernels, system.A.comm
        self.b_norm = size = columns.norms(kernels, comm, b)
        if not np.isfinite(size).all():  # The norm may have overflowed.
            size = columns.max_abs(kernels, comm, b)
        # Leave room below b for the rows of a small scale, which may have a part of it as small.
        room = min(math.log2(system.A.scale_range) // 2, np.finfo(b.dtype).maxexp // 3)
        self.b_exponent = columns.if_extreme(columns.exponent_of(size), b.dtype)
        self.b_exponent -= int(room) * (self.b_exponent > room)
        self.x_exponent = self.b_exponent - system.A.exponent
        if self.b_exponent.any():
            b = kernels.load(b.array, b.dtype)
            columns.ldexp(kernels, b, -self.b_exponent)
            self.b_norm = columns.norms(kernels, comm, b)
        self.b = b
        self.rows: Array = None  # If not all rows are being tested, 1 in those that are.
        self.tolerance = self._tolerance(self.b_norm)
        self.iterations, self.near_misses = np.zeros((2, b.columns), np.int64)
        self.method, self.mixed = method, self.setup.mixed and single_dtype(b.dtype) != b.dtype
        self.methods, self.precisions = [method.name], ["mixed" if self.mixed else "full"]
        self.preconditioners, self.notes = list[str](), list[str]()
        self._take_up(self.setup.built)
        self.x = x0 or kernels.zeros_like(b)
        if x0 is None or not columns.max_abs(kernels, comm, x0).any():
            self.r, self.norm = b, self.b_norm
        else:
            columns.ldexp(kernels, x0, -self.x_exponent)
            kernels.axpby(x0, 1.0 * (size > 0), x0)  # The solution for b = 0 is 0, whatever the guess.
            self.norm = self._residual_norm(x0)
            kernels.axpby(x0, 1.0 * np.isfinite(self.norm), x0)
        self.status = np.full(b.columns, RUNNING)
        self._end(~np.isfinite(self.norm), Status.NON_FINITE)
        if not size.all():
            self._end((size == 0) & kernels.backend.flushed_columns(b.array), Status.NON_FINITE)
        self._end(self.norm <= self.tolerance, Status.CONVERGED)

    def run(self, monitor: Monitor | None, first: FirstRound | None = None) -> Outcome:
        first_norm = self.norm
        if first:
            self._assess(*first, self.status == RUNNING, self._inner_tolerance())
        self._converge(monitor)
        self.setup.note_pace(self.iterations, np.log10(first_norm / np.maximum(self.norm, self.tolerance)))
        norm, tolerance, hidden = self._converge_hidden_rows(monitor)
        advice = diagnose(self.system, self.b, self.status, self.tolerance, self.b_exponent)
        if hidden.any():
            advice[hidden & (advice == "")] = "These figures leave out rows of a far larger scale. {advice}"
        columns.ldexp(self.kernels, self.x, self.x_exponent)
        A, M, zero = self.system.A, self.system.M, np.zeros(len(norm), np.int64)
        residual_norm, tolerance, norm = np.ldexp([self.norm, tolerance, norm], self.b_exponent)
        figures = self.status, self.iterations, residual_norm, tolerance, advice, norm
        exponents = zero + A.exponent, zero + (M.exponent if M else 0)
        x = self.problem.layout.home.asarray(self.x.array)
        return Outcome(
            x, *figures, *exponents, self.methods, self.precisions, self.preconditioners, self.notes
        )

    def _converge_hidden_rows(self, monitor: Monitor | None) -> tuple[HostArray, HostArray, HostArray]:
        """Meet the tolerance in each subsystem too. Gives the figures to report, and whose are a part's."""
        whole = self.b_norm, self.tolerance, self.norm
        norm, tolerance, failed = self.norm, self.tolerance, np.zeros(len(self.norm), bool)
        part, resumed = subsystem.whole(self.system, self.b, self.b_norm, self.x), False
        while part and (self.status == Status.CONVERGED).any():
            part = subsystem.left_within(part, self.system, self.b, self.x)
            if part and np.isfinite(part.acceptable).any():
                self.rows, self.b_norm = part.rows, part.b_norm
                self.norm, self.tolerance = self._residual_norm(self.x), self._tolerance(part.b_norm)
                resuming = self.norm > np.maximum(self.tolerance, part.acceptable * part.b_norm)
                if (resuming := resuming & (self.status == Status.CONVERGED)).any():
                    self._rescale_rows(part)
                    self.status[resuming], self.near_misses[:], resumed = RUNNING, 0, True
                    self._converge(monitor)
                    short = resuming & (self.status != Status.CONVERGED)
                    norm, tolerance = np.where(short, (self.norm, self.tolerance), (norm, tolerance))
                    failed |= short
        self.rows, (self.b_norm, self.tolerance, self.norm) = None, whole
        if resumed:  # The whole residual has changed a little.
            self.norm = self._residual_norm(self.x)
            self.status[(self.status == Status.CONVERGED) & (self.norm > self.tolerance)] = RUNNING
            self._converge(monitor)
        return np.where(failed, norm, self.norm), tolerance, failed

    def _rescale_rows(self, part: subsystem.Subsystem) -> None:
        """With no preconditioner, the rows that were taken out would keep CG from seeing the others."""
        if self.setup.M is None:
            A, typical = self.system.A, np.where(part.scale > 0, part.scale, np.inf)
            floor = A.backend.cast(
                typical if A.batch_shape else typical.min(keepdims=True), A.backend.sum_dtype
            )
            weights = 1 / A.backend.xp.maximum(A.row_scales(), floor)
            self.system = replace(self.system, M=Scaling(A.backend, weights, A.batch_shape))
            self.preconditioners.append("row scaling")

    def _tolerance(self, b_norm: HostArray) -> HostArray:
        return np.asarray(
            np.maximum(self.problem.rtol * b_norm, np.ldexp(self.problem.atol, -self.b_exponent))
        )

    def _converge(self, monitor: Monitor | None) -> None:
        while True:
            self._end(self.iterations >= self.problem.maxiter, Status.MAX_ITERATIONS)
            self._end(np.array(bool(monitor and monitor.stopped)), Status.STOPPED)
            if RUNNING not in self.status:
                break
            if self.built.fallback and (self.iterations[self.status == RUNNING] >= self.limit).any():
                self._switch_to(self.built.fallback())
            self._round(monitor)

    def _take_up(self, built: BuiltPreconditioner) -> None:
        self.built, self.limit = built, self.problem.maxiter
        self.preconditioners.append(built.name)
        if self.method.momentum:
            self.limit = fallback_limit(built, self.setup.size, self.limit, int(self.iterations.max()))

    def _switch_to(self, built: BuiltPreconditioner) -> None:
        self.system = replace(self.system, M=built.operator)
        self.notes.append(built.note)
        self._take_up(built)

    def _round(self, monitor: Monitor | None) -> None:
        running = self.status == RUNNING
        exponent, inner_tolerance = columns.exponent_of(self.norm), self._inner_tolerance()
        r = self._normalised_residual(running, exponent)
        limit = np.where(running, self.limit - self.iterations, 0)
        if self.mixed:  # Single precision that takes this long is not going to arrive.
            limit = np.minimum(limit, max(self.setup.size, 100))
        if monitor:
            monitor.begin_round(
                self.iterations,
                self.norm,
                exponent,
                self.b_exponent,
                self.preconditioners[-1],
                lambda correction: self._corrected(correction, exponent, in_user_units=True),
            )
        target = np.where(running, np.ldexp(inner_tolerance, -exponent), 0.0)
        system = self.system
        if renumbering := system.M and system.M.renumbering:
            system, r.array = (
                replace(system, A=renumbering.A),
                self.kernels.take_rows(r, renumbering.order).array,
            )
        trial = self.built.trial if self.method is ConjugateGradients else None
        observer = trial and TrialObserver(trial, system, monitor)
        correction, table = iterate(
            self.method, system, r, target, limit, observer or monitor, self.setup.shelf
        )
        candidate = self._corrected(correction, exponent)
        del correction
        self._assess(candidate, table, running, inner_tolerance)
        if trial and observer and observer.gives_up and RUNNING in self.status:
            successor = trial.successor()
            if trial.is_pilot and successor.name != self.built.name:
                self.notes.append(
                    f"The first {self.iterations.max()} iterations used {self.preconditioners.pop()}."
                )
            self._switch_to(successor)

    def _normalised_residual(self, running: HostArray, exponent: HostArray) -> Block:
        """Give r away, times 2**−exponent, in the working precision, and zero where a system has ended."""
        r = out = self.r
        del self.r
        if self.mixed or r is self.b:
            out = self.kernels.zeros(r.rows, r.columns, single_dtype(r.dtype) if self.mixed else r.dtype)
        columns.ldexp(self.kernels, r, -exponent, out, running)  # One pass, unless r is tiny; b never is.
        return out

    def _inner_tolerance(self) -> HostArray:
        """The residual norm at which the recurrence stops. Below rounding level, it would only drift."""
        eps = epsilon(self.b.dtype)
        floor = np.minimum(eps**0.25 * self.norm, eps * np.maximum(self.b_norm, self.norm))
        if self.mixed:
            floor = _SINGLE_REDUCTION * self.norm
        margin = np.where(self.iterations > 0, 0.5 ** (1 + self.near_misses), 1.0)
        return np.asarray(np.maximum(margin * self.tolerance, floor))

    def _assess(
        self, candidate: Block, table: HostArray, running: HostArray, inner_tolerance: HostArray
    ) -> None:
        self.iterations = self.iterations + np.where(running, table[Row.STEPS], 0).astype(np.int64)
        previous, norm, ending = self.norm, self._residual_norm(candidate), table[Row.STATUS]
        broke = running & (ending[:, None] == _BREAKDOWNS).any(axis=1)
        interrupted = (ending == Status.STOPPED) | (self.iterations >= self.limit)
        is_rounded = self.built.name == "amg" and self.built.fallback
        provisional = bool(self.mixed or not self.method.trusts_breakdown or is_rounded)
        accepted = (
            running & np.isfinite(norm) & ((norm < previous) | interrupted | (broke & (not provisional)))
        )
        if accepted.all():
            self.x = candidate
        else:
            self.kernels.axpby(self.x, 1.0 * ~accepted, self.x, 1.0 * accepted, candidate)
        self.norm = np.where(accepted, norm, previous)
        self._end(self.norm <= self.tolerance, Status.CONVERGED)
        if RUNNING not in self.status:
            return
        slow = running & ~interrupted & ~(norm <= previous / 2)
        if provisional:
            # Only plain CG in full precision may blame the matrix or call a tolerance unreachable.
            disappointing = ~interrupted & ~(norm <= np.sqrt(previous) * np.sqrt(inner_tolerance))
            if ((self.status == RUNNING) & (broke | slow | disappointing | ~np.isfinite(norm))).any():
                if is_rounded and self.built.fallback and not self.mixed and self.method.trusts_breakdown:
                    self._switch_to(self.built.fallback())
                self.method = self.method if self.method.trusts_breakdown else ConjugateGradients
                self.mixed = False
                self.methods.append(self.method.name)
                self.precisions.append("full")
        else:
            self._end(broke, ending)
            self._end(~np.isfinite(norm), Status.NON_FINITE)
            self.near_misses += slow
            hopeless = (self.norm > 4 * self.tolerance) | (self.near_misses > _NEAR_MISSES)
            self._end(slow & hopeless, Status.STAGNATED)
        if ((self.status == RUNNING) & ~accepted).any():
            self._residual_norm(self.x)

    def _corrected(self, correction: Block, exponent: HostArray, in_user_units: bool = False) -> Block:
        """x + 2**exponent · correction, rounded to what the user's units can hold."""
        if renumbering := self.system.M and self.system.M.renumbering:
            correction = self.kernels.take_rows(correction, renumbering.numbers)
        kernels, in_place = self.kernels, correction.dtype == self.x.dtype and not in_user_units
        out = correction if in_place else kernels.zeros_like(self.x)
        top = np.finfo(out.dtype).maxexp - 1
        kernels.axpby(out, 1.0, self.x, np.ldexp(1.0, np.minimum(exponent, top)), correction)
        columns.ldexp(kernels, out, self.x_exponent)
        if not in_user_units:
            columns.ldexp(kernels, out, -self.x_exponent)
        return out

    def _residual_norm(self, x: Block) -> HostArray:
        self.r = self.kernels.zeros_like(x)
        self.system.A.residual(self.kernels, x, self.b, self.r, precise=True)
        if self.rows is not None:
            self.kernels.scale_rows(self.r, self.rows, self.r)
        norm = columns.norms(self.kernels, self.comm, self.r)
        # An empty column of A would hide an infinite entry of x.
        return np.where(np.isfinite(columns.max_abs(self.kernels, self.comm, x)), norm, np.inf)

    def _end(self, which: HostArray, status: Status | HostArray) -> None:
        if np.count_nonzero(which):
            self.status = np.where(which & (self.status == RUNNING), status, self.status).astype(np.int64)
