"""How results show themselves: text, HTML, plots and progress bars."""

import contextlib
import contextvars
import html
import importlib.util
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucg.status import Status

_MOST_CURVES = 8  # Beyond this, a plot shows the median and the range.
_COMPILING = "gpucg is compiling kernels. They are kept on disk, so later runs only load them."
_pending_notices: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("notices", default=None)


def announcing(is_wanted: bool) -> contextlib.AbstractContextManager[None]:
    """Within it, the first wait for a compiler is explained."""
    return _with_notice() if is_wanted else contextlib.nullcontext()


@contextlib.contextmanager
def _with_notice() -> Iterator[None]:
    token = _pending_notices.set([_COMPILING])
    try:
        yield
    finally:
        _pending_notices.reset(token)


def announce_compiling() -> None:
    pending = _pending_notices.get()
    if pending:
        print(pending.pop(), file=sys.stderr, flush=True)


def counted(count: Any, noun: str) -> str:
    plural = "" if int(count) == 1 else "s"
    return f"{int(count)} {noun}{plural}"


def span(values: Any, spec: str) -> str:
    values = np.asarray(values)
    if not values.size:
        return "none"
    low = format(values.min(), spec)
    high = format(values.max(), spec)
    return low if low == high else f"{low} to {high}"


def describe_failures(status: NDArray[Any], noun: str, explain: Callable[[tuple[int, ...]], str]) -> str:
    """One sentence for each kind of failure, about its first instance."""
    if status.ndim == 0:
        return f"{Status(int(status)).name}: {explain(())}"
    parts = [f"{np.count_nonzero(status)} of {counted(status.size, noun)} did not converge."]
    for code in np.unique(status[status != Status.CONVERGED]):
        where = np.argwhere(status == code)
        index = tuple(where[0].tolist())
        others = f" and {len(where) - 1} more" if len(where) > 1 else ""
        first = index[0] if len(index) == 1 else index
        parts.append(f"{Status(code).name} in {noun} {first}{others}: {explain(index)}")
    return " ".join(parts)


def progress_bar(title: str, wanted: bool) -> Any:
    """A context that gives the bar, or None."""
    if not wanted:
        return contextlib.nullcontext()
    if "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets") is None:
        from tqdm.std import tqdm  # The automatic choice would warn that there are no widgets.
    else:
        from tqdm.auto import tqdm  # type: ignore[assignment, unused-ignore]

    return tqdm(desc=title, unit=" iterations")


def _outline(x: Any) -> str:
    if isinstance(x, dict):
        return f"dict of {len(x)}"
    return f"{tuple(x.shape)} {str(x.dtype).rpartition('.')[2]}"


class Marks(NamedTuple):
    """What a plot shows beside its curves."""

    least_tolerance: float
    largest_tolerance: float
    changes: dict[int, str]  # The preconditioner that took over, by iteration.

    def draw(self, ax: Any) -> None:
        if 0 < self.least_tolerance <= self.largest_tolerance < np.inf:
            ax.axhline(self.least_tolerance, color="gray", linestyle="--", linewidth=1, label="tolerance")
            ax.axhspan(self.least_tolerance, self.largest_tolerance, color="gray", alpha=0.15, linewidth=0)
        for iteration, name in self.changes.items():
            ax.axvline(iteration, color="gray", linestyle=":", linewidth=1)
            ax.annotate(
                f" {name}", (iteration, 0.98), xycoords=("data", "axes fraction"), va="top", color="gray"
            )


class Presentable:
    """The summaries of a result, whose length does not grow with the number of systems."""

    x: Any
    status: Any
    iterations: Any
    message: str

    def _facts(self) -> dict[str, Any]:
        raise NotImplementedError

    def _curves(self) -> tuple[NDArray[Any] | None, str]:
        """The history, and what it measures."""
        raise NotImplementedError

    def _plot_marks(self) -> Marks | None:
        return None

    def _details(self) -> dict[str, str]:
        """Longer texts, which a notebook shows folded."""
        return {}

    def _summary(self) -> dict[str, Any]:
        if not isinstance(self.status, np.ndarray | np.generic):  # It is JAX's, and may have no value yet.
            return {"status": "traced", "x": _outline(self.x)}
        codes, counts = np.unique(self.status, return_counts=True)
        names = [
            Status(code).name if np.size(self.status) == 1 else f"{count} {Status(code).name}"
            for code, count in zip(codes, counts, strict=True)
        ]
        return {"status": " + ".join(names) or "none", "x": _outline(self.x), **self._facts()}

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({', '.join(f'{key}={value}' for key, value in self._summary().items())})"
        )

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {left}>{key}</th><td {left}>{html.escape(str(value))}</td></tr>"
            for key, value in {**self._summary(), "message": self.message}.items()
        )
        details = "".join(
            f"<details><summary>{title}</summary><pre>{html.escape(text)}</pre></details>"
            for title, text in self._details().items()
        )
        return f"<table><caption {left}>{type(self).__name__}</caption>{rows}</table>{details}"

    def plot(self, ax: Any = None, label: str | None = None) -> Any:
        """Plot convergence on a logarithmic axis. The run must have had ``history=True``.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        label : str, optional
            A name for the legend. All systems then share one colour, for comparing results on one `ax`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        history, quantity = self._curves()
        if history is None:
            raise ValueError("This result has no history to plot; run again with history=True.")
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("Plotting needs Matplotlib: pip install 'gpucg[plot]'.") from error
            ax = pyplot.subplots(layout="constrained")[1]
        curves = history.reshape(len(history), np.size(self.status))
        steps = np.arange(len(curves))
        drawable = np.isfinite(curves) & (curves > 0)
        if curves.shape[1] > _MOST_CURVES or (label and curves.shape[1] > 1):
            shown = np.ma.masked_array(curves, ~drawable)
            median = np.ma.median(shown, axis=1)  # type: ignore[no-untyped-call, unused-ignore]
            (line,) = ax.plot(steps, median, label=label or f"median and range of {curves.shape[1]}")
            ax.fill_between(
                steps, shown.min(axis=1), shown.max(axis=1), color=line.get_color(), alpha=0.2, lw=0
            )
        else:
            running = steps[:, None] <= np.ravel(self.iterations)
            names = [label] if curves.shape[1] == 1 else [f"#{index}" for index in range(curves.shape[1])]
            for curve, name in zip(np.where(drawable & running, curves, np.nan).T, names, strict=True):
                ax.plot(steps, curve, label=name, marker="." if len(steps) < 30 else None)
        marks = self._plot_marks()
        if marks and not label:  # Several results on one axes would repeat them.
            marks.draw(ax)
        ax.set(xlabel="iteration", ylabel=quantity, yscale="log" if drawable.any() else "linear")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.grid(visible=True, alpha=0.3)
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
        return ax
