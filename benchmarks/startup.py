"""What a new process pays before it runs at full speed, and how soon Ctrl-C is obeyed."""

import _thread
import os
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np

import gpucg
from benchmarks.harness import report, require

IMPORT = "import time; start = time.perf_counter(); import gpucg; print(time.perf_counter() - start)"
FIRST_SOLVE = """
import time, gpucg, numpy as np
A, seconds = gpucg.gallery.diffusion((48,) * 3), []
B = np.random.default_rng(0).standard_normal((A.shape[0], 16))
for _ in range(3):
    start = time.perf_counter()
    gpucg.solve(A, B, M={M!r}, on_failure="raise")
    seconds.append(time.perf_counter() - start)
print(seconds[0] - min(seconds[1:]))
"""


def _seconds(code, cache):
    environment = os.environ | {"GPUCG_CACHE_DIR": cache}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def startup():
    def show(work, seconds, target):
        report(work, seconds, target, unit=" s", at_most=True)

    show("import gpucg", min(_seconds(IMPORT, "") for _ in range(5)), 0.5)
    for M in ("jacobi", "auto"):
        runs = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as cache:
                runs.append([_seconds(FIRST_SOLVE.format(M=M), cache) for _ in range(2)])
        cold, warm = np.median(runs, axis=0)
        show(f"start-up of a first large solve, M={M!r}, empty cache", cold, 10)
        show(f"start-up of a first large solve, M={M!r}, warm cache", warm, 1)


def interrupt():
    solver = gpucg.Solver(gpucg.gallery.diffusion((128,) * 3), M="jacobi")
    B, delays = np.ones((128**3, 16)), []
    solver.solve(B, maxiter=2, on_failure="ignore")
    for moment in (1.0, 2.3, 3.6, 4.9):
        start = time.perf_counter()
        threading.Timer(moment, _thread.interrupt_main).start()
        try:
            solver.solve(B, rtol=0)
        except KeyboardInterrupt:
            delays.append(time.perf_counter() - start - moment)
    require(solver.solve(B[:, 0], rtol=0.1).converged, "a solver that an interrupt has spoilt")
    report("Ctrl-C at 128³, k = 16: longest delay", max(delays), 1, unit=" s", at_most=True)


SECTIONS = [startup, interrupt]
