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

IMPORT = "import time; start = time.perf_counter(); import gpucg; print(time.perf_counter() - start)"
FIRST_SOLVE = """
import time, gpucg, numpy as np
A, seconds = gpucg.gallery.diffusion({shape}), []
B = np.random.default_rng(0).standard_normal((A.shape[0], {columns}))
for _ in range(3):
    start = time.perf_counter()
    result = gpucg.solve(A, B, M="{chosen}", on_failure="raise")
    seconds.append(time.perf_counter() - start)
assert result.preconditioner == "{chosen}", result
print(seconds[0] - min(seconds[1:]))
"""


def _seconds(code, cache):
    environment = os.environ | {"GPUCG_CACHE_DIR": cache}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def _cold_and_warm(code):
    with tempfile.TemporaryDirectory() as cache:
        return [_seconds(code, cache) for _ in range(2)]


def startup():
    report("import gpucg", min(_seconds(IMPORT, "") for _ in range(5)), 0.5, unit=" s", at_most=True)
    for columns in (1, 16):
        compiling = {}
        for chosen, shape in ("amg", (90, 90, 90)), ("cholesky", (300, 300)):
            code = FIRST_SOLVE.format(columns=columns, shape=shape, chosen=chosen)
            cold, warm = np.median([_cold_and_warm(code) for _ in range(3)], axis=0)
            compiling[chosen] = cold - warm
            work = f"first solve by {chosen}, k = {columns}"
            report(f"{work}: compiling", cold - warm, unit=" s")
            report(f"{work}: warm start-up", warm, 1, unit=" s", at_most=True)
        ratio = compiling["cholesky"] / compiling["amg"]
        report(f"compiling for the factor against multigrid, k = {columns}", ratio, 1.5, at_most=True)


def _longest_delay(job, moments):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
    delays = []
    for moment in moments:
        start = time.perf_counter()
        timer = threading.Timer(moment, _thread.interrupt_main)
        timer.start()
        try:
            job()
            timer.cancel()
        except KeyboardInterrupt:
            delays.append(time.perf_counter() - start - moment)
    return max(delays)


def interrupt():
    solver = gpucg.Solver(gpucg.gallery.diffusion((128,) * 3), M="jacobi")
    B = np.ones((128**3, 16))
    solver.solve(B, maxiter=2, on_failure="ignore")
    delay = _longest_delay(lambda: solver.solve(B, rtol=0), (1.0, 2.3, 3.6, 4.9))
    require(solver.solve(B[:, 0], rtol=0.1).converged, "a solver that an interrupt has spoilt")
    report("Ctrl-C at 128³, k = 16: longest delay", delay, 1, unit=" s", at_most=True)
    A = gpucg.gallery.diffusion((75,) * 3)
    gpucg.Solver(gpucg.gallery.diffusion((30,) * 3), M="cholesky")
    delay = _longest_delay(lambda: gpucg.Solver(A, M="cholesky"), (0.2, 0.7, 1.5, 3.0, 5.0))
    report("Ctrl-C in a factorisation at 75³: longest delay", delay, 1, unit=" s", at_most=True)


SECTIONS = [startup, interrupt]
