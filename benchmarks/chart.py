"""The pictures of the races."""

import matplotlib
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from benchmarks.harness import geometric_mean, processor

CONTENDERS = {
    "gpucg": ("gpucg's default", "#0b62d6"),
    "hypre": ("hypre BoomerAMG", "#e69f00"),
    "pardiso": ("MKL Pardiso", "#2e8b57"),
    "pardiso_minimum_degree": ("Pardiso, minimum degree", "#9fd3b4"),
    "petsc": ("PETSc CG with Jacobi", "#999999"),
}
KINDS = {
    "heat": "heat on tetrahedra",
    "beam": "3-D elasticity",
    "quadratic": "quadratic triangles",
    "layers": "layered reservoir",
    "pores": "diffusion in 3-D pores",
    "segmentation": "image segmentation",
    "matting": "alpha matting",
    "neighbours": "nearest-neighbour graph",
    "fixed_effects": "panel regression",
    "time_step": "implicit heat step",
    "plate": "bending plate",
    "rubber": "2-D rubber",
    "rollers": "3-D elasticity, by component",
    "eddy_currents": "edge elements",
    "equilibrated": "diffusion, unit diagonal",
    "slam": "pose graph",
    "interior_point": "interior-point step",
    "smoothing": "Whittaker smoother",
    "bundle": "bundle adjustment",
    "pedigree": "animal breeding",
    "spacetime": "space-time field",
    "chip": "a chip's power grid",
    "optical_flow": "optical flow",
    "trend": "trend filter",
}
SETS = {
    "workloads": "large, mostly\nlike diffusion",
    "hard": "large and hard",
    "varied": "large and varied",
    "public": "small public\nmatrices",
}
MARKS = {"1": ("one right-hand side", "o", "#0b62d6", -0.17), "16": ("16 of them", "D", "#e69f00", 0.17)}
LANE = 0.16  # Of a system's row. Each contender has its own, so that no bar hides another.
LONGEST = 4  # The axis ends at so many times gpucg's time.


def draw_race(seconds, sizes, path):
    """`seconds[columns][system][contender]` is a number, or the reason why there is none."""
    figure = Figure(figsize=(10, 1.3 + 0.72 * len(sizes)), layout="constrained")
    panels = figure.subplots(1, len(seconds), sharey=True)
    for panel, (columns, systems) in zip(panels, seconds.items(), strict=True):
        _draw_panel(panel, int(columns), [systems[name] for name in sizes])
    names = [f"{name}\n{KINDS[name]}\n{size:,} unknowns" for name, size in sizes.items()]
    panels[0].set_yticks(range(len(sizes)), names, fontsize=8.5)
    panels[0].set_ylim(len(sizes) - 0.5, -0.5)
    figure.legend(
        handles=[Patch(label=label, color=colour) for label, colour in CONTENDERS.values()],
        loc="outside lower center",
        ncols=len(CONTENDERS),
        frameon=False,
        title=f"Seconds to a relative residual of 1e-8, set-up included. {processor()}.",
    )
    _save(figure, path)


def draw_summary(seconds_by_set, path):
    """A mark for each system, at gpucg's speed over the best rival's."""
    figure = Figure(figsize=(7.2, 3.3), layout="constrained", facecolor="white")
    panel = figure.subplots()
    for columns, (label, marker, colour, offset) in MARKS.items():
        places = [
            (lead(runs)[0], row + offset)
            for row, name in enumerate(SETS)
            for runs in seconds_by_set[name][columns].values()
        ]
        panel.scatter(*zip(*places, strict=True), 30, colour, marker, label=label, alpha=0.75, linewidths=0)
    panel.axvline(1, color="black", linewidth=0.8)
    panel.set_xscale("log")
    ticks = [0.1, 0.2, 0.5, 1, 2, 5, 10, 20]
    panel.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    panel.minorticks_off()
    panel.set_yticks(range(len(SETS)), SETS.values())
    panel.set(ylim=(len(SETS) - 0.5, -0.5), xlabel="← the best rival is faster    |    gpucg is faster →")
    panel.xaxis.set_label_coords(1, -0.13, transform=panel.get_xaxis_transform())
    panel.grid(axis="x", linewidth=0.4, alpha=0.5)
    panel.set_axisbelow(True)
    figure.legend(loc="outside upper right", ncols=len(MARKS), frameon=False)
    _save(figure, path)


def _save(figure, path):
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "gpucg"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None} if path.endswith(".svg") else None)


def _draw_panel(panel, columns, systems):
    for row, runs in enumerate(systems):
        for lane, (contender, (_, colour)) in enumerate(CONTENDERS.items()):
            height = row + LANE * (lane - len(CONTENDERS) // 2)
            _draw_bar(panel, height, runs[contender], runs["gpucg"], colour)
    ratios = [lead(runs)[0] for runs in systems]
    verdicts = panel.secondary_yaxis("right")
    verdicts.set_ticks(range(len(ratios)), [f"gpucg is\n{_verdict(ratio)}" for ratio in ratios], fontsize=8.5)
    work = f"{columns} right-hand side{'s' * (columns > 1)}"
    mean = _verdict(geometric_mean(ratios))
    panel.set_title(f"{work}: against the best rival,\ngpucg is on average {mean}")
    panel.set(xlim=(0, 1.25 * LONGEST), xlabel="time, as a multiple of gpucg's: shorter is faster")
    panel.set_xticks(range(LONGEST + 1))
    panel.axvline(1, color="black", linewidth=0.5, alpha=0.4, zorder=0)


def _draw_bar(panel, height, seconds, ours, colour):
    if isinstance(seconds, str):
        panel.barh(height, 0.04, LANE, color=colour)
        panel.text(0.08, height, seconds, fontsize=7, va="center", style="italic")
        return
    length = min(seconds / ours, LONGEST)
    panel.barh(height, length, LANE, color=colour)
    is_cut = seconds / ours > LONGEST
    panel.text(length + 0.04, height, f"{'→ ' * is_cut}{seconds:.3g} s", fontsize=7, va="center")


def _verdict(ratio):
    if round(ratio, 1) == 1 and round(1 / ratio, 1) == 1:
        return "as fast"
    return f"{ratio:.1f}× faster" if ratio >= 1 else f"{1 / ratio:.1f}× slower"


def lead(runs):
    """How many times as fast as the fastest rival gpucg is, and that rival."""
    rivals = [(seconds, name) for name, seconds in runs.items() if not isinstance(seconds, str)]
    seconds, rival = min(each for each in rivals if each[1] != "gpucg")
    return seconds / runs["gpucg"], rival
