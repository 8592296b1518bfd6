"""Choosing strategies: the first at set-up, and each later one from the evidence of a round."""

import functools
import math
from dataclasses import replace

from gpucg.backends.storage import HostArray
from gpucg.krylov.cg import ConjugateGradients
from gpucg.krylov.iteration import Observer
from gpucg.krylov.recurrence import System
from gpucg.linear.auto import weighing
from gpucg.linear.auto.progress import ProgressWatcher
from gpucg.linear.auto.strategy import Evidence, Strategy
from gpucg.linear.auto.weighing import CHOLESKY, JACOBI, MULTIGRID, NYSTROM
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners.base import Preconditioner
from gpucg.preconditioners.candidates import NO_PRECONDITIONER, Built, Candidates
from gpucg.preconditioners.fsai import FSAI
from gpucg.preconditioners.multigrid.multigrid import Multigrid

_FSAI = FSAI(power=2)
# Without rounding CG needs n steps at most. After several times that, M is losing to rounding.
_PATIENCE = 4
_LEAST_PATIENCE = 500


def first_strategy(candidates: Candidates, can_watch: bool) -> Strategy:
    """The choice for ``M="auto"``. If solves `can_watch` their steps, it may leave the rest to them."""
    A = candidates.A
    if A.diagonal is None:
        return Strategy(NO_PRECONDITIONER)
    rivals = weighing.rivals_of_jacobi(candidates, _patience(A.partition.total))
    if weighing.has_few_large_eigenvalues(candidates):
        strategy = Strategy(candidates.get(NYSTROM), rivals=rivals, is_automatic=True)
    else:
        strategy = Strategy(candidates.get(JACOBI), rivals=rivals, has_last_resort=True, is_automatic=True)
        winner = weighing.winner_at_once(candidates, rivals, can_watch) if rivals else None
        if winner:
            strategy = _handed_over(strategy, winner, candidates)
    M = strategy.M.operator
    is_untried = strategy.M.source is not JACOBI and candidates.context.earlier is None
    if (
        not can_watch
        and is_untried
        and CHOLESKY in strategy.rivals
        and M
        and weighing.factor_beats(candidates, M)
    ):
        return _handed_over(strategy, CHOLESKY, candidates)
    return strategy


def _handed_over(strategy: Strategy, rival: Preconditioner, candidates: Candidates) -> Strategy:
    """The strategy with the rival's M, or as it was if that turns out to be of no use."""
    others = tuple(other for other in strategy.rivals if other is not rival)
    strategy = replace(strategy, rivals=others)
    if rival is JACOBI:
        note = "Multigrid was dropped, because it was not paying off."
        return replace(strategy, M=candidates.get(JACOBI), has_last_resort=True, note=note)
    try:
        M = candidates.get(rival)
    except MemoryError:
        if candidates.A.comm.distributed:
            raise
        name = "The Cholesky factor" if rival is CHOLESKY else "Multigrid"
        return replace(strategy, note=f"{name} was dropped, because it did not fit in memory.")
    assert M.operator
    if isinstance(M.operator, Multigrid) and len(M.operator.levels) == 1:
        return replace(strategy, note="Multigrid was dropped, because A could not be coarsened.")
    rows = M.operator.indefinite_rows
    if rows is not None and not M.operator.batch_shape:  # CG may yet solve for this b.
        note = f"The Cholesky factor was dropped: its pivot in row {rows[0]} is negative."
        return replace(strategy, rivals=(), has_last_resort=False, note=note)
    rivals = (JACOBI, *others) if M.source is MULTIGRID else ()
    return replace(strategy, M=M, rivals=rivals, has_last_resort=False, note="")


def _patience(size: int) -> int:
    return max(_PATIENCE * size, _LEAST_PATIENCE)


