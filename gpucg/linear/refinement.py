"""The outer loop that makes success true: recompute b − A x, and solve for a correction until it is small."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpucg.backends import columns
from gpucg.backends.scalars import Row
from gpucg.backends.storage import Block, HostArray, epsilon, single_dtype
from gpucg.linear.cg import ConjugateGradients
from gpucg.linear.iteration import iterate
from gpucg.linear.recurrence import Recurrence, System
from gpucg.linear.watcher import Watcher
from gpucg.preconditioners.choice import Built
from gpucg.status import RUNNING, Status

_SINGLE_REDUCTION = 3e-5  # What one round in single precision can be trusted to gain.
_NEAR_MISSES = 3  # Extra rounds for a residual that rounding holds just above the tolerance.
_PATIENCE = 4  # Times n, which is all that CG needs without rounding.
_BREAKDOWNS = np.array([Status.NOT_POSITIVE_DEFINITE, Status.INDEFINITE_PRECONDITIONER, Status.NON_FINITE])


@dataclass(frozen=True)
class Request:
    method: type[Recurrence]
    rtol: float
    atol: float
    maxiter: int
    mixed: bool
    size: int  # Unknowns, over all processes.
    rescue: Callable[[], Built | None] | None  # A stronger preconditioner, for when patience runs out.


@dataclass
class Outcome:
    """One entry for each column, in the user's units."""

    status: HostArray
    iterations: HostArray
    residual_norm: HostArray
    tolerance: HostArray


