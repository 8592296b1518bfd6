"""The sparse kernels of a set-up agree with their reference, and the CPU's and the GPU's with each other."""

import contextlib

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucg
from gpucg.backends.storage import Csr
from gpucg.comm.base import COMM_SELF
from gpucg.comm.partition import Partition
from gpucg.kernels.portable.sparse import DEPENDS, INFLUENCES, SparseKernels
from gpucg.kernels.rowwise.kernels import RowwiseKernels
from gpucg.kernels.select import kernels_for, sparse_kernels_for
from gpucg.operators.local_rows import LocalRows
from gpucg.preconditioners.multigrid import coarsening, formulas, strength
from tests.support import places
from tests.support.problems import graph_with_hubs, noise

REFERENCE = SparseKernels()


def csr(matrix, index=np.int32):
    matrix = scipy.sparse.csr_array(matrix).sorted_indices()
    return Csr(matrix.indptr.astype(index), matrix.indices.astype(index), matrix.data, matrix.shape)


def scattered(shape, dtype=float, index=np.int32, seed=0):
    """With empty rows, and one that is nearly full."""
    values = noise(shape, dtype, seed) * (noise(shape, seed=seed + 1) > 1.3)
    values[::7], values[3, 1:] = 0, 1.5
    return csr(values, index)


def dense(A):
    return scipy.sparse.csr_array(A.arrays[::-1], shape=A.shape).toarray()


def converted(value, convert):
    if isinstance(value, Csr):
        return Csr.of(value, convert)
    if isinstance(value, tuple):
        return tuple(converted(part, convert) for part in value)
    return convert(value) if hasattr(value, "ndim") and not isinstance(value, np.dtype) else value


def assert_same(actual, expected):
    if isinstance(expected, tuple):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, Csr):
        assert all(len(set(row)) == len(row) for row in np.split(actual.indices, actual.indptr[1:-1]))
        assert_same(dense(actual), dense(expected))
    else:
        assert_allclose(actual, expected, rtol=1e-11, atol=1e-13)


@pytest.fixture(params=["tuned", "gpu"])
def place(request):
    with places.opened(request.param) as opened:
        yield opened


@pytest.fixture
def agrees(place):
    sparse = sparse_kernels_for(kernels_for(place.backend, "tuned"))
    assert isinstance(sparse, RowwiseKernels)

    def check(kernel, *arguments):
        given = converted(arguments, place.put)
        with contextlib.nullcontext() if kernel == "adjoint" else places.checking_races(place):
            actual = converted(getattr(sparse, kernel)(*given), place.get)
        assert_same(actual, getattr(REFERENCE, kernel)(*arguments))

    return check


KINDS = pytest.mark.parametrize(("dtype", "index"), [(float, np.int32), (complex, np.int64)])


@KINDS
def test_passes_over_rows(agrees, dtype, index):
    A = scattered((70, 70), dtype, index)
    agrees("row_statistics", A)
    agrees("absolute_product", A, noise(70))
    agrees("rescale", A, noise(70), noise(70, seed=1), np.dtype(dtype))
    agrees("select", A, noise(A.entries) > 0)
    agrees("adjoint", scattered((70, 30), dtype, index))


def test_largest_entries_with_ties(agrees):
    A = scattered((70, 70))
    agrees("largest", A.with_values(np.round(A.data)), 3)


@KINDS
@pytest.mark.parametrize("width", [20, 70_000], ids=["direct table", "hash table"])
def test_product(agrees, dtype, index, width):
    narrow = scattered((40, 20), dtype, index, seed=2)
    spread = Csr(narrow.indptr, narrow.indices * (2048 if width > 20 else 1), narrow.data, (40, width))
    agrees("product", scattered((70, 40), dtype, index), spread)  # Multiples of 2048 all collide.


def test_product_over_its_limit_is_not_made(place):
    sparse, A = sparse_kernels_for(kernels_for(place.backend, "tuned")), scattered((30, 30))
    entries, A = REFERENCE.product(A, A).entries, converted(A, place.put)
    assert sparse.product(A, A, entries).entries == entries
    assert sparse.product(A, A, entries - 1) is None


@pytest.mark.parametrize("most", [1, 4])
@pytest.mark.parametrize("problem", ["grid", "hubs"])
def test_classical_coarsening(agrees, problem, most):
    A = gpucg.gallery.diffusion((18, 19)) if problem == "grid" else graph_with_hubs(300, 2)
    A = csr(A + scipy.sparse.diags_array(1e6 * (np.arange(A.shape[0]) % 50 == 0)))
    diagonal, sums, least = REFERENCE.row_statistics(A)
    whole = Partition(COMM_SELF, (0, A.shape[0]))
    graph = strength.classical(
        REFERENCE, LocalRows.of(A, whole, whole, REFERENCE.backend), diagonal, sums, least
    )
    keys = formulas.hashed(np.arange(A.shape[0]))
    is_coarse = coarsening.pmis(REFERENCE, graph, keys)
    agrees("strength", A, np.where(diagonal < 1e6, least / 4, -np.inf))
    agrees("neighbour_max", A, graph.flags, DEPENDS | INFLUENCES, keys, np.arange(1, A.shape[0], 3))
    given = A, graph.flags, (np.cumsum(is_coarse) * is_coarse - 1).astype("i4")
    agrees("direct_couplings", *given, count := int(is_coarse.sum()))
    agrees("interpolation", *given, *REFERENCE.direct_couplings(*given, count), (keys, keys[is_coarse]), most)


@KINDS
def test_orthonormalise_with_dependent_columns(agrees, dtype, index):
    owners = np.repeat([0, 1, 3, 4], [1, 2, 9, 28])
    groups = csr(scipy.sparse.coo_array((np.ones(40), (owners, np.arange(40) * 7 % 40))), index)
    agrees("orthonormalise", groups, noise((40, 3), dtype))


@KINDS
def test_inverse_factor(agrees, dtype, index):
    root = dense(scattered((50, 50), dtype))
    A = root @ root.conj().T + np.eye(50)
    agrees("inverse_factor", csr(A, index), csr(np.triu(np.tril(np.ones((50, 50))), -4), index))


def test_gpu_builds_the_cpus_bits(cuda):
    A = gpucg.gallery.diffusion((30, 31))
    on_cpu, on_gpu = (
        gpucg.Solver(matrix, M="amg", kernels="tuned")._setups.made[None].strategy.M.operator
        for matrix in (A, cuda.put(A))
    )
    assert on_cpu.sizes == on_gpu.sizes
    assert len(on_cpu.sizes) > 2
    for one, other in zip(on_cpu.levels[:-1], on_gpu.levels, strict=False):
        assert_array_equal(dense(one.matrix), dense(converted(other.matrix, cuda.get)))
