"""Each tuned kernel against the portable one, on awkward shapes. The CUDA ones run under the race checker."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gpucg.backends.host import HOST
from gpucg.backends.storage import Csr, double_dtype, real_dtype, single_dtype
from gpucg.kernels import selftest
from gpucg.kernels.cpu.vectors import tile_shape
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.protocol.iteration import Product
from gpucg.kernels.protocol.minimization import Secant
from gpucg.kernels.scalars import Row, initial_table
from gpucg.kernels.select import kernels_for
from tests.support import places
from tests.support.problems import DTYPES, noise, rosenbrock

TUNED = ["tuned", "gpu"]
PATTERNS = ["band", "symmetric band", "scattered", "arrow"]


def sparse_matrix(pattern, n, dtype, index):
    rows, columns = np.indices((n, n))
    mask = {
        "band": np.isin(rows - columns, [-5, 0, 1, 2]),
        "symmetric band": np.isin(abs(rows - columns), [0, 1, 7]),
        "scattered": (noise((n, n), seed=3) > 1.2) & (rows % 7 > 0),
        "arrow": (rows == columns) | (rows == 0) | (columns == 0),
    }[pattern]
    values = noise((n, n), dtype)
    values = values + values.conj().T if pattern == "symmetric band" else values
    matrix = scipy.sparse.csr_array(values * mask + 9 * np.diag(mask.diagonal()).astype(dtype))
    return matrix.indptr.astype(index), matrix.indices.astype(index), matrix.data


def exercise(kernels, dtype, n, k, pattern, index):
    """Run every kernel once, and return all that they produced."""
    backend, dtype, results = kernels.backend, np.dtype(dtype), {}
    matrix = Csr(*map(backend.asarray, sparse_matrix(pattern, n, dtype, index)), (n, n))
    properties = kernels.inspect(matrix, 1e-4)
    matrix.hermitian = properties.exactly_hermitian
    x, y, z = (kernels.load(noise((n, k), dtype, seed), dtype) for seed in range(3))
    weights, spread = (backend.cast(1 + noise((n, width)) ** 2, real_dtype(dtype)) for width in (1, k))
    out, work = kernels.zeros_like(x), kernels.zeros_like(x)

    def keep(name, value=None):
        results[name] = np.array(backend.to_numpy(out.array if value is None else value))

    keep("findings", np.array(properties[:3], float))
    keep("diagonal", properties.diagonal)
    for name, value in (
        ("dots", kernels.dots(x, y)),
        ("largest", kernels.max_abs(x)),
        ("scaled squares", kernels.scaled_squares(x, y, z, weights)),
        ("squares with scales for each column", kernels.scaled_squares(x, y, z, spread)),
        ("survey", kernels.gradient_products(x, y, z)),
    ):
        keep(name, value)
    for name, launch in {
        "combine": lambda: kernels.axpby(out, np.arange(k) - 1.0, x, 0.5, y),
        "scale_rows": lambda: kernels.scale_rows(out, weights, x),
        "scale entries": lambda: kernels.scale_rows(out, spread, x),
        "product": lambda: kernels.multiply(matrix, x, out),
        "residual": lambda: kernels.multiply(matrix, x, out, y, precise=True),
        "relaxation": lambda: kernels.multiply(matrix, x, out, y, weights),
        "in turn": lambda: kernels.multiply_in_turn(
            [Product(matrix, x, work), Product(matrix, work, out, y, weights)]
        ),
    }.items():
        launch()
        keep(name)
    other = kernels.zeros(n, k, double_dtype(dtype) if dtype == single_dtype(dtype) else single_dtype(dtype))
    kernels.scale_rows(
        other,
        backend.cast(np.full((n, 1), 4), real_dtype(dtype)),
        kernels.load(noise((n, k), single_dtype(dtype)), dtype),
    )
    keep("another precision", other.array)
    if dtype.kind == "f":
        finished, table = np.arange(k) % 3 != 1, np.zeros((14, k))
        kernels.measure_trial(table, backend.asarray(noise(k)), x, y, z, out, work)
        results["one read"] = table
        blocks = [kernels.load(noise((n, k), dtype, seed), dtype) for seed in range(6)]
        secant = Secant(*blocks[2:4], 2.0 * finished, *blocks[4:])
        kernels.take_step(*blocks[:2], 0.3 * finished, z, 1.0 * finished, x, secant)
        sums = [kernels.load(np.exp(spread * noise((n, k), dtype, spread)), dtype) for spread in (1, 3)]
        kernels.renew_scaling(scaling := kernels.zeros_like(x), *sums, finished, None)
        for number, block in enumerate([*blocks, *sums, scaling]):
            keep(f"step {number}", block.array)
    if n < 70 or n * k < 400:
        for precise in (False, True):
            kernels.multiply_stack(
                backend.asarray(noise((3, n, n), dtype)), np.arange(k) % 3, x, out, precise
            )
            keep(f"stack {precise}")
        stack = matrix.with_values(backend.asarray(noise((matrix.entries, k), dtype)))
        kernels.multiply(stack, x, out, y)
        keep("sparse stack")
        top = sparse_matrix(pattern, n, dtype, index)[0][: n // 2 + 1]
        wide = Csr(backend.asarray(top), stack.indices[: top[-1]], stack.data[: top[-1]], (n // 2, n))
        kernels.multiply(wide, x, half := kernels.zeros(n // 2, k, dtype))
        keep("rectangular stack", half.array)
        basis = backend.asarray(noise((19, n), dtype))
        keep("inner products", kernels.inner_products(basis, x))
        kernels.add_combinations(out, basis, backend.asarray(noise((19, k), double_dtype(dtype))))
        keep("combinations")
    if 2 * k <= n:  # Its bases are not unique, but the step that they give is. One column repeats another.
        steps, ends = kernels.block_steps(x, initial_table(np.zeros(k), np.resize([9, 9, 0], k), True, False))
        v = noise((n, k), dtype)[:, np.arange(k) % max(k - 1, 1)]
        v, image = (kernels.load(part, dtype) for part in (v, (1 + noise((n, 1)) ** 2) * v))
        steps.mix(work, image, steps.normalise(v, image)[0])
        kernels.scale_rows(image, weights, work)
        steps.mix(v, work, steps.step_lengths(work, image)[1], y)
        keep("block step", v.array)
        results["block scalars"] = ends.read()[[Row.SQUARED_NORM, Row.RHO, Row.LIVE]]
    # Among the columns, one has ended, one reaches its limit and one converges at once.
    table = initial_table(np.where(np.arange(k) == 3, 1e30, 1e-20), np.resize([9, 0, 1, 9], k), True, True)
    scalars, p = kernels.scalars(table, n), kernels.zeros_like(x)
    for total in (None, lambda sums: 2 * sums):
        kernels.update_residual(y, out, weights, scalars, total)
        kernels.update_iterate(x, p, y, weights, scalars)
        kernels.product_and_step_length(matrix, p, out, scalars, total)
    kernels.step_residual(y, out, scalars)
    kernels.residual_products(y, y, scalars)
    kernels.step_length(y, y, scalars)
    for start in (None, lambda sums: lambda: 2 * sums):
        kernels.predict(y, y, z, z, x, scalars, start)()
        kernels.update_iterate(None, p, y, None, scalars)
    for name, value in (("x", x.array), ("p", p.array), ("r", y.array)):
        keep(name, value)
    return results | {row.name: scalars.read()[row] for row in Row if row < Row.LOG}


def assert_matches_portable(place, dtype, *shape, packed=False):
    with place.backend.activate(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpucg.kernels.cuda.formats.PACKED_FROM", 0 if packed else 10**9)
        found, expected = (
            exercise(kernels, dtype, *shape)
            for kernels in (kernels_for(place.backend, "tuned"), PortableKernels(HOST))
        )
    assert_close(found, expected, dtype)


def assert_close(found, expected, dtype):
    for name, value in expected.items():
        scale = 1 + np.abs(value).max(initial=0)
        assert_allclose(found[name], value, atol=2000 * np.finfo(dtype).eps * scale, rtol=0, err_msg=name)


@pytest.mark.parametrize("place", TUNED, indirect=True)
@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(n=st.integers(1, 140), k=st.integers(1, 37), pattern=st.sampled_from(PATTERNS))
@example(n=1, k=1, pattern="band")
@example(n=300, k=1, pattern="symmetric band")
@example(n=131, k=1, pattern="scattered")
@example(n=131, k=1, pattern="arrow")
@example(n=77, k=33, pattern="symmetric band")
def test_double_precision_on_awkward_shapes(place, n, k, pattern):
    with places.checking_races(place, (n + k) % 3):
        assert_matches_portable(place, "float64", n, k, pattern, np.int32)


@pytest.mark.parametrize("place", TUNED, indirect=True)
@pytest.mark.parametrize("k", range(1, 34))
def test_every_kernel_at_every_width(place, k):
    assert_matches_portable(place, "float64", 67, k, PATTERNS[k % 4], np.int32)


@pytest.mark.parametrize(
    ("dtype", "k"), [("float64", 1), ("float64", 3), ("float64", 6), ("float32", 4), ("complex128", 35)]
)
@pytest.mark.parametrize(
    ("pattern", "expected"),
    [("band", "diagonals"), ("symmetric band", "triangle"), ("scattered", "slices"), ("arrow", "long rows")],
)
def test_gpu_formats(cuda, monkeypatch, dtype, k, pattern, expected):
    from gpucg.kernels.cuda import formats

    chosen, best = [], formats._best
    monkeypatch.setattr(formats, "_best", lambda *given: chosen.append(best(*given)) or chosen[-1])
    with places.checking_races(cuda, k % 3):
        assert_matches_portable(cuda, dtype, 150, k, pattern, np.int32, packed=True)
    [stored] = [each for each in chosen if each.csr.shape[0] == 150]  # A self-test may have run too.
    if stored.offsets is not None:
        found = "triangle" if len(stored.values) < stored.csr.entries else "diagonals"
    else:
        found = "long rows" if len(stored.long_rows) else "rows" if stored.starts is None else "slices"
    assert found == ("diagonals" if (expected, dtype) == ("triangle", "complex128") else expected)
    assert any(name.endswith(("2>", "4>")) for name in cuda.launched) == (k in (4, 6))


@pytest.mark.parametrize("place", TUNED, indirect=True)
@pytest.mark.parametrize(
    ("dtype", "k"), [("float32", 1), ("float32", 3), ("complex64", 3), ("complex128", 3)]
)
def test_other_precisions(place, dtype, k):
    assert_matches_portable(place, dtype, 45, k, "scattered", np.int32)


@pytest.mark.parametrize(("dtype", "k"), [("float64", 11), ("float32", 3), ("complex128", 3)])
def test_cpu_loops_that_are_wider_than_the_block(dtype, k):
    kernels = kernels_for(HOST, "tuned")
    assert tile_shape(np.dtype(dtype), k).width > k
    with HOST.activate():
        found, expected = (
            exercise(each, dtype, 45, k, "band", np.int32) for each in (kernels, PortableKernels(HOST))
        )
    assert_close(found, expected, dtype)


@pytest.mark.parametrize("kernels", ["portable", "tuned"])
@pytest.mark.parametrize(("change", "hermitian"), [(0.0, True), (1e-14, True), (1e-3, False)])
def test_a_change_to_any_one_entry_is_judged_by_its_size(kernels, change, hermitian):
    """Where the entry was absent, it is now stored without a mirror image."""
    base = np.diag([4.0, 0, 4, 4, 4, 4]) + np.eye(6, k=2) + np.eye(6, k=-2)
    for row, column in itertools.permutations([0, 2, 3, 4, 5], 2):
        dense, stored = base.copy(), base != 0
        dense[row, column], stored[row, column] = base[row, column] + change, True
        matrix = HOST.csr_of(scipy.sparse.csr_array((dense[stored], np.nonzero(stored))))
        properties = kernels_for(HOST, kernels).inspect(matrix, 1e-10)
        assert properties.hermitian == hermitian
        is_looked_for = kernels == "tuned" or np.array_equal(stored, stored.T)
        assert properties.exactly_hermitian == (change == 0 and is_looked_for)
        assert (
            kernels_for(HOST, kernels).is_hermitian(np.stack([base, dense]), dense.dtype, 1e-10) == hermitian
        )


@pytest.mark.parametrize(("count", "n"), [(1, 33), (70, 64), (130, 45), (3, 150)])
def test_dense_check_sees_every_block_of_every_matrix(count, n):
    kernels = kernels_for(HOST, "tuned")
    stack = np.ones((count, n, n))
    assert kernels.is_hermitian(stack, stack.dtype, 1e-10)
    generator = np.random.default_rng(0)
    for _ in range(200):
        place = generator.integers(count), *generator.choice(n, 2, replace=False)
        stack[place] = 2
        assert not kernels.is_hermitian(stack, stack.dtype, 1e-10)
        stack[place] = 1


@pytest.mark.parametrize(("a", "b"), list(itertools.product([0.0, 1.0, np.float64(-0.3)], repeat=2)))
def test_axpby_with_plain_numbers_keeps_the_dtype_and_masks(a, b):
    kernels = kernels_for(HOST, "portable")
    x, y = (
        kernels.load(np.full((3, 2), 2.0 if factor else np.nan), np.dtype("float32")) for factor in (a, b)
    )
    out = kernels.zeros_like(x)
    kernels.axpby(out, a, x, b, y)
    assert out.array.dtype == np.float32
    assert np.allclose(out.array, 2 * (a + b))


@pytest.mark.parametrize(("dtype", "k"), [("float64", 16), ("float64", 3), ("complex64", 2)])
def test_cpu_dense_product_of_a_few_columns(monkeypatch, dtype, k):
    monkeypatch.delattr(
        "gpucg.kernels.protocol.iteration.IterationKernels.multiply_dense"
    )  # So BLAS cannot step in.
    kernels, matrix = kernels_for(HOST, "tuned"), noise((251, 1100), dtype)
    v, out = (kernels.load(noise((rows, k), dtype), np.dtype(dtype)) for rows in (1100, 251))
    expected = out.array + matrix @ v.array
    kernels.multiply_dense(matrix, v, out, out)
    assert_close({"product": out.array}, {"product": expected}, dtype)


@pytest.mark.slow
def test_every_cuda_instantiation_runs_cleanly_under_each_schedule(cuda):
    from gpucg.kernels.cuda import fronts_selftest, source

    for number, (dtype, index) in enumerate(itertools.product(DTYPES, (np.int32, np.int64))):
        with places.checking_races(cuda, number % 3):
            assert_matches_portable(cuda, dtype, 20, 3, "band", index)
            assert_matches_portable(cuda, dtype, 70, 4, PATTERNS[number % 4], index)
    for number, dtype in enumerate(map(np.dtype, DTYPES)):
        with places.checking_races(cuda, number % 3):
            kernels = kernels_for(cuda.backend, "tuned")
            fronts_selftest.compare_with_numpy(kernels, dtype)
            selftest.compare_with_portable(kernels, "dense", dtype)
    for dtype in DTYPES[:2]:  # Its results are compared in tests/nonlinear.
        with places.checking_races(cuda):
            cuda.minimize(
                rosenbrock(cuda.xp),
                noise((2, 40), dtype),
                jac=True,
                method="lbfgs",
                memory=2,
                maxiter=4,
                batched=True,
            )
    assert cuda.launched == set(source.instances())
