"""Multigrid's hierarchy, its cycle, how it adapts, and `Solver.update`."""

import re

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import gpucg
from gpucg.preconditioners import AMG
from gpucg.preconditioners.multigrid import hierarchy, multigrid
from tests.support.problems import (
    anisotropic,
    elastic_beam,
    graph_with_hubs,
    noise,
    perturbed,
    relative_residual,
    shuffled,
    tridiagonal,
)

pytestmark = pytest.mark.usefixtures("tuned")


def preconditioner(solver):
    return solver._setups.made[None].strategy.M.operator


@pytest.mark.parametrize("coarsening", ["classical", "aggregation"])
@pytest.mark.parametrize("kind", ["hubs", "star", "expander", "cliques"])
def test_fill_keeps_to_the_budget(kind, coarsening):
    n, generator = 6000, np.random.default_rng(0)
    rows = np.repeat(np.arange(n), 4)
    columns = {"star": rows % 2, "cliques": rows // 40 * 40 + generator.integers(41, size=4 * n)}.get(
        kind, generator.integers(n, size=4 * n)
    )
    edges = scipy.sparse.csr_array((np.ones(4 * n), (rows, columns % n)), shape=(n, n))
    A = scipy.sparse.csgraph.laplacian(edges + edges.T) + 1e-3 * scipy.sparse.eye_array(n)
    A = graph_with_hubs(n, 5) if kind == "hubs" else scipy.sparse.csr_array(A)
    solver = gpucg.Solver(A, M=AMG(coarsening=coarsening))
    assert sum(entries for _, entries in preconditioner(solver).sizes) <= 3 * A.nnz + hierarchy.COARSEST**2
    assert solver.solve(noise(n)).preconditioner == "amg"


@pytest.mark.parametrize("coarsening", ["classical", "aggregation"])
def test_floating_parts_of_a_graph_are_not_amplified(coarsening):
    parts = [gpucg.gallery.diffusion((side, side + 1)) for side in (*range(2, 30), 150)]
    A = scipy.sparse.block_diag(parts, format="csr")
    A = A - scipy.sparse.diags_array(A.sum(axis=1))
    result = gpucg.solve(A, b := A @ noise(A.shape[0]), M=AMG(coarsening=coarsening), rtol=1e-10)
    assert result.iterations < 40
    assert relative_residual(A, b, result.x) <= 1e-10


def test_levels_are_single_only_where_that_is_safe():
    assert preconditioner(gpucg.Solver(gpucg.gallery.poisson((120, 120)), M="amg")).single
    chain = gpucg.Solver(gpucg.gallery.poisson(300_000), M="amg")
    assert not preconditioner(chain).single
    assert chain.solve(noise(300_000), rtol=1e-6).iterations < 30


def test_levels_are_built_again_in_double_if_single_fails(monkeypatch):
    links = np.where(np.arange(30_001) % 3000 == 0, 1e-11, 1) * (1 + noise(30_001) ** 2)
    A = scipy.sparse.diags_array([links[1:] + links[:-1], -links[1:-1], -links[1:-1]], offsets=[0, 1, -1])
    foreseen = gpucg.solve(A, noise(30_000), M="amg", rtol=1e-2)
    monkeypatch.setattr(multigrid, "_SINGLE_CONDITION", np.inf)
    unforeseen = gpucg.solve(A, noise(30_000), M="amg", rtol=1e-2)
    assert ["built again in double" in result.message for result in (foreseen, unforeseen)] == [False, True]


def test_scattered_rows_are_renumbered_unseen():
    A, b, seen = shuffled(gpucg.gallery.diffusion((200, 200))), noise((40_000, 2)), []
    solver = gpucg.Solver(A, M="amg")
    result = solver.solve(b, x0=b, callback=lambda state: seen.append(state.x))
    assert "renumbered" in repr(solver)
    assert relative_residual(A, b, result.x) <= 1e-8
    assert relative_residual(A, b, seen[-1]) <= 1e-7
    assert "renumbered" not in repr(gpucg.Solver(gpucg.gallery.diffusion((200, 200)), M="amg"))


