"""Likelihoods, variances and estimated determinants, on a Matérn precision and on a Gaussian kernel."""

import importlib.util
import warnings
from functools import partial
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

import gpucg
from benchmarks.harness import race, report, require, require_solved

PROBES = 32


def matern(side, kappa=0.1):
    """The precision of a field of smoothness 1 on a grid. Its range is √8 / κ cells."""
    root = gpucg.gallery.poisson((side, side)) + kappa**2 * scipy.sparse.eye_array(side * side)
    return scipy.sparse.csr_array(root @ root).sorted_indices()


def kernel(n, length=0.1, noise=0.01):
    points = np.random.default_rng(0).random((n, 2))
    return np.exp(-cdist(points, points, "sqeuclidean") / (2 * length**2)) + noise * np.eye(n)


PROBLEMS = {"Matérn, 250,000 nodes": partial(matern, 500), "kernel, 8,000 points": partial(kernel, 8000)}


def by_splu(A, b):
    """With the options that suit a definite matrix."""
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factor = splu(scipy.sparse.csc_array(A), "MMD_AT_PLUS_A", **options)
    return factor.solve(b), np.log(factor.U.diagonal()).sum()


def by_lapack(A, b):
    factor = scipy.linalg.cho_factor(A)
    return scipy.linalg.cho_solve(factor, b), 2 * np.log(factor[0].diagonal()).sum()


def likelihood(solver, A, b):
    solver.update(A)
    return solver.solve(b).x, solver.logdet()


