"""Gradients of a solve, and stacks of sparse systems."""

import importlib.util
import warnings
from functools import partial

import numpy as np

import gpucg
from benchmarks.harness import race, report, require, require_solved, scipy_loop


def gradients():
    import jax
    from jax.experimental.sparse import BCOO

    A = gpucg.gallery.diffusion((64, 64, 64))
    B, places = np.random.default_rng(0).standard_normal((A.shape[0], 8)), np.stack(A.tocoo().coords, axis=1)
    jax.config.update("jax_enable_x64", True)

    def ours(values, B):
        return (gpucg.solve(BCOO((values, places), shape=A.shape), B).x ** 2).sum()

    def theirs(values, B):
        matrix, weights = (
            BCOO((values, places), shape=A.shape, indices_sorted=True),
            1 / A.diagonal()[:, None],
        )
        return (
            jax.scipy.sparse.linalg.cg(matrix.__matmul__, B, tol=1e-8, M=lambda V: weights * V)[0] ** 2
        ).sum()

    def runner(function):
        """Each call has other values, as in training, so no set-up is kept."""
        compiled, scales = jax.jit(function).lower(A.data, B).compile(), iter(range(1, 9))
        return lambda: (scale := next(scales), jax.block_until_ready(compiled(scale * A.data, scale * B)))

    (alone, _), (seconds, (scale, (_, mine))) = race(runner(ours), runner(jax.value_and_grad(ours, (0, 1))))
    [(peer, (_, (_, expected)))] = race(runner(jax.value_and_grad(theirs, (0, 1))), rounds=1)
    for one, other in zip(mine, expected, strict=True):
        require(abs(scale * one - other).max() < 1e-5 * abs(other).max(), "a gradient that is not JAX's")
    report("64³, k = 8, JAX: value and gradient against value", seconds / alone, 2.2, at_most=True)
    report("  against jax.scipy's cg with Jacobi", peer / seconds, 10, f"{seconds:.2f} s")
    if importlib.util.find_spec("torch"):
        import torch

        def in_torch(tracked):
            values, b = (torch.asarray(part).requires_grad_(tracked) for part in (A.data, B))
            with warnings.catch_warnings(action="ignore"):
                matrix = torch.sparse_csr_tensor(
                    torch.asarray(A.indptr), torch.asarray(A.indices), values, A.shape
                )
            loss = (gpucg.solve(matrix, b).x ** 2).sum()
            return torch.autograd.grad(loss, (values, b))[0].numpy() if tracked else None

        (alone, _), (seconds, mine) = race(partial(in_torch, False), partial(in_torch, True))
        require(abs(mine - expected[0]).max() < 1e-5 * abs(mine).max(), "a gradient that is not JAX's")
        report(
            "64³, k = 8, PyTorch: value and gradient against value",
            seconds / alone,
            2.2,
            f"{seconds:.2f} s",
            at_most=True,
        )


def sparse_stack(count=2000, sampled=200):
    generator, pattern = np.random.default_rng(0), gpucg.gallery.diffusion((20, 25))
    rows, columns = pattern.tocoo().coords
    scales = np.exp(generator.standard_normal((count, 500)) / 2)
    stack = gpucg.SparseStack(pattern, pattern.data * (scales[:, rows] * scales[:, columns]))
    B, listed = generator.standard_normal((count, 500, 1)), [pattern.copy() for _ in range(sampled)]
    for A, values in zip(listed, stack.values, strict=False):
        A.data = values
    (seconds, result), (peer, theirs) = race(
        partial(gpucg.solve, stack, B),
        lambda: [scipy_loop(A, b, rtol=1e-8) for A, b in zip(listed, B, strict=False)],
    )
    for A, b, *answers in zip(listed, B, result.x, theirs, strict=False):
        require_solved(A, b, np.stack(answers, axis=-1)[:, 0])
    detail = f"{seconds:.2f} s, {result.iterations.max()} iterations"
    report(
        "2,000 sparse systems of 500 unknowns, against SciPy", peer * count / sampled / seconds, 15, detail
    )


SECTIONS = [gradients, sparse_stack]
