"""Choosing strategies: the first at set-up, and each later one from the evidence of a round."""

from dataclasses import replace

from gpucg.linear import weighing
from gpucg.linear.equations import Solution
from gpucg.linear.methods.cg import ConjugateGradients
from gpucg.linear.progress import Progress
from gpucg.linear.strategy import Evidence, Strategy
from gpucg.linear.weighing import JACOBI, MULTIGRID, NYSTROM
from gpucg.preconditioners.base import Preconditioner
from gpucg.preconditioners.candidates import NO_PRECONDITIONER, Built, Candidates
from gpucg.preconditioners.fsai import FSAI
from gpucg.preconditioners.multigrid.multigrid import Multigrid

_LAST_RESORT = FSAI(power=2)
# Without rounding CG needs n steps at most. After several times that, M is losing to rounding.
_PATIENCE = 4
_LEAST_PATIENCE = 500


def first_strategy(candidates: Candidates, can_watch: bool) -> Strategy:
    """The choice for ``M="auto"``. If solves `can_watch` their steps, it may leave the rest to them."""
    A = candidates.A
    if A.diagonal is None:
        return Strategy(NO_PRECONDITIONER)
    if weighing.has_few_large_eigenvalues(candidates):
        return Strategy(candidates.get(NYSTROM))
    if A.own_rows is None or A.batch_shape:
        return Strategy(candidates.get(JACOBI))
    jacobi = Strategy(candidates.get(JACOBI), rivals=weighing.rivals_of_jacobi(A), last_resort=_LAST_RESORT)
    if jacobi.rivals and weighing.multigrid_wins_at_once(candidates, can_watch):
        return _handed_over(jacobi, MULTIGRID, candidates)
    return jacobi


def _handed_over(strategy: Strategy, rival: Preconditioner, candidates: Candidates) -> Strategy:
    M = candidates.get(rival)
    jacobi = replace(strategy, M=candidates.get(JACOBI), rivals=(), last_resort=_LAST_RESORT)
    if rival is JACOBI:
        return replace(jacobi, note="Multigrid was dropped, because it was not paying off.")
    if isinstance(M.operator, Multigrid) and len(M.operator.levels) == 1:
        return replace(jacobi, note="Multigrid was dropped, because A could not be coarsened.")
    return replace(strategy, M=M, rivals=(JACOBI,) if M.source is rival else (), last_resort=None, note="")


class Auto:
    """The strategies of one chunk of columns, in turn."""

    def __init__(self, first: Strategy, candidates: Candidates, size: int, maxiter: int) -> None:
        self.candidates = candidates
        self.maxiter = maxiter
        self.patience = max(_PATIENCE * size, _LEAST_PATIENCE)
        self.strategies: list[Strategy] = []
        self._adopt(first, 0)

    @property
    def strategy(self) -> Strategy:
        return self.strategies[-1]

    def next_strategy(self, solution: Solution, evidence: Evidence | None) -> Strategy:
        strategy = self.strategy
        if evidence is None:
            return strategy
        steps = int(solution.iterations.max())
        if evidence.rival:
            self._adopt(self._after_rival_won(evidence.rival, steps), steps)
        elif strategy.is_provisional and (solution.running & evidence.disappointed).any():
            self._adopt(self._safer(), steps)
        elif (solution.running & evidence.is_at_limit).any():
            self._adopt(self._stronger(), steps)
        return self.strategy

    def better_rival(self, progress: Progress) -> Preconditioner | None:
        """The rival that would finish sooner than the present strategy, if there is one."""
        return weighing.better_rival(self.candidates, self.strategy.rivals, progress)

    def use_preconditioner(self, M: Built, steps: int) -> None:
        self._adopt(replace(self.strategy, M=M, follows_pilot=False, note=""), steps)

    def _adopt(self, strategy: Strategy, steps: int) -> None:
        self.strategies.append(strategy)
        self.step_limit = self.maxiter
        if strategy.method.momentum and (strategy.last_resort or strategy.M.is_rounded):
            self.step_limit = min(self.maxiter, steps + self.patience)

    def _after_rival_won(self, rival: Preconditioner, steps: int) -> Strategy:
        loser = self.strategy
        winner = _handed_over(replace(loser, follows_pilot=False), rival, self.candidates)
        if loser.M.source is JACOBI and winner.M.source is not JACOBI:
            return replace(winner, follows_pilot=True, note=f"The first {steps} iterations used jacobi.")
        return winner

    def _safer(self) -> Strategy:
        """Plain CG in full precision. If that was running already, M was at fault."""
        strategy = replace(self.strategy, follows_pilot=False, note="")
        if not strategy.method.trusts_breakdown:
            return replace(strategy, method=ConjugateGradients, is_mixed=False)
        if strategy.is_mixed:
            return replace(strategy, is_mixed=False)
        return self._stronger()

    def _stronger(self) -> Strategy:
        strategy = replace(self.strategy, rivals=(), follows_pilot=False, note="")
        if strategy.M.is_rounded and strategy.M.source:
            M = self.candidates.get(strategy.M.source, may_round=False)
            return replace(strategy, M=M, note="It was built again in double precision.")
        assert strategy.last_resort
        return replace(strategy, M=self.candidates.get(strategy.last_resort), last_resort=None)
