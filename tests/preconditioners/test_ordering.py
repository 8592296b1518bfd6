"""The orderings and the tree of fronts, against elimination by hand."""

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import gpucg
from gpucg.backends.host import HOST
from gpucg.factor.graph import graph_of
from gpucg.factor.layout import layout_of
from gpucg.factor.ordering import MinimumDegree, nested_dissection
from gpucg.factor.sharing import share_fronts
from gpucg.factor.tree import tree_of
from gpucg.kernels.graphs.buckets import Buckets
from gpucg.kernels.graphs.separators import ABOVE, BELOW, SEPARATOR, Split, refine, score_of
from gpucg.kernels.host_loops import HostLoops
from gpucg.kernels.select import kernels_for
from tests.support.problems import graph_with_hubs, truss

ORDERINGS = [lambda graph, loops: MinimumDegree(graph, loops).finish(np.inf), nested_dissection]


def host_loops(kind="tuned"):
    loops = HostLoops(kernels_for(HOST, kind))
    assert loops.is_compiled == (kind == "tuned")
    return loops


def analysed(A, ordering, loops):
    graph = graph_of(A.indptr, A.indices, loops)
    return graph, tree_of(graph, ordering(graph, loops), loops)


@given(st.integers(1, 60), st.floats(0, 0.3), st.integers(1, 3), st.integers(0, 99), st.booleans())
@pytest.mark.parametrize("ordering", ORDERINGS)
def test_fronts_hold_exactly_the_fill(ordering, nodes, density, unknowns, seed, is_lopsided):
    edges = scipy.sparse.random_array((nodes, nodes), density=density, rng=seed) + scipy.sparse.eye_array(
        nodes
    )
    pattern = edges if is_lopsided else edges + edges.T
    A = scipy.sparse.csr_array(scipy.sparse.kron(pattern, np.ones((unknowns, unknowns))))
    layouts = []
    for loops in host_loops(), host_loops("portable"):
        graph, tree = analysed(A, ordering, loops)
        layouts.append(layout_of(graph, tree, np.arange(len(tree.parents)), loops))
    for compiled, interpreted in zip(*layouts, strict=True):
        assert_array_equal(compiled, interpreted)

    layout = layouts[0]
    assert_array_equal(np.sort(layout.order), np.arange(A.shape[0]))
    filled = ((A + A.T).toarray() != 0)[np.ix_(layout.order, layout.order)]
    for front in range(len(layout.parents)):
        first, end = layout.pivot_starts[front : front + 2]
        later = end + np.flatnonzero(filled[first:end, end:].any(axis=0))
        filled[np.ix_(later, later)] = True
        rows = layout.rows[layout.row_starts[front] : layout.row_starts[front + 1]]
        assert_array_equal(rows, [*range(first, end), *later])


def test_unknowns_of_a_node_are_ordered_as_one():
    A = scipy.sparse.csr_array(scipy.sparse.kron(gpucg.gallery.poisson((9, 9)), np.ones((3, 3))))
    assert_array_equal(graph_of(A.indptr, A.indices, host_loops()).weights, np.full(81, 3))


@pytest.mark.parametrize("ordering", ORDERINGS)
def test_memory_of_a_plane_grows_nearly_in_proportion(ordering):
    small, large = (
        analysed(gpucg.gallery.poisson((side, side)), ordering, host_loops())[1] for side in (100, 316)
    )
    assert large.entries < 14 * small.entries
    assert large.flops.sum() < 30 * 316**3  # A band would take 316⁴.


def test_minimum_degree_pauses_on_a_hopeless_graph_and_can_go_on():
    A = graph_with_hubs(3000, 4)
    loops = host_loops()
    graph = graph_of(A.indptr, A.indices, loops)
    whole = MinimumDegree(graph, loops).finish(np.inf)
    flops = tree_of(graph, whole, loops).flops.sum()
    ordering = MinimumDegree(graph, loops)
    assert ordering.finish(flops / 100) is None
    assert_array_equal(ordering.finish(flops), whole)


def test_dissection_does_not_depend_on_the_threads(monkeypatch):
    A = gpucg.gallery.poisson((200, 170))
    orders = []
    for threads in 1, 5:
        loops = host_loops()
        loops.threads = threads
        orders.append(nested_dissection(graph_of(A.indptr, A.indices, loops), loops))
    assert_array_equal(*orders)


