"""The default solve against the fastest rival on each system, and what the set-ups cost."""

import importlib.util
import json
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import gpucg
from benchmarks import contenders
from benchmarks.chart import CONTENDERS, draw_race, lead
from benchmarks.hard_workloads import HARD, equilibrated
from benchmarks.harness import geometric_mean, race, report, require, require_solved, shared_matrices
from benchmarks.workloads import FOLDER, WORKLOADS, load, stored
from tests.support.problems import graph_with_hubs, noise, perturbed


def rivals():
    has_pardiso = importlib.util.find_spec("pypardiso")
    if not (has_pardiso and contenders.PETSC):
        print("Some rivals are not installed, which flatters gpucg; see benchmarks/contenders.py.")
    direct = [contenders.pardiso, contenders.pardiso_minimum_degree] if has_pardiso else []
    return direct, [contenders.hypre, contenders.petsc] if contenders.PETSC else []


def race_rivals(title, stems, others, targets, worst, chart=None):
    """Where rounding keeps the direct solvers above the tolerance, gpucg must come within 3× of them."""
    seconds = {1: {}, 16: {}}
    sizes = {}
    for name, stem in stems:
        ours = contenders.run(contenders.gpucg, stem)
        runs = {rival.__name__: contenders.run(rival, stem) for rival in others}
        for key, columns in (("one", 1), ("all", 16)):
            residuals = [figures[f"{key} residual"] for figures in runs.values() if figures]
            reachable = min(residuals, default=0)
            limit = 3 * reachable if reachable > 1e-8 else 1.01e-8
            require(ours and ours[f"{key} residual"] <= limit, f"{name}: {ours}")
            outcomes = {who: _outcome(figures, key, 10 * limit) for who, figures in runs.items()}
            if all(isinstance(outcome, str) for outcome in outcomes.values()):
                print(f"{name}, k = {columns}: no rival finished, so it does not count.")
                continue
            seconds[columns][name] = {"gpucg": ours[key]} | outcomes
            ratio, rival = lead(seconds[columns][name])
            detail = f"{ours[key]:.3g} s; {ours[f'{key} chose']}"
            report(f"{name}, k = {columns}, against {rival}", ratio, None, detail)
        if all(name in systems for systems in seconds.values()):
            sizes[name] = len(load(stem)[1])
    for (columns, systems), target in zip(seconds.items(), targets, strict=True):
        ratios = [lead(runs)[0] for runs in systems.values()]
        if ratios:
            report(f"{title}, k = {columns}: geometric mean", geometric_mean(ratios), target)
            report(f"{title}, k = {columns}: the worst", min(ratios), worst)
    if chart and len(others) == len(CONTENDERS) - 1:
        (FOLDER / f"{Path(chart).stem}.json").write_text(json.dumps([seconds, sizes]))
        draw_race(seconds, sizes, chart)
        print(f"The chart is {chart}.")


def _outcome(figures, key, largest_residual):
    """A rival's seconds, or why they do not count."""
    if figures is None:
        return f"stopped after {contenders.SECONDS} s"
    if not figures:
        return "takes no such matrix"
    return figures[key] if figures[f"{key} residual"] < largest_residual else "did not converge"


def workloads():
    direct, iterative = rivals()
    stems = ((name, stored(name)) for name in WORKLOADS)
    race_rivals("the workloads", stems, direct + iterative, (2, 2.5), 0.9, "docs/race.svg")


def hard():
    direct, iterative = rivals()
    stems = ((name, stored(name, make)) for name, make in HARD.items())
    race_rivals("the hard systems", stems, direct + iterative, (1.5, 1.5), 0.7, "docs/hard.svg")


def public():
    """The public matrices of 900 rows or more that are not diagonal, under random loads."""
    chosen = {name: A for name, A in shared_matrices().items() if 900 <= A.shape[0] < A.nnz}
    stems = (
        (name, stored(name, lambda A=A: (A, noise((A.shape[0], 16), A.dtype)))) for name, A in chosen.items()
    )
    others = [*rivals()[0], contenders.splu, contenders.splu_symmetric]
    race_rivals("the public matrices", stems, others, (1.3, 1.3), 0.5)


def choosing():
    A = gpucg.gallery.diffusion((100, 100, 100))
    for columns in (1, 16):
        B = noise((A.shape[0], columns))
        (seconds, result), (chosen, _) = race(*(partial(gpucg.solve, A, B, M=M) for M in ("auto", "amg")))
        require_solved(A, B, result.x)
        report(f"100³ diffusion, k = {columns}: time against M='amg'", seconds / chosen, 1.05, at_most=True)
    for name in ("pores", "layers", "segmentation", "fixed_effects"):
        A, B = load(stored(name))
        unit, b = equilibrated(lambda A=A, B=B: (A, B[:, 1]))
        plain, scaled = (gpucg.solve(*system, M="amg").iterations for system in ((A, B[:, 1]), (unit, b)))
        report(f"{name} with a unit diagonal: multigrid's iterations", scaled / plain, 1.3, at_most=True)
    sizes = []
    for side in (316, 1000):
        A = gpucg.gallery.poisson((side, side))
        tracemalloc.start()
        gpucg.Solver(A, M="cholesky")
        sizes.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    detail = f"{sizes[1] / 2**20:,.0f} MiB at 1000²"
    report(
        "a 2-D factor's peak memory at ten times the unknowns", sizes[1] / sizes[0], 14, detail, at_most=True
    )


def setup():
    A = gpucg.gallery.diffusion((100, 100, 100))
    b = noise(A.shape[0])
    # One step also packs the levels, which the rival's set-up includes.
    first_step = partial(gpucg.solve, A, b, M="amg", maxiter=1, on_failure="ignore")
    [(seconds, _)] = race(first_step)
    if contenders.PETSC:
        peer = contenders.run(contenders.hypre, stored("cube", lambda: (A, b)))["setup"]
        report("100³ diffusion, set-up and one step, against hypre", peer / seconds, 2, f"{seconds:.2f} s")
    tracemalloc.start()
    solver = gpucg.Solver(A, M="amg")
    peak = tracemalloc.get_traced_memory()[1] / (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)
    tracemalloc.stop()
    report("100³ diffusion, a Solver's peak memory against A's", peak, 5, at_most=True)
    new = perturbed(A, 0.02)
    solver.solve(b)
    (update, _), (anew, fresh) = race(partial(solver.update, new), partial(gpucg.Solver, new, M="amg"))
    report("100³ diffusion, update by 2%, against a new Solver", anew / update, 3, f"{update:.2f} s")
    results = solver.solve(b), fresh.solve(b)
    require_solved(new, b[:, None], results[0].x[:, None])
    report("  its iterations", results[0].iterations / results[1].iterations, 1.3, at_most=True)


def hubs():
    slowdowns = []
    for n, links, shift in ((50_000, 5, 1e-3), (200_000, 2, 1e-6), (1_000_000, 3, 1e-2)):
        A = graph_with_hubs(n, links, shift)
        for columns in (1, 8):
            B = noise((n, columns))
            runs = (partial(gpucg.solve, A, B, M=M, rtol=1e-7) for M in ("auto", "jacobi"))
            (seconds, result), (jacobi, _) = race(*runs)
            require_solved(A, B, result.x, 1e-7)
            slowdowns.append(seconds / jacobi)
    detail = " ".join(np.char.mod("%.2f", slowdowns))
    report("graphs with hubs, defaults: worst time against Jacobi", max(slowdowns), 1.3, detail, at_most=True)


SECTIONS = [workloads, hard, public, choosing, setup, hubs]
