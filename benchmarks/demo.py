"""What `make run` does: solve a large 3-D diffusion problem for many loads, on a GPU if one works."""

import argparse
import time

import numpy as np

import gpucg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=96)
parser.add_argument("--loads", type=int, default=32)
SIDE, LOADS = vars(parser.parse_args()).values()

backend = gpucg.get_backend()
A = gpucg.gallery.diffusion((SIDE,) * 3)
B = np.random.default_rng(0).standard_normal((A.shape[0], LOADS))
print(f"Diffusion on a {SIDE}³ grid: {A.shape[0]:,} unknowns, {LOADS} right-hand sides")

start = time.perf_counter()
result = gpucg.solve(backend.asarray(A), backend.asarray(B), on_failure="raise")
X = backend.to_numpy(result.x)
seconds = time.perf_counter() - start

residuals = np.linalg.norm(B - A @ X, axis=0) / np.linalg.norm(B, axis=0)
print(f"device          {result.backend}")
print(f"preconditioner  {result.preconditioner}")
print(f"iterations      {result.iterations.min()} to {result.iterations.max()}")
print(f"true residuals  {residuals.min():.1e} to {residuals.max():.1e} of ‖b‖, recomputed by SciPy")
print(f"time            {seconds:.1f} s, with set-up, and on a first run compilation")
