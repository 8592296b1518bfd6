"""What a new process pays before it runs at full speed, and how soon Ctrl-C is obeyed."""

import _thread
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np

import gpucg
from benchmarks.harness import report, require

RELEASE = "ae690f8"
IMPORT = "import time; start = time.perf_counter(); import gpucg; print(time.perf_counter() - start)"
FIRST_SOLVE = """
import time, gpucg, numpy as np
A, seconds = gpucg.gallery.diffusion((48,) * 3), []
B = np.random.default_rng(0).standard_normal((A.shape[0], {columns}))
for _ in range(3):
    start = time.perf_counter()
    gpucg.solve(A, B, on_failure="raise")
    seconds.append(time.perf_counter() - start)
print(seconds[0] - min(seconds[1:]))
"""


def _seconds(code, cache, folder="."):
    """Python finds the package in its working folder first."""
    environment = os.environ | {"GPUCG_CACHE_DIR": cache}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=folder))


def _cold_and_warm(columns, folder):
    with tempfile.TemporaryDirectory() as cache:
        return [_seconds(FIRST_SOLVE.format(columns=columns), cache, folder) for _ in range(2)]


def startup():
    report("import gpucg", min(_seconds(IMPORT, "") for _ in range(5)), 0.5, unit=" s", at_most=True)
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.check_output(["git", "archive", RELEASE, "gpucg"])
        subprocess.run(["tar", "-x"], input=archive, cwd=released, check=True)
        for columns in (1, 16):
            runs = [[_cold_and_warm(columns, folder) for folder in (".", released)] for _ in range(3)]
            (cold, warm), (old_cold, old_warm) = np.median(runs, axis=0)
            added, old = cold - warm, old_cold - old_warm
            work = f"first default solve, k = {columns}"
            detail = f"{added:.1f} s against {old:.1f} s"
            report(f"{work}: empty cache, against {RELEASE}", added / old, 0.6, detail, at_most=True)
            report(f"{work}: start-up with a warm cache", warm, 1, unit=" s", at_most=True)


def interrupt():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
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