def likelihoods():
    for name, make in PROBLEMS.items():
        A = make()
        n = A.shape[0]
        b = A @ np.random.default_rng(0).standard_normal(n)
        solver = gpucg.Solver(A)
        solver.logdet()
        [(seconds, (x, logdet))] = race(partial(likelihood, solver, A, b))
        peers = {"splu": by_splu} if scipy.sparse.issparse(A) else {"splu": by_splu, "cho_factor": by_lapack}
        for peer, function in peers.items():
            [(theirs, (_, expected))] = race(partial(function, A, b), rounds=1 if peer == "splu" else 3)
            require_solved(A, b[:, None], x[:, None])
            require(abs(logdet - expected) < 1e-9 * abs(expected), f"a determinant that is not {peer}'s")
            target = 5 if peer == "splu" else None
            report(f"{name}: a likelihood, against {peer}", theirs / seconds, target, f"{seconds:.2f} s")

        (factor, _), (seconds, variances) = race(partial(gpucg.logdet, A), solver.inverse_diagonal)
        rows = np.arange(0, n, n // 4)
        columns = solver.solve(scipy.sparse.eye_array(n, format="csc")[:, rows], on_failure="ignore").x
        require(np.allclose(variances[rows], columns[rows].diagonal()), "variances that no solve gives")
        detail = f"{seconds:.2f} s; the factor takes {factor:.2f} s"
        report("  all variances, in new factors", seconds / factor, 4, detail, at_most=True)
        del solver
        if importlib.util.find_spec("torch"):
            (factor, _), (seconds, trace) = race(partial(gpucg.logdet, A), gradient_in_torch(A))
            require(np.allclose(trace, variances), "a gradient whose diagonal is not the variances")
            report(
                "  logdet with its gradient, in new factors",
                seconds / factor,
                4,
                f"{seconds:.2f} s",
                at_most=True,
            )


def gradient_in_torch(A):
    """A function that gives the diagonal of the gradient."""
    import torch

    is_sparse = scipy.sparse.issparse(A)
    on_diagonal = np.flatnonzero(np.equal(*A.tocoo().coords)) if is_sparse else None

    def run():
        values = torch.asarray(A.data if is_sparse else A).requires_grad_()
        with warnings.catch_warnings(action="ignore"):
            matrix = torch.sparse_csr_tensor(A.indptr, A.indices, values, A.shape) if is_sparse else values
        gpucg.logdet(matrix).backward()
        return values.grad.numpy()[on_diagonal] if is_sparse else values.grad.numpy().diagonal().copy()

    return run


def peers_estimates(A, noise, steps, seed):
    """What linear-operator makes of each probe in so many steps. It preconditions if it knows the `noise`."""
    import torch
    from linear_operator import operators, settings
    from linear_operator.utils import stochastic_lq

    if noise:
        part = operators.DenseLinearOperator(torch.asarray(A - noise * np.eye(len(A))))
        operator = part.add_jitter(noise)
    else:
        matrix = torch.sparse_csr_tensor(A.indptr, A.indices, A.data, A.shape)

        class Sparse(operators.LinearOperator):
            def _matmul(self, rhs):
                return matrix @ rhs

            def _size(self):
                return matrix.shape

            def _transpose_nonbatch(self):
                return self

        operator = Sparse(matrix.values())

    samples = []
    quadrature = stochastic_lq.StochasticLQ.to_dense

    def noting_samples(self, shape, values, vectors, functions):
        samples.append(shape[-1] * (vectors[..., 0, :] ** 2 * values.log()).sum(-1).numpy())
        return quadrature(self, shape, values, vectors, functions)

    torch.manual_seed(seed)
    with (
        mock.patch.object(stochastic_lq.StochasticLQ, "to_dense", noting_samples),
        settings.num_trace_samples(PROBES),
        settings.max_cg_iterations(steps + 1),
        settings.max_lanczos_quadrature_iterations(steps),
        settings.cg_tolerance(np.inf),
    ):
        value = operator.logdet().item()
    return value + samples[0].ravel() - samples[0].mean()


def estimates():
    """An error is the root of the squared bias and the squared standard error, and so needs no luck."""
    if not importlib.util.find_spec("torch") or not importlib.util.find_spec("linear_operator"):
        print("The estimates are not compared: run `make frameworks` first.")
        return
    for name, make in PROBLEMS.items():
        A = make()
        exact = gpucg.logdet(A)
        z = np.random.default_rng(0).standard_normal((A.shape[0], PROBES))
        widths = []

        def product(V, A=A, widths=widths):
            widths.append(V.shape[1])
            return A @ V

        value, error = gpucg.estimate_logdet(product, z)
        require(abs(value - exact) < 4 * error, "an estimate that is far outside its error")
        ours = sum(widths)

        # The peer gets as many products as we took. Twice as many show the bias that it has left.
        steps = -(-ours // PROBES)
        noise = 0 if scipy.sparse.issparse(A) else 0.01
        with warnings.catch_warnings(action="ignore"):
            theirs, better = (peers_estimates(A, noise, count, 0) for count in (steps, 2 * steps))
        their_error = np.hypot(np.mean(theirs - better), np.std(better, ddof=1) / PROBES**0.5)
        detail = f"{ours:,} products each; errors {error:.3g} and {their_error:.3g}"
        report(f"{name}: linear-operator's error over ours", their_error / error, 1, detail)
        if not noise:
            [(seconds, (value, stored_error))] = race(partial(gpucg.estimate_logdet, A, z), rounds=1)
            require(abs(value - exact) < 4 * stored_error, "an estimate that is far outside its error")
            report(
                "  the same, if gpucg is given the entries",
                their_error / stored_error,
                None,
                f"{seconds:.1f} s",
            )


def coverage(seeds=1000):
    for name, A in {"Matérn, 2,500 nodes": matern(50, 0.5), "kernel, 800 points": kernel(800)}.items():
        generator = np.random.default_rng(0)
        exact = gpucg.logdet(A)
        batches = (generator.standard_normal((50, A.shape[0], PROBES)) for _ in range(seeds // 50))
        values, errors = np.concatenate([gpucg.estimate_logdet(A, z) for z in batches], axis=1)
        share = 100 * np.mean(np.abs(values - exact) <= 2 * errors)
        report(f"{name}: estimates within two errors", share, None, f"of {seeds:,}", unit="%")


SECTIONS = [likelihoods, estimates, coverage]
