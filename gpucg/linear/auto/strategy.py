"""How a round looks for a correction, and what the round then shows."""

from dataclasses import dataclass

import numpy as np

from gpucg.backends.storage import HostArray
from gpucg.krylov.cg import ConjugateGradients
from gpucg.krylov.recurrence import Recurrence
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners.candidates import Built
from gpucg.status import Status

_BREAKDOWNS = Status.NOT_POSITIVE_DEFINITE, Status.INDEFINITE_PRECONDITIONER, Status.NON_FINITE


@dataclass(frozen=True)
class Strategy:
    M: Built
    method: type[Recurrence] = ConjugateGradients
    deflated_M: ApproximateInverse | None = None  # M with slow modes, which is applied instead.
    is_mixed: bool = False  # The recurrence runs in single precision.
    first_step: int = 0
    follows_jacobi: bool = False  # The steps before it were a trial, so the result omits their M.
    note: str = ""  # It tells the user why this strategy took over.

    @property
    def is_provisional(self) -> bool:
        """Only plain CG in full precision may blame the matrix, or call a tolerance unreachable."""
        is_plain = self.method.trusts_breakdown and not self.is_mixed and self.deflated_M is None
        return not is_plain or self.M.is_doubtful


@dataclass(frozen=True)
class Evidence:
    """What one round achieved. Each array has an entry for each column."""

    ran: HostArray  # Whether the column took part.
    ending: HostArray  # Why its recurrence stopped.
    is_at_limit: HostArray  # It has taken all the steps that it was allowed.
    norm_before: HostArray
    norm_aimed_at: HostArray
    norm_after: HostArray  # That of the candidate's true residual.
    was_cut_short: bool  # The policy has ended it, in favour of another strategy.

    @property
    def broke_down(self) -> HostArray:
        return np.asarray(self.ran & np.isin(self.ending, _BREAKDOWNS))

    @property
    def was_interrupted(self) -> HostArray:
        return np.asarray((self.ending == Status.STOPPED) | self.is_at_limit)

    @property
    def stalled(self) -> HostArray:
        """The recurrence ran its course, and yet the true residual did not halve."""
        return np.asarray(self.ran & ~self.was_interrupted & ~(self.norm_after <= self.norm_before / 2))

    @property
    def disappointed(self) -> HostArray:
        """The round failed, or the true residual gained fewer than half the digits that it should have."""
        halfway = np.sqrt(self.norm_before) * np.sqrt(self.norm_aimed_at)
        fell_short = ~self.was_interrupted & ~(self.norm_after <= halfway)
        return np.asarray(self.broke_down | self.stalled | fell_short | ~np.isfinite(self.norm_after))
