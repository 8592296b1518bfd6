"""Showing a fit to its user: the callback, the progress bar, the history and the result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucg.backends.storage import Array, Block, HostArray
from gpucg.fitting.marquardt import Marquardt
from gpucg.fitting.result import Information, LeastSquaresResult, describe
from gpucg.fitting.state import FitFigures
from gpucg.nonlinear.monitor import MinimizeState
from gpucg.status import RUNNING


class FitMonitor:
    def __init__(
        self, search: Marquardt, callback: Callable[[Any], Any] | None, history: bool, bar: Any
    ) -> None:
        self.search = search
        self.space = search.residuals.space
        self.callback = callback
        self.bar = bar
        self.log: list[HostArray] | None = [] if history else None
        self._steps_shown = 0

    def __call__(self) -> bool:
        """Whether the user wants to stop."""
        figures = self.search.figures
        if self.log is not None:
            self.log.append(self.search.table.copy())
        if self.bar is not None:
            running = np.count_nonzero(figures.status == RUNNING)
            self.bar.set_postfix_str(
                f"{running} running, cost {np.fmax.reduce(figures.cost):.3g}", refresh=False
            )
            self.bar.update(int(figures.iterations.max()) - self.bar.n)
        if self.callback and figures.iterations.sum() > self._steps_shown:
            self._steps_shown = figures.iterations.sum()
            try:
                with np.errstate(**self.search.residuals.user_errors):
                    self.callback(self._snapshot())
            except StopIteration:
                return True
        return False

    def result(self) -> LeastSquaresResult:
        search = self.search
        space = self.space
        backend = space.backend
        figures = FitFigures(*(np.asarray(space.per_problem(row)) for row in search.table))
        last = self._snapshot()
        r = search.whole("r")
        assert search.residuals.shape is not None
        shape = *space.shape[: space.batched], *search.residuals.shape
        freedom = r.shape[1] - space.rows
        cost = search.whole("cost")
        variances = 2 * cost / freedom if freedom > 0 else backend.xp.full_like(cost, np.inf)
        matrix = search.whole("information") if space.batched else search.information
        history, fun_history = self._histories() or (None, None)
        return LeastSquaresResult(
            x=last.x,
            fun=last.fun,
            grad=last.grad,
            converged=not np.count_nonzero(figures.status),
            status=figures.status.astype(np.int64),
            iterations=figures.iterations.astype(np.int64),
            evaluations=np.asarray(space.per_problem(search.evaluations)),
            message=describe(figures, search.limits.gtol),
            history=history,
            fun_history=fun_history,
            backend=f"{backend.name}/portable",
            residuals=space.library.asarray(backend.xp.reshape(backend.cast(r, space.dtype), shape)),
            _information=Information(matrix, variances, search.residuals.accuracy),
        )

    def _snapshot(self) -> MinimizeState:
        space = self.space
        figures = FitFigures(*(space.per_problem(row.copy())[()] for row in self.search.table))
        return MinimizeState(
            iteration=int(np.max(figures.iterations)),
            x=self._like_x0("x"),
            fun=figures.cost.astype(space.dtype),
            grad=self._like_x0("gradient"),
            gradient_norm=figures.gradient_norm,
            step=figures.last_step,
        )

    def _like_x0(self, name: str) -> Array:
        return self.space.export(Block(self.search.whole(name), self.space.backend.sum_dtype))

    def _histories(self) -> list[HostArray]:
        """‖g‖∞ and the cost by iteration. After its last iteration, a problem repeats its final figures."""
        if self.log is None:
            return []
        last = self.search.figures
        length = int(last.iterations.max()) + 1
        table = np.tile(np.array([last.gradient_norm, last.cost])[:, None, :], (1, length, 1))
        for figures in map(FitFigures._make, self.log):
            table[:, figures.iterations.astype(int), np.arange(self.space.count)] = (
                figures.gradient_norm,
                figures.cost,
            )
        return [self.space.per_problem(part) for part in table]
