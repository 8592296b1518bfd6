"""The public matrices in the folder that GPUCG_MATRICES names."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

import gpucg
from tests.support.problems import noise, relative_residual, residual_norms

pytestmark = pytest.mark.usefixtures("tuned")


@pytest.fixture(scope="module")
def definite_matrices(matrices):
    found = {
        path.name.partition(".")[0]: gpucg.io.read_matrix(path) for path in sorted(matrices.glob("*.mtx.gz"))
    }
    assert found
    return found


def test_the_manual_lists_the_matrices(matrices):
    page = (Path(__file__).parents[2] / "docs/matrices.md").read_text()
    table = "".join(line for line in page.splitlines() if line.startswith("|"))
    listed = set(re.findall(r"(?<!from )`(\w+)`", table))
    assert listed == {path.name.partition(".")[0] for path in matrices.rglob("*.mtx.gz")}


def test_every_definite_matrix_solves_with_the_defaults(definite_matrices):
    for name, A in definite_matrices.items():
        b = A @ noise((A.shape[0], 8))
        result = gpucg.solve(A, b)
        assert relative_residual(A, b, result.x) <= 1e-8, name


@pytest.mark.slow
def test_pipelined_reaches_what_plain_cg_does(definite_matrices):
    handed_over = set()
    for name, A in definite_matrices.items():
        b = A @ noise(A.shape[0])
        result = gpucg.solve(A, b, method="pipelined")
        assert relative_residual(A, b, result.x) <= 1e-8, name
        handed_over |= {name} if result.method != "pipelined" else set()
    assert not handed_over


def test_fsai_halves_the_iterations(definite_matrices):
    ratios = []
    for A in definite_matrices.values():
        if A.count_nonzero() > A.shape[0]:
            b = A @ noise(A.shape[0])
            fsai, jacobi = (gpucg.solve(A, b, M=M, maxiter=10**6).iterations for M in ("fsai", "jacobi"))
            ratios.append(fsai / jacobi)
    assert np.exp(np.log(ratios).mean()) <= 0.5


@pytest.mark.parametrize("name", ["bcsstk14", "1138_bus"])
def test_block_cg_takes_a_third_of_the_iterations(shared_matrix, name):
    A = shared_matrix(name)
    b = A @ noise((A.shape[0], 32))
    block, plain = (gpucg.solve(A, b, M="jacobi", method=method) for method in ("block", "cg"))
    assert block.method == "block"
    assert block.iterations.max() <= plain.iterations.max() / 3


@pytest.mark.parametrize("M", ["auto", None, "fsai", "amg", "chebyshev"])
def test_other_matrices_never_give_a_false_success(matrices, M):
    paths = sorted((matrices / "not-spd").glob("*.mtx.gz"))
    assert paths
    for path in paths:
        A = gpucg.io.read_matrix(path)
        b = noise((A.shape[0], 3))
        result = gpucg.solve(A, b, M=M, check=False, maxiter=300, on_failure="ignore")
        assert np.isfinite(result.x).all(), path.name
        solved = residual_norms(A, b, result.x) <= 1.001e-8 * np.linalg.norm(b, axis=0)
        assert solved[result.status == gpucg.Status.CONVERGED].all(), path.name


def test_published_errors_are_reached_as_soon(matrices, definite_matrices):
    with (matrices / "published.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert rows
    for row in rows:
        A, M = definite_matrices[row["matrix"]], {"none": None, "jacobi": "jacobi"}[row["preconditioner"]]
        exact = np.full(A.shape[0], A.shape[0] ** -0.5)
        most = int(1.05 * int(row["iterations"]))
        # CG lowers the A-norm of the error in every step, so only the last one needs a look.
        error = gpucg.solve(A, A @ exact, M=M, rtol=0, maxiter=most, on_failure="ignore").x - exact
        assert np.sqrt(error @ (A @ error) / (exact @ (A @ exact))) <= 1e-5, row


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 8])
def test_definite_matrices_solve_on_the_gpu(cuda, definite_matrices, columns):
    """All that the stand-in can finish in a few seconds, going by the work that they take on the CPU."""
    solved = []
    for name, A in definite_matrices.items():
        b = A @ noise((A.shape[0], columns))
        steps = gpucg.solve(A, b, M="jacobi", on_failure="ignore").iterations.max()
        work = steps * (columns * (A.nnz + 8 * A.shape[0]) + 20_000)
        if work < 1.5e8:
            result = gpucg.solve(cuda.put(A), cuda.put(b))
            assert result.backend == "cuda/tuned"
            assert relative_residual(A, b, cuda.get(result.x)) <= 1e-8, name
            solved.append(name)
    assert len(solved) >= 18, solved


def test_default_stops_soon_where_x_is_too_large_for_any_tolerance(shared_matrix):
    result = gpucg.solve(shared_matrix("bloweybq"), noise((10_001, 4)), on_failure="ignore")
    assert (result.status == gpucg.Status.STAGNATED).all()
    assert result.iterations.max() < 100
