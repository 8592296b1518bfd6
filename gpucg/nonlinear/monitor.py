"""Showing a running minimisation to its user: the callback, the progress bar and the history."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, HostArray
from gpucg.kernels import columns
from gpucg.nonlinear.driver import Driver
from gpucg.status import RUNNING


@dataclass(frozen=True)
class MinimizeState:
    """What a callback of `minimize` receives. In a batch, the numbers have an entry for each problem.

    Attributes
    ----------
    iteration : int
        The iterations so far. In a batch, it is the most that any problem has taken.
    x, grad : array
        The present point and its gradient. They are copies, which the callback may keep.
    fun : float or ndarray
        f at `x`.
    gradient_norm : float or ndarray
        ‖g‖∞, which is projected if there are bounds.
    step : float or ndarray
        The step length α that led here.
    """

    iteration: int
    x: Array
    fun: Any
    grad: Array
    gradient_norm: Any
    step: Any


def user_figures(driver: Driver) -> HostArray:
    """‖g‖∞ and f, in the user's scale."""
    iterate = driver.problems.each.iterate
    return np.ldexp([iterate.gradient_norm, iterate.value], driver.objective.exponent)


def snapshot(driver: Driver) -> MinimizeState:
    space = driver.space
    gradient = space.copy(driver.gradient)
    columns.ldexp(space.kernels, gradient, driver.objective.exponent)
    each = driver.problems.each
    gradient_norm, value = user_figures(driver)
    return MinimizeState(
        iteration=int(each.progress.iterations.max()),
        x=space.export(driver.x),
        fun=space.per_problem(value)[()].astype(space.dtype),
        grad=space.export(gradient, copy=False),
        gradient_norm=space.per_problem(gradient_norm)[()],
        step=space.per_problem(each.iterate.step)[()],
    )


class Monitor:
    def __init__(
        self, driver: Driver, callback: Callable[[Any], Any] | None, history: bool, bar: Any
    ) -> None:
        self.driver = driver
        self.callback = callback
        self.bar = bar
        self.log: list[tuple[HostArray, HostArray]] | None = [] if history else None

    def __call__(self) -> bool:
        driver = self.driver
        iterations = self.driver.problems.each.progress.iterations
        stop = False
        if self.log is not None:
            self.log.append((iterations, user_figures(driver)))
        if self.bar is not None:
            running = (driver.problems.each.progress.status == RUNNING).sum()
            norm = np.fmax.reduce(user_figures(driver)[0])
            self.bar.set_postfix_str(f"{running} running, gradient {norm:.1e}", refresh=False)
            self.bar.update(int(iterations.max()) - self.bar.n)
        with driver.space.comm.collective_errors():
            try:
                if self.callback and iterations.any():
                    self.callback(snapshot(driver))
            except StopIteration:
                stop = True
        return driver.space.comm.any(stop)

    def histories(self) -> list[HostArray]:
        """‖g‖∞ and f by iteration. After its last iteration, a problem repeats its final figures."""
        if self.log is None:
            return []
        space = self.driver.space
        length = self.driver.problems.each.progress.iterations.max() + 1
        table = np.tile(user_figures(self.driver)[:, None, :], (1, length, 1))
        for iterations, figures in self.log:
            table[:, iterations, np.arange(space.count)] = figures
        return [space.per_problem(part) for part in table]
