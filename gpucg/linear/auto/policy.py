"""The one policy that `refine` asks for a strategy and a budget of steps."""

import math
from dataclasses import replace

import numpy as np

from gpucg.backends.storage import FLOAT64, HostArray, epsilon
from gpucg.krylov.cg import ConjugateGradients
from gpucg.linear.auto import constants
from gpucg.linear.auto.forecast import Prognosis
from gpucg.linear.auto.ladder import JACOBI, Ladder
from gpucg.linear.auto.strategy import Evidence, Strategy
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners.candidates import Built, Candidates


def patience_for(size: int) -> int:
    return max(constants.PATIENCE * size, constants.LEAST_PATIENCE)


class Policy:
    """The strategies of one chunk of columns, in turn.

    The `ladder`, if M is "auto", changes M for speed. The policy itself steps back to what is safer, when a
    method, a precision or an M that is not to be trusted has disappointed.
    """

    def __init__(
        self, first: Strategy, ladder: Ladder | None, candidates: Candidates, size: int, maxiter: int
    ) -> None:
        self.ladder = ladder
        self.candidates = candidates
        self.maxiter = maxiter
        self.patience = patience_for(size)
        self.strategies: list[Strategy] = []
        self._prognosis: Prognosis | None = None  # As of the last look in this round.
        self._adopt(replace(first, M=ladder.M) if ladder and ladder.M is not first.M else first, 0)

    @property
    def strategy(self) -> Strategy:
        return self.strategies[-1]

    def first_look(self, running: HostArray, norm: HostArray, tolerance: HostArray) -> None:
        """These are the figures of the columns before any step."""
        if self.ladder and self.ladder.is_open and np.count_nonzero(running):
            target = np.maximum(tolerance, epsilon(FLOAT64) * norm)
            prognosis = Prognosis.before_any_step(norm[running], target[running])
            if self.ladder.look(prognosis, 0):
                self._adopt(replace(self.strategies.pop(), M=self.ladder.M), 0)

    def review(self, running: HostArray, steps: int, evidence: Evidence) -> None:
        """Adopt another strategy if the last round calls for one."""
        if evidence.was_cut_short:
            return
        if self.strategy.is_provisional and (running & evidence.disappointed).any():
            self._adopt(self._safer(), steps)
        elif (running & evidence.is_at_limit).any():
            self._after_too_many_steps(int(running.sum()), steps)

    def first_budget(self, norm: HostArray, target: HostArray) -> float:
        """The steps that a round may take before the policy wants a look. It may be infinite."""
        if not (self.ladder and self.ladder.is_open):
            return math.inf
        self._prognosis = Prognosis.before_any_step(norm, target)
        return self.ladder.budget(self._prognosis, self.patience)

    def next_budget(self, prognosis: Prognosis, steps_before: int) -> float | None:
        """None if the round should end, because another strategy takes over."""
        assert self.ladder
        assert self._prognosis
        self.ladder.charge(prognosis.steps - self._prognosis.steps, len(prognosis.steps_left))
        self._prognosis = prognosis
        steps = steps_before + prognosis.steps
        if self.ladder.look(prognosis, steps):
            self._follow_ladder(steps)
            return None
        return self.ladder.budget(prognosis, self.patience)

    def use_preconditioner(self, M: Built, steps: int) -> None:
        self._adopt(replace(self._successor, M=M), steps)

    def deflate(self, M: ApproximateInverse) -> None:
        """Only the first strategy applies this M."""
        self._adopt(replace(self.strategies.pop(), deflated_M=M), 0)

    def start_again(self, steps: int) -> None:
        """Go on with the present M, but without what was recycled."""
        note = "It started again without recycling, which had led it astray."
        self._adopt(replace(self._successor, note=note), steps)

    @property
    def can_hand_back(self) -> bool:
        return self.ladder is not None and self.strategy.M.source not in (JACOBI, None)

    def hand_back(self, steps: int) -> None:
        """Go on as ``M="jacobi"`` would."""
        note = f"It started again with jacobi, because {self.strategy.M.name} had failed."
        self.ladder = None
        self._adopt(Strategy(self.candidates.get(JACOBI), note=note), steps)

    @property
    def _successor(self) -> Strategy:
        """The present strategy, without what holds for it alone."""
        return replace(self.strategy, deflated_M=None, follows_jacobi=False, note="")

    def _adopt(self, strategy: Strategy, steps: int) -> None:
        """A strategy that another could take over from must leave that some steps."""
        self.strategies.append(replace(strategy, first_step=steps) if steps else strategy)
        self.step_limit = self.maxiter
        own_patience = strategy.M.operator and strategy.M.operator.patience
        has_successor = strategy.M.is_doubtful or strategy.deflated_M is not None
        if self.ladder:
            has_successor |= self.ladder.is_open or bool(own_patience)
        if has_successor and strategy.method.momentum:
            self.step_limit = min(self.maxiter, steps + (own_patience or self.patience))

    def _follow_ladder(self, steps: int) -> None:
        assert self.ladder
        strategy = replace(self._successor, M=self.ladder.M)
        if self.strategy.M.source is JACOBI and steps < self.patience:
            strategy = replace(
                strategy, follows_jacobi=True, note=f"The first {steps} iterations used jacobi."
            )
        self._adopt(strategy, steps)

    def _after_too_many_steps(self, columns: int, steps: int) -> None:
        """If it adopts no strategy, the columns end, and Jacobi may yet get a try."""
        strategy = self.strategy
        if strategy.deflated_M:
            self._adopt(self._successor, steps)
        elif strategy.M.is_doubtful:
            self._adopt(self._rebuilt(), steps)
        elif self.ladder and not (strategy.M.operator and strategy.M.operator.patience):
            digits = self._prognosis.digits_left.max() if self._prognosis else 1.0
            prognosis = Prognosis(steps, np.full(columns, digits), np.full(columns, math.inf))
            if self.ladder.look(prognosis, steps, is_hopeless=True):
                self._follow_ladder(steps)
            else:
                self.step_limit = self.maxiter

    def _safer(self) -> Strategy:
        """Plain CG in full precision. If that was running already, M was at fault."""
        strategy = self._successor
        if self.strategy.deflated_M:
            return strategy
        if not strategy.method.trusts_breakdown:
            return replace(strategy, method=ConjugateGradients, is_mixed=False)
        if strategy.is_mixed:
            return replace(strategy, is_mixed=False)
        return self._rebuilt()

    def _rebuilt(self) -> Strategy:
        """M anew and in full precision. If that does not fit, Jacobi goes on from the best x."""
        doubtful = self.strategy.M
        assert doubtful.source
        assert doubtful.operator
        how = "for the new matrix" if doubtful.operator.is_reused else "in double precision"
        try:
            M = self.candidates.get(doubtful.source, may_round=False)
            note = f"It was built again {how}."
        except MemoryError:
            if self.candidates.A.comm.distributed:
                raise
            M = self.candidates.get(JACOBI)
            note = f"Jacobi went on, because {doubtful.name!r} did not fit in memory {how}."
        if self.ladder:
            self.ladder.M = M
        return replace(self._successor, M=M, note=note)