@pytest.mark.parametrize("M", ["auto", "jacobi"])
def test_jacobi_is_renumbered_on_a_mesh_but_not_on_a_random_graph(M):
    mesh = shuffled(gpucg.gallery.poisson((40, 40, 25)))
    pairs = np.arange(120_000) // 3, np.random.default_rng(0).integers(40_000, size=120_000)
    edges = scipy.sparse.csr_array((np.ones(120_000), pairs), shape=mesh.shape)
    random = scipy.sparse.csgraph.laplacian(edges + edges.T) + 1e-3 * scipy.sparse.eye_array(40_000)
    for A, expected in (mesh - scipy.sparse.diags_array(mesh.sum(axis=1) - 0.1), True), (random, False):
        solver = gpucg.Solver(A, M=M)
        result = solver.solve(b := noise(40_000), rtol=1e-3)
        assert ("renumbered" in repr(solver)) == expected
        assert relative_residual(A, b, result.x) <= 1e-3


@pytest.mark.parametrize(("columns", "weights"), [(1, 2), (2, 3)])
def test_one_column_gets_a_sparser_first_interpolation(monkeypatch, columns, weights):
    built = []
    build = AMG.build
    monkeypatch.setattr(AMG, "build", lambda *given: built.append(build(*given)) or built[0])
    result = gpucg.solve(gpucg.gallery.diffusion((20, 20, 20)), noise((8000, columns)), M="amg")
    assert result.iterations.max() < 18
    assert [np.diff(level.negated_prolongation.indptr).max() for level in built[0].levels[:2]] == [weights, 3]


def test_repr_shows_the_levels():
    head, summary, *levels = repr(gpucg.Solver(gpucg.gallery.poisson((40, 40)), M="amg")).split("\n  ")
    assert head == "<gpucg.Solver: 1,600 unknowns, 7,840 entries, float64 on cpu, M='amg'"
    assert levels[0] == "level 0: 1,600 rows, 7,840 entries"
    fill = sum(int(re.search(r"([\d,]+) entries", line)[1].replace(",", "")) for line in levels) / 7840
    assert re.fullmatch(rf"{len(levels)} levels, fill {fill:.2f}, memory 0\.[1-9] MiB", summary)


@pytest.mark.parametrize("M", ["amg", AMG(coarsening="aggregation"), "fsai", "block-jacobi"], ids=str)
def test_setup_stays_on_the_gpu(cuda, counting, M):
    A = gpucg.gallery.diffusion((40, 40))
    on_device, b = cuda.put(A), noise(1600)
    with counting() as counts:
        solver = gpucg.Solver(on_device, M=M)
    levels = re.findall(r"level \d+: ([\d,]+) rows, ([\d,]+) entries", repr(solver))
    rows, entries = (int(count.replace(",", "")) for count in levels[-1]) if levels else (0, 0)
    coarsest = 12 * entries + 4 * rows  # It is inverted on the host.
    assert rows <= 200
    assert counts.bytes_to_host - coarsest < (A.data.nbytes + A.indices.nbytes) / 20
    result, on_cpu = solver.solve(cuda.put(b), rtol=1e-3), gpucg.Solver(A, M=M)
    assert (result.backend, result.preconditioner) == ("cuda/tuned", getattr(M, "name", M))
    assert repr(solver).split("\n")[2:] == repr(on_cpu).split("\n")[2:]
    assert result.iterations == on_cpu.solve(b, rtol=1e-3).iterations


@pytest.mark.slow
@pytest.mark.parametrize("M", ["auto", "amg", "fsai", "chebyshev", "cholesky"])
def test_update_solves_the_new_matrix(place, M):
    A, b = gpucg.gallery.diffusion((14, 14)), noise(196)
    solver = gpucg.Solver(place.put(A), M=M, kernels=place.kernels)
    for new in perturbed(A, 0.02), 3 * perturbed(A, 0.3), tridiagonal(196) + scipy.sparse.eye_array(196):
        solver.update(place.put(new))
        assert relative_residual(new, b, place.get(solver.solve(place.put(b), rtol=1e-3).x)) <= 1e-3


