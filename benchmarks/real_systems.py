"""The default solve against the fastest of three rivals, and what multigrid's set-up costs."""

import importlib.util
import tracemalloc
from functools import partial

import numpy as np

import gpucg
from benchmarks import contenders
from benchmarks.chart import draw_race, lead
from benchmarks.harness import geometric_mean, race, report, require, require_solved
from benchmarks.workloads import WORKLOADS, stored
from tests.support.problems import graph_with_hubs, noise, perturbed

CHART = "docs/race.svg"


def _rivals():
    rivals = [contenders.pardiso] if importlib.util.find_spec("pypardiso") else []
    rivals += [contenders.hypre, contenders.petsc] if contenders.PETSC else []
    if len(rivals) < 3:
        print("Some rivals are not installed, which flatters gpucg; see benchmarks/contenders.py.")
    return rivals


def workloads():
    if not (rivals := _rivals()):
        return
    seconds = {1: {}, 16: {}}
    for name in WORKLOADS:
        ours = contenders.run(contenders.gpucg, stem := stored(name))
        require(ours and ours["residual"] <= 1.01e-8, f"{name}: {ours}")
        runs = {"gpucg": ours} | {rival.__name__: contenders.run(rival, stem) for rival in rivals}
        runs = {who: figures for who, figures in runs.items() if figures and figures["residual"] < 1e-7}
        for key, columns in (("one", 1), ("all", 16)):
            seconds[columns][name] = {who: figures[key] for who, figures in runs.items()}
            ratio, rival = lead(seconds[columns][name])
            detail = f"{ours[key]:.2f} s; {ours[f'{key} chose']}"
            report(f"{name}, k = {columns}, against {rival}", ratio, None, detail)
    for columns, worst in ((1, 1), (16, 0.5)):
        ratios = [lead(runs)[0] for runs in seconds[columns].values()]
        report(f"the workloads, k = {columns}: geometric mean", geometric_mean(ratios), 2.5)
        report(f"the workloads, k = {columns}: the worst", min(ratios), worst)
    if len(rivals) == 3:
        draw_race(seconds, CHART)
        print(f"The chart is {CHART}.")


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


SECTIONS = [workloads, setup, hubs]
