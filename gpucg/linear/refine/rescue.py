"""After a failure: keep no x that is worse than the first guess, and let no convenience be the cause.

Recycling, or an M that "auto" chose, may have led x astray. So the columns that they have failed are solved
again from the first guess without them, and the better of the two answers is kept.
"""

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.kernels import columns
from gpucg.linear.auto.policy import Policy
from gpucg.linear.refine.loop import has_diverged, refine
from gpucg.linear.refine.rounds import Rounds
from gpucg.linear.refine.small_rows import TestedFigures, refine_small_rows
from gpucg.linear.refine.solution import Solution
from gpucg.status import Status

_FAR = 10  # A residual that gathers in one row grows by the root of n. This is a margin beyond that.


class Rescue:
    def __init__(
        self, solution: Solution, policy: Policy, rounds: Rounds, first: Solution, tested: TestedFigures
    ) -> None:
        """`first` holds the first guess."""
        self.solution = solution
        self.policy = policy
        self.rounds = rounds
        self.first = first
        self.tested = tested
        self._undo_divergence()

    def try_without_recycling(self) -> bool:
        """Whether there was anything to try."""
        failed = self._failed()
        if failed.any():
            self.policy.start_again(int(self.solution.iterations.max()))
            self._try_again(failed)
        return bool(failed.any())

    def try_with_jacobi(self) -> None:
        if self.policy.can_hand_back and (failed := self._failed() & ~self._is_limited_by_rounding()).any():
            self.policy.hand_back(int(self.solution.iterations.max()))
            self._try_again(failed)

    def _failed(self) -> HostArray:
        """The columns that another try could help."""
        solution = self.solution
        may_go_on = self.first.running & (solution.iterations < self.policy.maxiter)
        return np.asarray(may_go_on & (solution.status != Status.CONVERGED) & (not self.rounds.were_stopped))

    def _is_limited_by_rounding(self) -> HostArray:
        """No M would do better where x has settled, or must be so large that its residual stays far off.

        A singular A may instead have let x drift along a null vector, of which b has next to nothing. Or it
        may have left the whole residual in one row, not far above the tolerance.
        """
        solution = self.solution
        equations = solution.equations
        kernels = equations.kernels
        comm = equations.A.comm
        has_stagnated = solution.status == Status.STAGNATED
        is_far = solution.norm > _FAR * self.rounds.problem.setup.size**0.5 * equations.tolerance
        is_needed = has_stagnated & is_far & ~self.rounds.is_settled & (solution.norm != self.first.norm)
        if is_needed.any():
            b_along_x = columns.read(kernels, comm.allreduce(kernels.dots(solution.x, equations.b)))
            is_needed &= b_along_x > _FAR * equations.tolerance * columns.norms(kernels, comm, solution.x)
        return np.asarray(is_needed | (has_stagnated & self.rounds.is_settled))

    def _undo_divergence(self) -> None:
        is_lost = has_diverged(self.solution, self.first.x, self.first.norm, self.rounds.problem.setup.size)
        if is_lost.any():
            self.solution.take_columns(is_lost, self.first.x, self.first.norm)
            self.tested = self.tested._replace(norm=np.where(is_lost, self.first.norm, self.tested.norm))
            self.rounds.is_settled &= ~is_lost

    def _try_again(self, which: HostArray) -> None:
        solution = self.solution
        earlier_x = solution.equations.kernels.load(solution.x.array, solution.x.dtype)
        earlier_norm = solution.norm
        earlier_status = solution.status.copy()
        earlier_tested = self.tested

        solution.restart(which, self.first.x)
        refine(solution, self.policy, self.rounds)
        self.tested = refine_small_rows(solution, self.policy, self.rounds)
        self._undo_divergence()

        has_failed_again = which & (solution.status != Status.CONVERGED)
        goes_back = ~which | (has_failed_again & (earlier_norm < solution.norm))
        solution.take_columns(goes_back, earlier_x, earlier_norm)
        self.tested = earlier_tested.where(goes_back, self.tested)
        # Running out of steps says less about the system than the other failure does.
        says_less = ~which | (has_failed_again & (solution.status == Status.MAX_ITERATIONS))
        says_less |= (
            goes_back & (earlier_status != Status.MAX_ITERATIONS) & (solution.status != Status.STOPPED)
        )
        solution.status[says_less] = earlier_status[says_less]
