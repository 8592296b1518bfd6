"""What choosing and the set-ups cost."""

import tracemalloc
from functools import partial

import numpy as np

import gpucg
from benchmarks import contenders
from benchmarks.hard_workloads import equilibrated
from benchmarks.harness import race, report, require_solved
from benchmarks.workloads import load, stored
from tests.support.problems import graph_with_hubs, noise, perturbed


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


SECTIONS = [choosing, setup, hubs]