def test_update_keeps_as_much_as_still_serves():
    A, b = gpucg.gallery.diffusion((90, 90)), noise(8100)
    solver, kept = gpucg.Solver(A, M="amg"), []
    for new in perturbed(A, 0.02), 1e4 * A, scipy.sparse.csr_array(anisotropic(90, 100)):
        before = preconditioner(solver)
        solver.update(new)
        after = preconditioner(solver)
        kept.append("all" if after.levels is before.levels else "P" if after.sizes == before.sizes else "")
        assert solver.solve(b).iterations <= 1.3 * gpucg.Solver(new, M="amg").solve(b).iterations
    assert kept == ["all", "P", ""]


def test_update_rebuilds_when_solves_have_slowed():
    A, b = gpucg.gallery.diffusion((90, 90)), noise(8100)
    solver = gpucg.Solver(A, M="amg")
    fresh, levels = solver.solve(b).iterations, preconditioner(solver).levels
    solver.update(A)
    assert preconditioner(solver).levels is levels
    assert solver.solve(b, method="steepest-descent").iterations > 1.3 * fresh
    solver.update(A)
    assert preconditioner(solver).levels is not levels


def test_failed_update_leaves_the_solver_as_it_was():
    A, b = gpucg.gallery.diffusion((20, 20)), noise(400)
    solver = gpucg.Solver(A, M="amg")
    before = solver.solve(b).x
    with pytest.raises(ValueError, match="symmetric"):
        solver.update(scipy.sparse.triu(A))
    with pytest.raises(ValueError, match=r"A has shape \(5, 5\), but the Solver's matrix has \(400, 400\)"):
        solver.update(np.eye(5))
    assert_array_equal(solver.solve(b).x, before)


def scaled(A, scales):
    S = scipy.sparse.diags_array(scales)
    return scipy.sparse.csr_array(S @ A @ S)


@pytest.mark.parametrize("shape", [(150, 150), (24, 24, 24)])
@pytest.mark.parametrize("kind", ["unit diagonal", "random"])
def test_diagonal_scaling_is_undone(shape, kind):
    A = gpucg.gallery.diffusion(shape)
    b = noise(A.shape[0]) * np.sqrt(A.diagonal())
    scales = A.diagonal() ** -0.5 * (1 if kind == "unit diagonal" else np.exp(noise(A.shape[0], seed=1)))
    result = gpucg.solve(scaled(A, scales), scales * b, M="amg")
    assert result.converged
    assert result.iterations <= 1.3 * gpucg.solve(A, b, M="amg").iterations


@pytest.mark.parametrize("place", ["portable", "gpu"], indirect=True)
def test_diagonal_scaling_is_undone_on_every_device(place):
    A = gpucg.gallery.diffusion((40, 40))
    unit = scaled(A, A.diagonal() ** -0.5)
    result = place.solve(unit, noise(1600), M="amg")
    assert (result.converged, result.preconditioner) == (True, "amg")
    assert result.iterations <= 1.3 * gpucg.solve(A, noise(1600), M="amg").iterations


@pytest.mark.parametrize("numbering", ["by node", "shuffled"])
def test_many_columns_repay_finding_the_slow_modes(numbering):
    A = elastic_beam((40, 5, 5))
    A = A if numbering == "by node" else shuffled(A)
    b = noise((A.shape[0], 8))
    few = gpucg.solve(A, b[:, :7], M="amg")
    many = gpucg.solve(A, b, M="amg")
    assert relative_residual(A, b, many.x) <= 1e-8
    assert many.iterations.max() < 0.6 * few.iterations.max()


@pytest.mark.slow
def test_slow_modes_are_found_on_the_gpu(cuda):
    A = elastic_beam((24, 3, 3))
    b = noise((A.shape[0], 8))
    result = cuda.solve(A, b, M="amg", rtol=1e-5)
    assert result.iterations.max() < 0.7 * gpucg.solve(A, b[:, 0], M="amg", rtol=1e-5).iterations
