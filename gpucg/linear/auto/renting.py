"""Iterating on uncompiled kernels, until their rent has bought the tuned ones."""

from collections.abc import Callable

from gpucg.kernels.select import Compiling
from gpucg.krylov.iteration import Iteration
from gpucg.krylov.recurrence import System
from gpucg.preconditioners.costs import rent_of_step

_STEPS_PER_CHARGE = 64  # The rent of a step falls as columns finish.


def advance(
    iteration: Iteration, budget: float, compiling: Compiling, system_anew: Callable[[], System]
) -> bool:
    """As `Iteration.advance`. After a purchase it goes on undisturbed, with a system on the new kernels."""
    while compiling.is_open:
        system = iteration.system
        rent = rent_of_step(system.A, iteration.width, system.M)
        before = iteration.steps
        affordable = (
            _STEPS_PER_CHARGE if rent * _STEPS_PER_CHARGE < compiling.price else compiling.price / rent
        )
        has_paused = iteration.advance(min(budget, before + affordable))
        compiling.charge(rent * (iteration.steps - before))
        if not has_paused or iteration.steps >= budget:
            return has_paused
    if iteration.system.kernels.may_compile:
        iteration.move_to(system_anew())
    return iteration.advance(budget)
