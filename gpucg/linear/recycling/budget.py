"""Recycling is a purchase too. It may spend what it has saved, and a small share of what the solves cost."""

from dataclasses import replace

from gpucg.backends.storage import DType
from gpucg.linear.auto import constants
from gpucg.linear.system.setup import Setup
from gpucg.operators.inverse import ApproximateInverse
from gpucg.preconditioners import costs

_PASSES_TO_REMEMBER = 12  # Over a vector, to sketch a load and to store what was new in its answer.


class Prices:
    """In modelled seconds, for one column. All ranks get the same."""

    def __init__(self, setup: Setup, M: ApproximateInverse | None, dtype: DType) -> None:
        A = setup.A
        context = replace(setup.candidates.context, columns=1, solves=1)
        self.call = costs.costs_for(A, context).call
        self.vector = costs.vector_seconds(A, context, dtype.itemsize)
        self.product = costs.step_seconds(A, context, 1)
        self.step = max(A.comm.max(costs.step_seconds(A, context, 1, M)), 1e-9)
        is_free = setup.size < constants.RECYCLING_IS_FREE_BELOW
        self.replay = 0.0 if is_free else costs.saving_by_replay(A, context, M)

    def of_remembering(self) -> float:
        return constants.RECYCLING_CALLS * self.call + _PASSES_TO_REMEMBER * self.vector

    def of_starting(self, answers: int) -> float:
        """The answers are read for their Gram matrix, for the load, for the guess, and to make room."""
        calls = constants.RECYCLING_CALLS + answers * constants.RECYCLING_CALLS / 2
        return calls * self.call + 6 * answers * self.vector + 2 * self.product

    def of_searching(self, modes: int) -> float:
        """Each vector takes two products and M, and meets all the others twice."""
        return modes * (
            constants.RECYCLING_CALLS * self.call + self.step + self.product + 2 * modes * self.vector
        )


class Budget:
    """Threads share it without a lock, since a lost update only shifts a later purchase."""

    def __init__(self) -> None:
        self.credit = 0.0
        self.plain_rate: float | None = None  # The steps for each digit in the last solve without slow modes.

    def allows(self, setup: Setup, price: float = 0.0) -> bool:
        return setup.size < constants.RECYCLING_IS_FREE_BELOW or self.credit >= price

    def settle(self, plain_cost: float, cost: float) -> None:
        """These are what a plain Solver would have spent on a solve, and what was spent."""
        self.credit += (1 + constants.RECYCLING_SHARE) * plain_cost - cost
