"""Preconditioners, the automatic choice, block CG and nullspaces."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg import Status
from gpucg.kernels.select import kernels_for
from gpucg.preconditioners import AMG, FSAI, BlockJacobi, Chebyshev, Nystrom
from tests.support.problems import definite, noise, relative_residual, tridiagonal

NAMES = ["jacobi", "block-jacobi", "chebyshev", "fsai", "amg", "nystrom"]
CONFIGURED = [
    BlockJacobi(7),
    Chebyshev(1),
    Chebyshev(21),
    FSAI(2, 5),
    AMG(coarsening="aggregation", degree=3),
    AMG(degree=2),
    Nystrom(3),
]


def grid_matrix(dtype=float):
    """Large enough for two multigrid levels. Complex, it gets a phase on each unknown."""
    A = gpucg.gallery.diffusion((16, 17))
    if np.dtype(dtype).kind == "c":
        phases = scipy.sparse.diags_array(np.exp(0.01j * np.arange(272)))
        A = phases @ A @ phases.conj()
    return scipy.sparse.csr_array(A.astype(dtype))


def kernel_matrix(n):
    points = np.random.default_rng(0).uniform(size=(n, 1, 2))
    return np.exp(-10 * ((points - points[:, 0]) ** 2).sum(axis=-1)) + 0.01 * np.eye(n)


def neumann(side):
    A = gpucg.gallery.diffusion((side, side))
    return A - scipy.sparse.diags_array(A.sum(axis=1))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("M", NAMES + CONFIGURED, ids=str)
def test_is_hermitian_and_definite(M, dtype):
    setup = gpucg.Solver(grid_matrix(dtype), M=M)._setups.made[None]
    kernels = kernels_for(setup.backend, "portable")
    identity, out = kernels.load(np.eye(272), np.dtype(dtype)), kernels.zeros(272, 272, np.dtype(dtype))
    setup.strategy.M.operator.multiply(kernels, identity, out)
    assert setup.strategy.M.name == getattr(M, "name", M)
    assert_allclose(out.array, out.array.conj().T, atol=1e-11)
    assert np.linalg.eigvalsh(out.array)[0] > 0


@pytest.mark.parametrize("M", NAMES)
def test_saves_iterations_everywhere(place, M):
    A, b = kernel_matrix(100) if M == "nystrom" else grid_matrix(), noise((100 if M == "nystrom" else 272, 3))
    result = place.solve(A, b, M=M, rtol=1e-4)
    assert result.preconditioner == M
    assert relative_residual(A, b, result.x) <= 1e-4
    assert result.iterations.max() < 0.8 * gpucg.solve(A, b, M=None, rtol=1e-4).iterations.min()


@pytest.mark.parametrize("M", NAMES)
@pytest.mark.parametrize(("dtype", "scale"), [("float32", 1e-30), ("complex128", 1e250)])
def test_serves_any_precision_and_scale(M, dtype, scale):
    A = grid_matrix(dtype) * scale
    result = gpucg.solve(A, A @ noise((272, 3), dtype), M=M, kernels="portable")
    assert (result.converged, result.x.dtype, result.preconditioner) == (True, dtype, M)


@pytest.mark.parametrize("M", ["chebyshev", "nystrom"])
def test_needs_only_products(M):
    A, b = kernel_matrix(200), noise((200, 3))
    with_M, without = (gpucg.solve(lambda V: A @ V, b, M=choice) for choice in (M, None))
    assert with_M.iterations.max() < 0.7 * without.iterations.min()


@pytest.mark.parametrize("coarsening", ["classical", "aggregation"])
def test_multigrid_repeats_and_leaves_the_random_state_alone(coarsening):
    A, b = gpucg.gallery.diffusion((70, 70)), noise(4900)
    state = np.random.get_state()[1:3]  # noqa: NPY002
    first, second = (gpucg.solve(A, b, M=AMG(coarsening=coarsening)) for _ in range(2))
    assert_array_equal(first.x, second.x)
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002
    assert first.iterations < 45


def test_near_nullspace_helps_multigrid():
    signs = np.sign(noise(3600))
    A = scipy.sparse.diags_array(signs) @ gpucg.gallery.poisson((60, 60)) @ scipy.sparse.diags_array(signs)
    told, untold = (gpucg.solve(A, noise(3600), M=M) for M in (AMG(near_nullspace=signs), "amg"))
    assert told.iterations < untold.iterations / 2


@pytest.mark.parametrize("M", ["block-jacobi", "chebyshev", "fsai", "amg"])
def test_failed_setup_falls_back_and_says_so(M):
    result = gpucg.solve(np.diag([1.0, -1.0, 2.0]), [0, 1, 0], M=M, on_failure="ignore")
    assert (result.preconditioner, result.status) == ("jacobi", Status.NOT_POSITIVE_DEFINITE)
    assert f"Setting up '{M}' failed" in result.message


@pytest.mark.parametrize(
    "make",
    [
        lambda: BlockJacobi(0),
        lambda: Chebyshev(0),
        lambda: FSAI(power=0),
        lambda: Nystrom(-1),
        lambda: AMG(coarsening="x"),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError, match=r"^(size|degree|power|rank|coarsening) is"):
        make()


def test_block_cg_survives_duplicate_zero_and_dependent_columns(place):
    A, (u, v) = tridiagonal(40), noise((2, 40))
    b = np.column_stack([u, u, 0 * u, v, 2 * u - 3 * v, A @ u, 1e-200 * v])
    result = place.solve(A, b, method="block")
    assert (result.converged, result.method) == (True, "block")
    assert result.iterations[2] == 0
    assert result.iterations.max() <= 21
    assert_allclose(A @ result.x, b, atol=1e-6)


def test_block_cg_with_more_columns_than_rows(place):
    assert_array_equal(place.solve(definite(3), noise((3, 7)), method="block").iterations, 1)


@pytest.mark.parametrize(
    ("M", "method"), [(None, "cg"), ("amg", "cg"), ("jacobi", "block"), ("jacobi", "pipelined")]
)
def test_nullspace_gives_the_least_norm_solution(place, M, method):
    A, exact = neumann(15 if M == "amg" else 6), noise((225 if M == "amg" else 36, 3))
    result = place.solve(A, A @ exact, M=M, method=method, nullspace=np.ones(len(exact)), rtol=1e-10)
    assert (result.converged, result.method) == (True, method)
    assert_allclose(result.x, exact - exact.mean(axis=0), atol=1e-6)


def test_nullspace_of_a_graph_in_two_parts():
    A = scipy.sparse.block_diag([neumann(4), neumann(5)], format="csr")
    basis = np.column_stack([np.ones(41), np.arange(41) < 16])
    assert gpucg.solve(A, A @ noise(41), nullspace=basis, rtol=1e-13).converged


def test_inconsistent_right_hand_side_is_explained(place):
    A = neumann(5)
    b = np.column_stack([A @ noise(25), A @ noise(25) + 1, np.ones(25)])
    result = place.solve(A, b, nullspace=np.ones(25))
    assert_array_equal(result.status, [Status.CONVERGED, Status.STAGNATED, Status.STAGNATED])
    assert "inconsistent: its part in the nullspace has norm 5.00e+00" in result.message
    assert_allclose(result.x[:, 1], result.x[:, 0], atol=1e-6)


def test_nystrom_sees_past_a_flat_tail():
    directions = np.linalg.qr(noise((600, 10))).Q
    A = np.eye(600) + (directions * np.geomspace(1e2, 1e4, 10)) @ directions.T
    assert gpucg.solve(A, noise(600), M=Nystrom(12), history=True).condition_estimate < 3
