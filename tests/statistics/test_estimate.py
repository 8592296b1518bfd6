"""Estimates of log det A: their mathematics, their errors, and their failures."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose

import gpucg
from gpucg.preconditioners import Nystrom
from tests.support.problems import definite, gaussian_kernel, neumann, noise

pytestmark = pytest.mark.slow_on_gpu


def dense_quadrature(A, z):
    values, vectors = np.linalg.eigh(A.astype(np.promote_types(A.dtype, float)))
    weights = np.abs(vectors.conj().mT @ (z / np.linalg.norm(z, axis=-2, keepdims=True))) ** 2
    samples = A.shape[-1] * (np.log(values)[..., None] * weights).sum(axis=-2)
    widening = scipy.stats.t.ppf(0.975, z.shape[-1] - 1) / scipy.stats.norm.ppf(0.975)
    return samples.mean(axis=-1), widening * scipy.stats.sem(samples, axis=-1)


def estimate(place, A, z, **options):
    found = gpucg.estimate_logdet(place.put(A), place.put(z), kernels=place.kernels, **options)
    return place.get(found.value), place.get(found.standard_error)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]
)
def test_random_systems_against_dense_algebra(place, seed):
    dtype = np.dtype(("float64", "complex128", "float32", "complex64")[seed // 2])
    count, width = seed % 2 * 3, (2, 5, 7)[seed % 3]
    A = np.stack([2.0 ** (40 * each) * definite(12, dtype, 5 + 20 * each, seed + each) for each in range(3)])
    A = (A if count else A[2]).astype(dtype)
    z = noise((12, width) if seed % 4 == 1 else (*A.shape[:-1], width), dtype, seed)
    rtol = np.finfo(dtype).eps ** 0.5
    expected, error = dense_quadrature(A, z)
    value, found_error = estimate(place, A, z, M=None, rtol=rtol)
    assert value.dtype == np.finfo(dtype).dtype
    assert_allclose([value, found_error], [expected, error], rtol=1000 * rtol**2, atol=3000 * rtol**2)

    roots = np.sqrt(np.diagonal(A, 0, -2, -1).real.astype(float))[..., None]
    expected = dense_quadrature(A / roots / roots.mT, z)[0] + 2 * np.log(roots).sum(axis=(-2, -1))
    value, error = estimate(place, A, z, M="jacobi")
    assert np.all(np.abs(value - expected) <= error / 10)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("complex128", marks=pytest.mark.slow)])
def test_a_whole_basis_of_probes_gives_the_determinant_under_nystrom(place, dtype):
    A = definite(16, dtype, 1e4)
    value, _ = estimate(place, A, np.eye(16), M=Nystrom(rank=6), rtol=1e-9)
    assert_allclose(value, np.linalg.slogdet(A)[1], rtol=1e-11)


def hidden_mode():
    return scipy.sparse.csr_array(neumann(15, 15) + 1e-11 * scipy.sparse.eye_array(225))


def rough_kernel(n=200):
    points = np.random.default_rng(0).random((n, 2))
    return np.exp(-4 * np.linalg.norm(points[:, None] - points, axis=-1)) + 0.01 * np.eye(n)


@pytest.mark.parametrize(
    "A",
    [
        gpucg.gallery.diffusion((14, 14)),
        rough_kernel(),
        pytest.param(hidden_mode(), marks=pytest.mark.slow),
        pytest.param(rough_kernel().astype("float32"), marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("probes", [4, 32])
def test_about_95_in_100_estimates_lie_within_two_standard_errors(A, probes):
    dense = A.toarray() if scipy.sparse.issparse(A) else A
    z = noise((300, len(dense), probes), A.dtype)
    values, errors = gpucg.estimate_logdet(A, z)
    misses = values - np.linalg.slogdet(dense.astype(float))[1]
    assert 0.91 <= np.mean(np.abs(misses) <= 2 * errors) <= 0.985
    assert abs(misses.mean()) < 0.2 * misses.std()


def test_auto_finds_a_kernel_behind_a_function_and_spares_a_mesh():
    def products_and_error(A, M):
        widths = []
        found = gpucg.estimate_logdet(
            lambda V: widths.append(V.shape[1]) or A @ V, noise((A.shape[0], 32)), M
        )
        assert abs(found.value - gpucg.logdet(A)) < 4 * found.standard_error
        return sum(widths), found.standard_error

    (products, error), (plain_products, plain_error) = (
        products_and_error(gaussian_kernel() + 1e-4 * np.eye(300), M) for M in ("auto", None)
    )
    assert products < plain_products
    assert error < plain_error / 10
    mesh = gpucg.gallery.poisson((20, 20))
    assert products_and_error(mesh, "auto")[0] == products_and_error(mesh, None)[0] + 4


@pytest.mark.parametrize("hidden", [0, pytest.param(12, marks=pytest.mark.slow)])
def test_a_few_probes_take_the_last_steps_and_find_what_hides(hidden):
    spectrum = np.append(np.linspace(0.02, 1, 20_000) ** 2, np.full(hidden, 1e-13))[:, None]
    scores = []
    for seed in range(6):
        widths = []

        def product(V, widths=widths):
            widths.append(V.shape[1])
            return spectrum * V

        value, error = gpucg.estimate_logdet(product, noise((len(spectrum), 32), seed=seed), None)
        assert widths.count(4) > 20
        scores.append((value - np.log(spectrum).sum()) / error)
    assert abs(np.mean(scores)) < 1


def test_the_known_trace_cuts_the_error():
    A, z = gpucg.gallery.poisson((20, 20)), noise((400, 32))
    assert gpucg.estimate_logdet(A, z).standard_error < 0.6 * gpucg.estimate_logdet(A, z, None).standard_error


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_diagonal_matrix_is_exact_at_any_scale(dtype):
    diagonal = np.geomspace(1e-15, 1e20, 50).astype(dtype)
    value, error = gpucg.estimate_logdet(scipy.sparse.diags_array(diagonal), 1e10 * noise((50, 8), dtype))
    assert abs(value - np.log(diagonal.astype(float)).sum()) <= 2 * error < 1e4 * np.finfo(dtype).eps


def test_too_few_steps_are_told_and_widen_the_error():
    A, z = gpucg.gallery.poisson(400), noise((400, 32))
    with pytest.warns(gpucg.ConvergenceWarning, match="not converged after 3 iterations.*maxiter"):
        value, error = gpucg.estimate_logdet(A, z, maxiter=3)
    assert 10 * gpucg.estimate_logdet(A, z).standard_error < value - np.log(401) < error
    with pytest.raises(gpucg.ConvergenceError) as caught:
        gpucg.estimate_logdet(A, z, maxiter=3, on_failure="raise")
    assert caught.value.result == (value, error)


def test_a_tolerance_that_rounding_bars_is_told():
    with pytest.warns(gpucg.ConvergenceWarning, match="rounding bars"):
        gpucg.estimate_logdet(definite(30, "float32", 1e5), noise((30, 4), "float32"), None, rtol=1e-6)


def test_a_singular_matrix_is_no_success():
    with pytest.warns(gpucg.ConvergenceWarning):
        gpucg.estimate_logdet(neumann(12, 12), noise((144, 16)))


@pytest.mark.parametrize(("fault", "text"), [(-1.0, "not positive definite"), (np.nan, "NaN or infinite")])
def test_a_bad_matrix_costs_the_others_of_its_stack_nothing(fault, text):
    A, z = np.stack([definite(20, seed=seed) for seed in range(3)]), noise((20, 8))
    alone = gpucg.estimate_logdet(A[2], z, "jacobi")
    A[1, 3, 3] = fault
    with pytest.warns(gpucg.ConvergenceWarning, match=rf"1 of the matrices, such as A\[1\].*{text}"):
        found = gpucg.estimate_logdet(A, z)
    assert np.isnan(np.array(found)[:, 1]).all()
    assert_allclose(np.array(found)[:, 2], alone)


@pytest.mark.parametrize(
    ("z", "options", "text"),
    [
        (np.ones(4), {}, "two or more"),
        (np.ones((3, 2)), {}, r"z has shape \(3, 2\)"),
        (np.eye(4, 2) * [1, 0], {}, "column that is zero"),
        (np.ones((4, 2)), {"M": "amg"}, "determinant is known"),
        (np.ones((4, 2)), {"rtol": -1}, "rtol"),
    ],
)
def test_bad_arguments(z, options, text):
    with pytest.raises(ValueError, match=text):
        gpucg.estimate_logdet(np.eye(4), z, **options)


def test_an_empty_matrix():
    assert gpucg.estimate_logdet(np.zeros((0, 0)), np.zeros((0, 2))) == (0, 0)
