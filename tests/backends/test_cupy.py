"""gpucg as a CuPy user meets it: their formats, devices, streams and allocators."""

import contextlib
import decimal
import fractions
import threading

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.cli import main
from tests.support import places
from tests.support.gpu_costs import own_pool
from tests.support.problems import definite, noise, relative_residual, rosenbrock, tridiagonal, wiggle

places.require_gpu()
pytestmark = pytest.mark.usefixtures("cuda")

import cupy  # noqa: E402
import cupyx.scipy.sparse  # noqa: E402
import cupyx.scipy.sparse.linalg  # noqa: E402

A, B = gpucg.gallery.diffusion((5, 6)), noise((30, 3))
NAMES = ["jacobi", "block-jacobi", "chebyshev", "fsai", "amg", "nystrom"]


def assert_solves(matrix, host=A, b=B, **options):
    result = gpucg.solve(matrix, cupy.asarray(b), **options)
    assert result.backend == f"cuda/{options.get('kernels', 'tuned')}"
    assert relative_residual(host, b, result.x.get()) <= (1e-8 if result.x.dtype.char in "dD" else 1.1e-5)
    return result


@pytest.fixture
def second(cuda):
    """Device 1, while device 0 stays current."""
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU; set GPUCG_TEST_STANDIN=1")
    yield gpucg.get_backend("cuda:1")
    assert cupy.cuda.Device().id == 0


