"""Showing a running minimisation to its user: the callback, the progress bar and the history."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucg.backends import columns
from gpucg.backends.storage import Array, HostArray
from gpucg.display import progress_bar
from gpucg.nonlinear.driver import Driver


@dataclass(frozen=True)
class MinimizeState:
    """What a callback of `minimize` receives. It may keep `x` and `grad`, which are copies."""

    iteration: int  # In a batch, the most that any problem has taken.
    x: Array
    fun: Any
    grad: Array
    gradient_norm: Any
    step: Any  # The α that led here.


def user_figures(driver: Driver) -> HostArray:
    """‖g‖∞ and f, in the user's scale."""
    return np.ldexp([driver.gradient_norm, driver.value], driver.objective.exponent)


def snapshot(driver: Driver) -> MinimizeState:
    space = driver.space
    gradient = space.kernels.load(driver.g.array, space.dtype)
    columns.shift(space.kernels, gradient, driver.objective.exponent)
    norm, value = (space.per_problem(row)[()] for row in user_figures(driver))
    x = space.export(driver.x)
    grad = space.export(gradient, copy=False)
    step = space.per_problem(driver.last_step)
    return MinimizeState(
        int(driver.iterations.max(initial=0)), x, value.astype(space.dtype), grad, norm, step[()]
    )


class Watcher:
    def __init__(
        self, driver: Driver, callback: Callable[[Any], Any] | None, history: bool, progress: bool
    ) -> None:
        self.driver, self.callback = driver, callback
        self.bar = progress_bar("minimize") if progress else None
        self.log = [(driver.iterations.copy(), user_figures(driver))] if history else None

    def __call__(self, moved: HostArray) -> bool:
        driver, stop = self.driver, False
        if self.log is not None:
            self.log.append((driver.iterations.copy(), user_figures(driver)))
        if self.bar is not None:
            running, norm = driver.running.sum(), np.fmax.reduce(user_figures(driver)[0])
            self.bar.set_postfix_str(f"{running} running, gradient {norm:.1e}", refresh=False)
            self.bar.update(int(driver.iterations.max()) - self.bar.n)
        with driver.space.team.together():
            try:
                if self.callback:
                    self.callback(snapshot(driver))
            except StopIteration:
                stop = True
        return driver.space.team.any(stop)

    def histories(self) -> list[HostArray]:
        """‖g‖∞ and f by iteration. After its last iteration, a problem repeats its final figures."""
        if self.log is None:
            return []
        driver = self.driver
        table = np.tile(user_figures(driver)[:, None, :], (1, driver.iterations.max(initial=0) + 1, 1))
        for iterations, figures in self.log:
            table[:, iterations, np.arange(driver.space.count)] = figures
        return [driver.space.per_problem(part) for part in table]

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