def scattered_mesh(nodes, dimensions, seed=0):
    points = np.random.default_rng(seed).random((nodes, dimensions))
    cells = scipy.spatial.Delaunay(points).simplices
    sizes = np.ptp(points[cells], axis=1).max(axis=1)
    cells = cells[sizes < 2.5 * np.median(sizes)]  # A mesher would not leave the slivers along the hull.
    corners = np.repeat(np.arange(len(cells)), dimensions + 1)
    incidence = scipy.sparse.csr_array((np.ones(cells.size), (corners, cells.ravel())))
    return scipy.sparse.csr_array(incidence.T @ incidence)


@pytest.mark.parametrize("seed", range(12))
def test_refined_separator_separates_and_is_no_worse(seed):
    A = scattered_mesh(300, 2 + seed % 2, seed) if seed % 3 else graph_with_hubs(300, 2)
    levels = scipy.sparse.csgraph.shortest_path(abs(A), unweighted=True, indices=20 * seed)
    sides = np.choose(np.sign(levels - np.median(levels).round()).astype(int) + 1, [BELOW, SEPARATOR, ABOVE])
    members = np.resize(np.flatnonzero(sides == SEPARATOR), 300)
    split = Split(A.indptr, A.indices, sides, np.bincount(sides, minlength=3), 0, members, np.zeros(300, int))
    buckets = Buckets(np.full(301, -1), *np.zeros((3, 300), int))
    before = score_of(split)
    refine(split, buckets, 40)
    assert score_of(split) < before
    assert not A[sides == BELOW][:, sides == ABOVE].nnz
    assert_array_equal(split.counts, np.bincount(sides, minlength=3))
    assert_array_equal(np.sort(members[: split.counts[SEPARATOR]]), np.flatnonzero(sides == SEPARATOR))
    assert (buckets.heads == -1).all()


@pytest.mark.parametrize("dear", [1, 10**6])
def test_refinement_is_the_same_compiled_and_interpreted(monkeypatch, dear):
    monkeypatch.setattr("gpucg.factor.ordering._DEAR_SEPARATOR", dear)
    A = scattered_mesh(900, 2)
    both = host_loops(), host_loops("portable")
    assert_array_equal(*(nested_dissection(graph_of(A.indptr, A.indices, each), each) for each in both))


def test_refinement_saves_a_third_of_the_flops_on_tetrahedra(monkeypatch):
    A = scattered_mesh(12_000, 3)
    refined = analysed(A, nested_dissection, host_loops())[1].flops.sum()
    monkeypatch.setattr("gpucg.kernels.graphs.dissection._LEAST_PATIENT", 10**6)
    assert refined < 2 / 3 * analysed(A, nested_dissection, host_loops("portable"))[1].flops.sum()


@pytest.mark.parametrize(
    ("make", "tried"),
    [
        (lambda: gpucg.gallery.poisson((200, 200)), ["nested-dissection"]),
        (lambda: gpucg.gallery.poisson((32, 32, 32)), ["nested-dissection"]),
        (lambda: gpucg.gallery.poisson((40, 40)), ["minimum-degree"]),
        (lambda: graph_with_hubs(8000, 2), ["minimum-degree", "nested-dissection"]),
    ],
    ids=["plane", "cube", "small", "hubs"],
)
def test_a_large_mesh_is_only_dissected(fronts, monkeypatch, make, tried):
    monkeypatch.setattr("gpucg.kernels.cpu.vectors.thread_count", lambda: 2)
    [analysis] = set(
        gpucg.Solver(make(), M="cholesky")._setups.made[None].candidates.context.of_pattern.values()
    )
    assert list(analysis._ordered) == tried


@pytest.mark.parametrize("threads", [2, 3, 8])
def test_threads_get_whole_subtrees_of_similar_work(threads):
    _, tree = analysed(scipy.sparse.csr_array(truss(150)), nested_dissection, host_loops())
    part_of, parts = share_fronts(tree, threads)
    assert parts == threads
    has_parent = tree.parents >= 0
    above = part_of[tree.parents[has_parent]]
    assert ((above == part_of[has_parent]) | (above == parts)).all()
    work = np.bincount(part_of, tree.work)
    assert work[:-1].max() < 1.3 * work[:-1].mean()
    assert work[-1] < 0.4 * work.sum()
