"""What `make run` does: solve a large 3-D diffusion problem for many loads, on a GPU if one works."""

import argparse
import time

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from tqdm import tqdm

import gpucg
from benchmarks.harness import require_solved

SCIPY_SECONDS = 2  # After these, SciPy starts no further load.


def time_gpucg(backend, A, B):
    start = time.perf_counter()
    result = gpucg.solve(backend.asarray(A), backend.asarray(B), progress=True, on_failure="raise")
    X = backend.to_numpy(result.x)
    return result, X, time.perf_counter() - start


def time_scipy(A, B):
    """The seconds, and the solutions for as many of the columns as it had time for."""
    start, solutions = time.perf_counter(), []
    M = scipy.sparse.diags_array(1 / A.diagonal())
    with tqdm(desc="SciPy", unit=" iterations") as bar:
        for b in B.T:
            solutions.append(
                scipy.sparse.linalg.cg(A, b.copy(), M=M, rtol=1e-8, callback=lambda _: bar.update())[0]
            )
            if (seconds := time.perf_counter() - start) > SCIPY_SECONDS:
                break
    return seconds, np.column_stack(solutions)


def say(text):
    print(text, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=56, help="grid points along each edge")
    parser.add_argument("--loads", type=int, default=16, help="right-hand sides")
    side, loads = vars(parser.parse_args()).values()
    if min(side, loads) < 1:
        parser.error("--side and --loads must be at least 1")

    say(f"Assembling diffusion on a {side}³ grid: {side**3:,} unknowns, {loads} right-hand sides.")
    backend, A = gpucg.get_backend(), gpucg.gallery.diffusion((side,) * 3)
    B = np.random.default_rng(0).standard_normal((A.shape[0], loads))
    say("Solving with gpucg. The first solve on a machine also compiles kernels, for a few seconds.")
    *_, first = time_gpucg(backend, A, B)
    say("Solving again from scratch, with the kernels compiled.")
    result, X, seconds = time_gpucg(backend, A, B)
    say("Solving with SciPy's cg and Jacobi, one right-hand side at a time.")
    peer, sample = time_scipy(A, B)
    done = sample.shape[1]
    require_solved(A, B[:, :done], sample, 2e-8)
    residuals = np.linalg.norm(B - A @ X, axis=0) / np.linalg.norm(B, axis=0)

    say(f"\ndevice          {result.backend}")
    say(f"preconditioner  {result.preconditioner}, {result.iterations.max()} iterations")
    say(f"true residuals  {residuals.min():.1e} to {residuals.max():.1e} of ‖b‖, recomputed by SciPy")
    say(f"gpucg           {seconds:.2f} s, set-up included ({first:.1f} s the first time)")
    scaled = f" ({peer:.1f} s for {done} of {loads}, scaled up)" * (done < loads)
    peer *= loads / done
    say(f"SciPy           {peer:.2f} s{scaled}: {peer / seconds:.1f}× gpucg's time")


if __name__ == "__main__":
    main()
