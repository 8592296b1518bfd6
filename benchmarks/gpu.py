"""On a GPU: Jacobi-preconditioned CG to 1e-8 against cupyx's, looped over columns."""

from functools import partial

import scipy.sparse

import gpucg
from benchmarks.harness import loads, race, report, require_solved


def gpu():
    backend = gpucg.get_backend()
    if backend.name != "cuda":
        print("There is no GPU, so cupyx is not measured.")
        return
    from cupyx.scipy.sparse.linalg import cg

    # Both sides end by copying X to the host, which waits for the device.
    def ours(A, B, precision):
        return backend.to_numpy(gpucg.solve(A, B, M="jacobi", precision=precision).x)

    def theirs(A, B, M):
        solutions = [cg(A, B[:, column].copy(), M=M, rtol=1e-8)[0] for column in range(B.shape[1])]
        return backend.to_numpy(backend.xp.stack(solutions, axis=1))

    for side, columns in ((128, 1), (64, 16), (128, 16)):
        host_A = gpucg.gallery.diffusion((side,) * 3)
        host_B = loads(host_A, columns)
        A, B, M = map(backend.asarray, (host_A, host_B, scipy.sparse.diags_array(1 / host_A.diagonal())))
        runs = race(partial(ours, A, B, "full"), partial(ours, A, B, "mixed"), partial(theirs, A, B, M))
        for _, X in runs:
            require_solved(host_A, host_B, X, 2e-8)
        (seconds, _), (mixed, _), (peer, _) = runs
        detail = f"{seconds:.2f} s on {backend.model}; mixed precision {peer / mixed:.1f}×"
        report(f"{side}³ diffusion, k = {columns}, against cupyx", peer / seconds, None, detail)


SECTIONS = [gpu]