class Refinement:
    """Solves one block. It works on b and x scaled by powers of two, which changes no digit."""

    def __init__(self, system: System, b: Block, x0: Block | None, request: Request) -> None:
        self.system, self.request = system, request
        kernels, team = self.kernels, self.team = system.kernels, system.A.team
        self.b_norm = size = columns.norms(kernels, team, b)
        if not np.isfinite(size).all():  # The norm may have overflowed.
            size = columns.largest(kernels, team, b)
        self.b_exponent = columns.if_extreme(columns.exponent_of(size), b.dtype)
        self.x_exponent = self.b_exponent - system.A.exponent
        if self.b_exponent.any():
            b = kernels.load(b.array, b.dtype)
            columns.shift(kernels, b, -self.b_exponent)
            self.b_norm = columns.norms(kernels, team, b)
        self.b = b
        self.tolerance = np.maximum(request.rtol * self.b_norm, np.ldexp(request.atol, -self.b_exponent))
        self.iterations, self.misses = np.zeros((2, b.columns), np.int64)
        self.method, self.mixed = request.method, request.mixed and single_dtype(b.dtype) != b.dtype
        self.limit, self.rescued = request.maxiter, ""
        if request.rescue and request.method.momentum:
            self.limit = min(self.limit, max(_PATIENCE * request.size, 500))
        self.x = x0 or kernels.zeros_like(b)
        if x0 is None:
            self.r, self.norm = b, self.b_norm
        else:
            columns.shift(kernels, x0, -self.x_exponent)
            kernels.combine(x0, 1.0 * (size > 0), x0)  # The solution for b = 0 is 0, whatever the guess.
            self.norm = self._residual_norm(x0)
            kernels.combine(x0, 1.0 * np.isfinite(self.norm), x0)
        self.status = np.full(b.columns, RUNNING)
        self._end(~np.isfinite(self.norm), Status.NON_FINITE)
        self._end(self.norm <= self.tolerance, Status.CONVERGED)

    def run(self, watcher: Watcher | None) -> tuple[Block, Outcome]:
        while True:
            self._end(self.iterations >= self.request.maxiter, Status.MAX_ITERATIONS)
            self._end(np.array(bool(watcher and watcher.stopped)), Status.STOPPED)
            if RUNNING not in self.status:
                break
            if self.request.rescue and (self.iterations[self.status == RUNNING] >= self.limit).any():
                self.limit = self.request.maxiter
                if stronger := self.request.rescue():
                    self.system, self.rescued = replace(self.system, M=stronger.operator), stronger.name
            self._round(watcher)
        columns.shift(self.kernels, self.x, self.x_exponent)
        norm, tolerance = np.ldexp([self.norm, self.tolerance], self.b_exponent)
        return self.x, Outcome(self.status, self.iterations, norm, tolerance)

    def _round(self, watcher: Watcher | None) -> None:
        running = self.status == RUNNING
        exponent, aim = columns.exponent_of(self.norm), self._aim()
        r = self._normalised_residual(running, exponent)
        limit = np.where(running, self.limit - self.iterations, 0)
        if self.mixed:  # Single precision that takes this long is not going to arrive.
            limit = np.minimum(limit, max(self.request.size, 100))
        if watcher:
            watcher.begin_round(
                self.iterations,
                self.norm,
                exponent,
                self.b_exponent,
                self.rescued,
                lambda correction: self._corrected(correction, exponent, in_user_units=True),
            )
        target = np.where(running, np.ldexp(aim, -exponent), 0.0)
        correction, table = iterate(self.method, self.system, r, target, limit, watcher)
        candidate = self._corrected(correction, exponent)
        del correction
        self.iterations = self.iterations + np.where(running, table[Row.STEPS], 0).astype(np.int64)
        self._judge(candidate, table[Row.STATUS], running, aim)

    def _normalised_residual(self, running: HostArray, exponent: HostArray) -> Block:
        """Give r away, times 2**−exponent, in the working precision, and zero where a system has ended."""
        r = out = self.r
        del self.r
        if self.mixed or r is self.b:
            out = self.kernels.zeros(r.rows, r.columns, single_dtype(r.dtype) if self.mixed else r.dtype)
        *others, last = columns.shift_factors(-exponent, r.dtype) or [np.ones(1)]
        for factor in others:  # Only a tiny residual needs several, and b is never tiny.
            self.kernels.combine(r, factor, r)
        self.kernels.combine(out, last * running, r)
        return out

    def _aim(self) -> HostArray:
        """The residual norm at which the recurrence stops. Below rounding level, it would only drift."""
        eps = epsilon(self.b.dtype)
        floor = np.minimum(eps**0.25 * self.norm, eps * np.maximum(self.b_norm, self.norm))
        if self.mixed:
            floor = _SINGLE_REDUCTION * self.norm
        margin = np.where(self.iterations > 0, 0.5 ** (1 + self.misses), 1.0)
        return np.asarray(np.maximum(margin * self.tolerance, floor))

    def _judge(self, candidate: Block, ending: HostArray, running: HostArray, aim: HostArray) -> None:
        previous, norm = self.norm, self._residual_norm(candidate)
        broke = running & (ending[:, None] == _BREAKDOWNS).any(axis=1)
        interrupted = (ending == Status.STOPPED) | (self.iterations >= self.limit)
        provisional = self.mixed or not self.method.definitive
        accepted = (
            running & np.isfinite(norm) & ((norm < previous) | interrupted | (broke & (not provisional)))
        )
        if accepted.all():
            self.x = candidate
        else:
            self.kernels.combine(self.x, 1.0 * ~accepted, self.x, 1.0 * accepted, candidate)
        self.norm = np.where(accepted, norm, previous)
        self._end(self.norm <= self.tolerance, Status.CONVERGED)
        if RUNNING not in self.status:
            return
        slow = running & ~interrupted & ~(norm <= previous / 2)
        if provisional:
            # Only plain CG in full precision may blame the matrix or call a tolerance unreachable.
            disappointing = ~interrupted & ~(norm <= np.sqrt(previous) * np.sqrt(aim))
            if ((self.status == RUNNING) & (broke | slow | disappointing | ~np.isfinite(norm))).any():
                self.method = self.method if self.method.definitive else ConjugateGradients
                self.mixed = False
        else:
            self._end(broke, ending)
            self._end(~np.isfinite(norm), Status.NON_FINITE)
            self.misses += slow
            hopeless = (self.norm > 4 * self.tolerance) | (self.misses > _NEAR_MISSES)
            self._end(slow & hopeless, Status.STAGNATED)
        if ((self.status == RUNNING) & ~accepted).any():
            self._residual_norm(self.x)

    def _corrected(self, correction: Block, exponent: HostArray, in_user_units: bool = False) -> Block:
        """x + 2**exponent · correction, rounded to what the user's units can hold."""
        kernels, in_place = self.kernels, correction.dtype == self.x.dtype and not in_user_units
        out = correction if in_place else kernels.zeros_like(self.x)
        top = np.finfo(out.dtype).maxexp - 1
        kernels.combine(out, 1.0, self.x, np.ldexp(1.0, np.minimum(exponent, top)), correction)
        columns.shift(kernels, out, self.x_exponent)
        if not in_user_units:
            columns.shift(kernels, out, -self.x_exponent)
        return out

    def _residual_norm(self, x: Block) -> HostArray:
        self.r = self.kernels.zeros_like(x)
        self.system.A.residual(self.kernels, x, self.b, self.r, precise=True)
        norm = columns.norms(self.kernels, self.team, self.r)
        # An empty column of A would hide an infinite entry of x.
        return np.where(np.isfinite(columns.largest(self.kernels, self.team, x)), norm, np.inf)

    def _end(self, which: HostArray, status: Status | HostArray) -> None:
        if np.count_nonzero(which):
            self.status = np.where(which & (self.status == RUNNING), status, self.status).astype(np.int64)