@pytest.mark.parametrize("kernels", ["tuned", pytest.param("portable", marks=pytest.mark.slow)])
@pytest.mark.parametrize("container", ["matrix", "array"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia"])
@pytest.mark.slow
def test_every_sparse_format(form, container, kernels):
    host = scipy.sparse.csr_matrix(A + 0.1j * (scipy.sparse.triu(A, 1) - scipy.sparse.tril(A, -1)))
    matrix = getattr(cupyx.scipy.sparse, f"{form}_{container}")(host.asformat(form))
    assert_solves(matrix, host, kernels=kernels)
    assert (matrix.get() != host).nnz == 0


@pytest.mark.parametrize("kernels", ["tuned", pytest.param("portable", marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.slow
def test_strided_parts_and_wide_indices(form, index, kernels):
    parts = (A.data, A.indices.astype(index), A.indptr.astype(index))
    views = tuple(cupy.asarray(np.repeat(part, 2))[::2] for part in parts)
    matrix = getattr(cupyx.scipy.sparse, f"{form}_array")(views, A.shape)
    assert (matrix.indices.dtype, matrix.data.flags.c_contiguous) == (index, False)
    assert_solves(matrix, kernels=kernels)


def test_boolean_and_empty_matrices():
    assert_solves(cupyx.scipy.sparse.csr_matrix(scipy.sparse.eye(30, dtype=bool)), np.eye(30))
    for form in ("csr", "csc", "coo"):
        empty = getattr(cupyx.scipy.sparse, f"{form}_matrix")((3, 3))
        assert not gpucg.solve(empty, cupy.ones(3), on_failure="ignore").converged


@pytest.mark.parametrize("form", ["coo", "csr"])
@pytest.mark.slow
def test_repeated_entries_are_summed_on_the_device_in_a_fixed_order(cuda, counting, form):
    host, answers = tridiagonal(300).tocoo() + 9 * scipy.sparse.eye(300), []
    entries = host.tocsr().tocoo()
    shares = np.outer(entries.data, [0.1, 0.7, 0.2]).ravel()
    rows, columns = (cupy.asarray(np.repeat(part, 3)) for part in (entries.row, entries.col))
    layout = [(rows, columns)] if form == "coo" else [columns, cupy.asarray(3 * host.tocsr().indptr)]
    matrix = getattr(cupyx.scipy.sparse, f"{form}_matrix")((cupy.asarray(shares), *layout), host.shape)
    for schedule in range(2):
        with places.checking_races(cuda, schedule), counting() as counts:
            result = gpucg.solve(matrix, cupy.asarray(wiggle(300)), M="jacobi")
        assert counts.bytes_to_host < 8 * 300 / 2
        answers.append(result.x.get())
    assert_array_equal(*answers)
    assert relative_residual(host, wiggle(300), answers[0]) <= 1e-8
    assert_array_equal(matrix.data.get(), shares)


@pytest.mark.parametrize("value", [-1, 30, 2**30])
@pytest.mark.parametrize(
    ("form", "part"), [("coo", "row"), ("coo", "col"), ("csc", "indices"), ("csc", "indptr")]
)
def test_indices_out_of_range_are_refused(form, part, value):
    matrix = cupyx.scipy.sparse.csr_matrix(A).asformat(form)
    getattr(matrix, part)[1] = value
    with pytest.raises(ValueError, match="A is a malformed sparse matrix"):
        gpucg.solve(matrix, cupy.asarray(B))


def test_views_and_stacks():
    dense = definite(30, complex)
    wide = cupy.asarray(np.repeat(np.stack([dense, 2 * dense]), 2, axis=2))
    assert_solves(wide[0, :, ::2], dense)
    assert_solves(cupy.asfortranarray(wide[0, :, ::2]), dense)
    assert_solves(wide[::-1, :, ::2], np.stack([2 * dense, dense]))
    assert_solves(cupy.broadcast_to(wide[0, :, ::2], (2, 30, 30)), dense)
    guess = cupy.asarray(np.linalg.solve(dense, B)[::-1].copy())[::-1]
    assert not assert_solves(wide[0, :, ::2], dense, x0=guess).iterations.any()


@pytest.mark.parametrize("kernels", ["tuned", pytest.param("portable", marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("M", NAMES)
def test_every_preconditioner(M, dtype, kernels):
    host = A.astype(dtype)
    result = assert_solves(cupyx.scipy.sparse.csr_matrix(host), host, B.astype(dtype), M=M, kernels=kernels)
    assert result.preconditioner == M


def test_near_nullspace_on_the_device():
    M = gpucg.preconditioners.AMG(near_nullspace=cupy.ones(30))
    assert assert_solves(cupyx.scipy.sparse.csr_matrix(A), M=M).preconditioner == "amg"


@pytest.mark.parametrize("kernels", ["tuned", pytest.param("portable", marks=pytest.mark.slow)])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("a", "b", "dtypes"),
    [
        (1, 1e-39, "ff"),
        (1, 1e-39j, "fF"),
        (1, 1e-39, "df"),
        (2.0**-130, 1e-30, "ff"),
        (2.0**40, 2.0**-100, "ff"),
    ],
)
@pytest.mark.slow
def test_subnormal_single_precision_is_not_flushed(cuda, a, b, dtypes, sparse, kernels):
    matrix, b = (a * np.eye(2)).astype(dtypes[0]), np.full(2, b, dtypes[1])
    result = gpucg.solve(
        cuda.put(scipy.sparse.csr_array(matrix) if sparse else matrix), cuda.put(b), kernels=kernels
    )
    assert_allclose(result.x.get(), b.astype(complex) / a, rtol=1e-6)


def test_second_device(second):
    matrix, b = second.asarray(A), second.asarray(B)
    with cupy.cuda.Device(1):
        others = matrix.tocsc(), matrix.tocoo(), matrix.toarray(), -matrix
    for M in NAMES:
        x = gpucg.solve(matrix, b, M=M, x0=b).x
        assert x.device.id == 1
        assert relative_residual(A, B, x.get()) <= 1e-8
    for given, sign in zip((matrix, *others), (1, 1, 1, 1, -1), strict=True):
        x, info = gpucg.compat.cg(given, b[:, :1], "Mb", M=given, rtol=1e-9)
        assert (x.device.id, info) == (1, 0)
        assert_allclose(sign * A @ x.get(), B[:, 0], atol=1e-7)
    assert gpucg.solve(others[2][None], b).x.device.id == 1
    assert gpucg.conjugate_directions(matrix, b, b).x.device.id == 1
    assert gpucg.conjugate_basis(matrix, b).device.id == 1
    with pytest.raises(RuntimeError, match="cuda:99 does not exist"):
        gpucg.get_backend("cuda:99")


@pytest.mark.parametrize("device", ["cpu", "cuda:0"])
def test_second_device_sends_its_data_when_asked(second, device):
    with cupy.cuda.Device(1):
        matrix = second.asarray(A).tocoo()
    with pytest.raises(ValueError, match="b is on cuda:0 but the solve runs on cuda:1"):
        gpucg.solve(matrix, cupy.asarray(B))
    current = []
    result = gpucg.solve(
        matrix, second.asarray(B), device=device, callback=lambda _: current.append(cupy.cuda.Device().id)
    )
    assert (result.x.device.id, set(current)) == (1, {1})
    assert relative_residual(A, B, result.x.get()) <= 1e-8


def test_users_code_runs_with_the_device_of_b_current(second):
    matrix, b, current = second.asarray(A), second.asarray(B), []

    def noted(function):
        return lambda *given: current.append(cupy.cuda.Device().id) or function(*given)

    operator = cupyx.scipy.sparse.linalg.LinearOperator(A.shape, noted(lambda v: matrix @ v), dtype=float)
    for given, M in ((operator, operator), (noted(lambda V: matrix @ V), None), (matrix, operator)):
        result = gpucg.Solver(given, M=M).solve(b, callback=noted(lambda state: state.x + 1))
        assert relative_residual(A, B, result.x.get()) <= 1e-8
    assert gpucg.compat.cg(operator, b[:, 0], "Mb", M=operator, callback=noted(lambda x: x + 1))[1] == 0
    assert gpucg.conjugate_basis(operator, b).device.id == 1
    fun, hessp = noted(lambda x: (x @ (matrix @ x), 2 * (matrix @ x))), noted(lambda x, v: 2 * (matrix @ v))
    for options in ({"M": operator}, {"method": "newton-cg", "hessp": hessp}):
        assert (
            gpucg.minimize(fun, b[:, 0], jac=True, callback=noted(lambda state: None), **options).x.device.id
            == 1
        )
    assert gpucg.compat.minimize(fun, b[:, 0], jac=True).success
    assert set(current) == {1}


def test_wrapped_matrix_is_an_operator():
    assert_solves(cupyx.scipy.sparse.linalg.aslinearoperator(cupyx.scipy.sparse.csr_matrix(A)), M="chebyshev")


@pytest.mark.parametrize("allocator", ["pool", "managed", "none"])
def test_other_allocators_ignore_the_default_pool(allocator):
    chosen = {"pool": cupy.cuda.MemoryPool().malloc, "managed": cupy.cuda.malloc_managed, "none": None}[
        allocator
    ]
    cupy.get_default_memory_pool().set_limit(1)
    try:
        with cupy.cuda.using_allocator(chosen):
            assert_solves(A, device="cuda")
    finally:
        cupy.get_default_memory_pool().set_limit(0)


def test_pool_that_holds_the_whole_device_is_no_shortage(counting):
    with own_pool():
        cupy.cuda.alloc(cupy.cuda.runtime.memGetInfo()[0] // 512 * 512)
        assert_solves(A, device="cuda")


def test_wide_b_is_solved_in_chunks():
    host, b = tridiagonal(500) + 20 * scipy.sparse.eye_array(500), noise((500, 40))
    with own_pool(2 * b.nbytes):
        assert relative_residual(host, b, gpucg.solve(host, b, device="cuda").x) <= 1e-8


def test_large_matrix_is_told_how_much_is_needed():
    with own_pool(2**20), pytest.raises(MemoryError, match=r"A needs 2 MiB on cuda:0.*float32"):
        gpucg.Solver(np.eye(512), device="cuda")


def test_any_number_serves_as_a_setting():
    matrix, b = cupyx.scipy.sparse.csr_matrix(A), cupy.asarray(B[:, 0])
    expected = gpucg.solve(matrix, b, rtol=0, atol=0.125).iterations
    for atol in (
        cupy.asarray(0.125),
        cupy.asarray(0.125, "float32"),
        fractions.Fraction(1, 8),
        decimal.Decimal("0.125"),
    ):
        assert (
            gpucg.solve(matrix, b, rtol=cupy.asarray(0), atol=atol, maxiter=cupy.asarray(99)).iterations
            == expected
        )
        assert gpucg.compat.cg(matrix, b, atol=atol)[1] == 0
    search = gpucg.line_search.HagerZhang(
        c1=cupy.asarray(0.01), c2=cupy.asarray(0.5), epsilon=cupy.asarray(1e-9)
    )
    assert gpucg.minimize(
        lambda x: (x @ x, 2 * x), b, jac=True, gtol=cupy.asarray(1e-3), line_search=search
    ).converged
    for wrong in (cupy.ones(2), cupy.asarray(1j), cupy.asarray(True)):
        with pytest.raises(TypeError, match="atol is"):
            gpucg.solve(matrix, b, atol=wrong)


def test_all_work_goes_to_the_callers_stream(cuda):
    with places.checking_races(cuda), cupy.cuda.Stream(non_blocking=True):
        host = tridiagonal(40)
        matrix = cupyx.scipy.sparse.csr_matrix(host) * 1
        assert assert_solves(matrix, host, wiggle(40), M="jacobi").iterations > 32
        assert assert_solves(matrix, host, wiggle(40), M="cholesky").iterations == 1
        assert gpucg.minimize(rosenbrock(cuda.xp), cupy.zeros(2), jac=True, method="lbfgs").converged


@pytest.mark.parametrize("M", ["jacobi", "chebyshev", "nystrom"])
def test_set_up_on_one_stream_serves_another(cuda, M):
    with places.checking_races(cuda):
        with cupy.cuda.Stream(non_blocking=True):
            solver = gpucg.Solver(cupyx.scipy.sparse.csr_matrix(A), M=M)
        with cupy.cuda.Stream(non_blocking=True):
            assert solver.solve(cupy.asarray(B)).converged


def test_casts_made_on_one_stream_serve_another(cuda, monkeypatch):
    """A second solve starts on another stream each time that the first has just stored something."""
    from gpucg.kernels.cuda.launching import Launcher

    solver, b = gpucg.Solver(cupyx.scipy.sparse.csr_matrix(A), precision="mixed"), cupy.asarray(B)
    run, outer, verdicts = Launcher.run, threading.get_ident(), []

    def intrude():
        with cupy.cuda.Stream(non_blocking=True):
            verdicts.append(solver.solve(b).converged)

    def interrupted(kernels, name, *rest):
        if threading.get_ident() == outer and not verdicts and name.startswith("update_residual<float>"):
            thread = threading.Thread(target=intrude)
            thread.start()
            thread.join()
        run(kernels, name, *rest)

    monkeypatch.setattr(Launcher, "run", interrupted)
    with places.checking_races(cuda), cupy.cuda.Stream(non_blocking=True):
        assert solver.solve(b).converged
    assert verdicts == [True]


def test_command(tmp_path, capsys):
    scipy.sparse.save_npz(tmp_path / "A.npz", A)
    assert main(["solve", str(tmp_path / "A.npz"), "--out", str(tmp_path / "x.npy")]) == 0
    assert "cuda/tuned" in capsys.readouterr().out
    assert relative_residual(A, np.ones(30), np.load(tmp_path / "x.npy")) <= 1e-8


def test_auto_goes_on_with_jacobi_if_multigrid_does_not_fit(monkeypatch):
    for quote in "least", "expected":  # So "auto" wants it.
        monkeypatch.setattr(f"gpucg.linear.auto.rungs.MultigridRung.{quote}", lambda *_: 0.0)
    host = gpucg.gallery.diffusion((12, 12, 12))
    matrix, b = cupyx.scipy.sparse.csr_matrix(host), cupy.asarray(noise(12**3))
    assert gpucg.solve(matrix, b, rtol=1e-3).preconditioner == "amg"
    with own_pool(40 * host.nnz):
        result = gpucg.solve(matrix, b, rtol=1e-3)
    assert (result.converged, result.preconditioner) == (True, "jacobi")
    assert "'amg' was dropped, because it did not fit in memory" in result.message


def test_chunks_need_no_room_to_be_joined():
    host, b = tridiagonal(500) + 20 * scipy.sparse.eye_array(500), noise((500, 60))
    on_device = cupy.asarray(b)
    with own_pool(int(1.7 * b.nbytes)):
        x = gpucg.solve(host, on_device, device="cuda", M="jacobi").x
    assert relative_residual(host, b, x.get()) <= 1e-8


def test_capture_that_another_thread_spoils_gives_way_to_plain_launches(cuda, monkeypatch):
    from gpucg.kernels.cuda.kernels import CudaKernels

    assert_solves(A, device="cuda", M="jacobi")  # The self-test comes first.
    record = CudaKernels.record
    captures = []

    def wait_for_the_device():
        with contextlib.suppress(cupy.cuda.runtime.CUDARuntimeError):
            cupy.cuda.Device(0).synchronize()

    def disturbed(kernels, step):
        def interrupted():
            if cupy.cuda.get_current_stream().is_capturing():
                captures.append(threading.Thread(target=wait_for_the_device))
                captures[-1].start()
                captures[-1].join()
            step()

        recorded = record(kernels, interrupted)
        assert recorded is interrupted
        return recorded

    monkeypatch.setattr(CudaKernels, "record", disturbed)
    assert_solves(A, device="cuda", M="jacobi", kernels="tuned")
    assert captures


def test_list_of_vectors_is_told_what_to_pass():
    with pytest.raises(TypeError, match=r"b is a list of arrays on a GPU; pass one array, such as stack"):
        gpucg.solve(cupyx.scipy.sparse.csr_matrix(A), [cupy.asarray(column) for column in B.T])


def test_object_with_only_the_cuda_array_interface():
    class Bare:
        def __init__(self, array):
            self.array = array
            self.__cuda_array_interface__ = array.__cuda_array_interface__

    result = gpucg.solve(Bare(cupy.asarray(A.toarray())), Bare(cupy.asarray(B)))
    assert result.backend.startswith("cuda")
    assert relative_residual(A, B, result.x.get()) <= 1e-8


def test_jax_sparse_matrix_is_rebuilt_on_its_gpu(cuda, counting, monkeypatch):
    """JAX has no GPU here, so CuPy's arrays take the place of its own."""
    places.optional("jax")
    from jax.experimental import sparse

    from gpucg.autodiff import jax_forms as rules

    form = rules.form_of(sparse.BCOO.from_scipy_sparse(A), B)
    padded = np.r_[np.stack(A.tocoo().coords, axis=1), [A.shape]]
    monkeypatch.setattr(rules, "cuda_backend_of", lambda library: library)
    matrix = form.rebuilt(cupy.asarray(padded), cupy.asarray(np.r_[A.tocoo().data, 7.0]))
    assert_solves(matrix)
