"""The README's picture of the race."""

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import geometric_mean, processor

STYLES = {
    "gpucg": {"label": "gpucg's default", "marker": "o", "color": "#0b62d6", "s": 64, "zorder": 3},
    "hypre": {"label": "hypre BoomerAMG", "marker": "^", "color": "#d98200"},
    "pardiso": {"label": "MKL Pardiso", "marker": "s", "color": "#2e8b57", "s": 26},
    "pardiso_minimum_degree": {
        "label": "Pardiso, minimum degree",
        "marker": "D",
        "color": "#8a4fbf",
        "s": 22,
    },
    "petsc": {"label": "PETSc CG with Jacobi", "marker": "x", "color": "#666666", "zorder": 4},
}


def draw_race(seconds, path):
    """`seconds[columns][system][contender]`, without the contenders that failed or ran out of time."""
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    panels = figure.subplots(1, len(seconds), sharey=True)
    for panel, (columns, systems) in zip(panels, seconds.items(), strict=True):
        for contender, style in STYLES.items():
            times = [runs.get(contender, np.nan) for runs in systems.values()]
            panel.scatter(times, list(systems), **style)
        ratios = [lead(runs)[0] for runs in systems.values()]
        labels = [f"{ratio:.{(ratio < 1) + (ratio < 10)}f}×" for ratio in ratios]
        panel.secondary_yaxis("right").set_ticks(range(len(ratios)), labels)
        title = (
            f"{columns} right-hand side{'s' * (columns > 1)}: {geometric_mean(ratios):.1f}× the best rival"
        )
        panel.set(title=title, xscale="log", xlabel="seconds to a residual of 1e-8, set-up included")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.grid(alpha=0.25)
    panels[0].invert_yaxis()
    caption = f"{processor()}. Left is faster; × is against each system's fastest rival."
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=5,
        frameon=False,
        title=caption,
    )
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "gpucg"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def lead(runs):
    """How many times as fast as the fastest rival gpucg is, and that rival."""
    seconds, rival = min((seconds, name) for name, seconds in runs.items() if name != "gpucg")
    return seconds / runs["gpucg"], rival