class Auto:
    """The strategies of one chunk of columns, in turn."""

    def __init__(self, first: Strategy, candidates: Candidates, size: int, maxiter: int) -> None:
        self.candidates = candidates
        self.maxiter = maxiter
        self.patience = _patience(size)
        self.winner = first  # The next chunk starts with it.
        self.strategies: list[Strategy] = []
        self._adopt(first, 0)

    @property
    def strategy(self) -> Strategy:
        return self.strategies[-1]

    def next_strategy(self, running: HostArray, steps: int, evidence: Evidence | None) -> Strategy:
        strategy = self.strategy
        if evidence is None:
            return strategy
        if evidence.rival:
            self._adopt(self._after_rival_won(evidence.rival, steps), steps)
        elif strategy.is_provisional and (running & evidence.disappointed).any():
            self._adopt(self._safer(), steps)
        elif (running & evidence.is_at_limit).any() and strategy.has_successor:
            self._adopt(self._successor if strategy.deflated_M else self._stronger(), steps)
        return self.strategy

    def watcher(self, system: System, monitor: Observer | None) -> ProgressWatcher | None:
        """It stops a round once a rival promises to finish sooner."""
        strategy = self.strategy
        if not (strategy.rivals and strategy.method is ConjugateGradients):
            return None
        first_look = weighing.steps_before_first_look(self.candidates, strategy.rivals, strategy.M)
        judge = functools.partial(weighing.better_rival, self.candidates, strategy.rivals, strategy.M)
        return ProgressWatcher(judge, first_look, system, monitor)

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
        return self.strategy.is_automatic and self.strategy.M.source is not JACOBI

    def hand_back(self, steps: int) -> None:
        """Go on as ``M="jacobi"`` would."""
        note = f"It started again with jacobi, because {self.strategy.M.name} had failed."
        self._adopt(Strategy(self.candidates.get(JACOBI), note=note), steps)

    @property
    def _successor(self) -> Strategy:
        """The present strategy, without what holds for it alone."""
        return replace(self.strategy, deflated_M=None, follows_pilot=False, note="")

    def _adopt(self, strategy: Strategy, steps: int) -> None:
        self.strategies.append(strategy)
        self.step_limit = self.maxiter
        patience = strategy.M.operator and strategy.M.operator.patience
        if strategy.method.momentum and (strategy.has_successor or (patience and strategy.is_automatic)):
            self.step_limit = min(self.maxiter, steps + (patience or self.patience))

    def _after_rival_won(self, rival: Preconditioner, steps: int) -> Strategy:
        loser = self.strategy
        winner = _handed_over(replace(self._successor, note=loser.note), rival, self.candidates)
        self.winner = winner
        if loser.M.source is JACOBI and winner.M.source is not JACOBI:
            return replace(winner, follows_pilot=True, note=f"The first {steps} iterations used jacobi.")
        return winner

    def _safer(self) -> Strategy:
        """Plain CG in full precision. If that was running already, M was at fault."""
        strategy = self._successor
        if self.strategy.deflated_M:
            return strategy
        if not strategy.method.trusts_breakdown:
            return replace(strategy, method=ConjugateGradients, is_mixed=False)
        if strategy.is_mixed:
            return replace(strategy, is_mixed=False)
        return self._stronger()

    def _stronger(self) -> Strategy:
        strategy = replace(self._successor, rivals=())
        if strategy.M.is_doubtful and strategy.M.source:
            M = self.candidates.get(strategy.M.source, may_round=False)
            is_reused = strategy.M.operator and strategy.M.operator.is_reused
            how = "for the new matrix" if is_reused else "in double precision"
            return replace(strategy, M=M, note=f"It was built again {how}.")
        assert strategy.has_last_resort
        strategy = replace(strategy, has_last_resort=False)
        A = self.candidates.A
        if not A.comm.distributed and weighing.cheapest(self.candidates, (CHOLESKY,), math.inf):
            return _handed_over(strategy, CHOLESKY, self.candidates)
        return (
            replace(strategy, M=self.candidates.get(_FSAI)) if A.own_rows and not A.batch_shape else strategy
        )
