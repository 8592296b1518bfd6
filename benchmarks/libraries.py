"""The libraries that a Python user might take instead, each on a few kinds of system."""

import importlib.util

from benchmarks import contenders
from benchmarks.hard_workloads import HARD
from benchmarks.harness import require
from benchmarks.workloads import WORKLOADS, load, stored

SYSTEMS = "time_step", "heat", "quadratic", "plate"
SECONDS = 20


def _cell(figures):
    if "failure" in figures:
        return figures["failure"]
    if max(figures["one residual"], figures["all residual"]) >= 10 * contenders.RTOL:
        return "did not converge"
    return f"{figures['one']:.2f}, {figures['all']:.2f}"


def libraries():
    peers = [
        contenders.scipy_cg,
        contenders.splu_symmetric,
        contenders.pyamg_classical,
        contenders.pyamg_aggregation,
    ]
    if importlib.util.find_spec("sksparse"):
        peers.append(contenders.cholmod)
    if contenders.PETSC:
        peers.append(contenders.hypre)
    for name in SYSTEMS:
        stem = stored(name, (WORKLOADS | HARD)[name])
        ours = contenders.run(contenders.gpucg, stem)
        require(ours["all residual"] <= 1.01 * contenders.RTOL, f"{name}: {ours}")
        print(f"{name}, {len(load(stem)[1]):,} unknowns: seconds for 1 and for 16 columns")
        print(f"  {'gpucg':<20}{_cell(ours)}")
        for peer in peers:
            print(f"  {peer.__name__:<20}{_cell(contenders.run(peer, stem, SECONDS))}", flush=True)


SECTIONS = [libraries]
