"""Systems whose slowest errors are not constants, so that multigrid for diffusion does not suit them."""

import numpy as np
import scipy.sparse as sp

from benchmarks import workloads


def plate(mesh="init_lshaped", refinements=6, stiffening=1e3):
    """A clamped Kirchhoff plate with Morley's elements, on an elastic bed."""
    import skfem
    from skfem.helpers import dd, ddot, trace
    from skfem.models import unit_load

    basis = skfem.Basis(
        getattr(skfem.MeshTri, mesh)().refined(refinements), skfem.ElementTriMorley(), intorder=2
    )
    bending = skfem.BilinearForm(
        lambda u, v, w: 0.7 * ddot(dd(u), dd(v)) + 0.3 * trace(dd(u)) * trace(dd(v)) + stiffening * u * v
    )
    return skfem.condense(
        bending.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs(), expand=False
    )


def rubber(sides=(2, 1), cells=90, poisson_ratio=0.499):
    """Nearly incompressible plane strain with quadratic triangles."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = skfem.MeshTri.init_tensor(*(np.linspace(0, side, int(side * cells) + 1) for side in sides))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=2)
    K = linear_elasticity(*lame_parameters(1e6, poisson_ratio)).assemble(basis)
    return skfem.condense(
        K,
        skfem.LinearForm(lambda v, w: -v[1]).assemble(basis),
        D=basis.get_dofs(lambda x: x[0] == 0),
        expand=False,
    )


def rollers(sides=(3, 1, 1), nodes=40_000):
    """Elasticity with all x, then all y, then all z. Each symmetry plane removes one component."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = workloads.box_mesh(sides, nodes)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
    K, free = linear_elasticity(*lame_parameters(7e10, 0.33)).assemble(basis), basis.nodal_dofs[mesh.p > 0]
    return K[free][:, free], skfem.LinearForm(lambda v, w: -2.7e4 * v[2]).assemble(basis)[free]


def eddy_currents(sides=(1, 1, 1), nodes=20_000, conductivity=1.0):
    """curl curl + σ with edge elements: every gradient is a slow error."""
    import skfem
    from skfem.helpers import curl, dot

    basis = skfem.Basis(workloads.box_mesh(sides, nodes), skfem.ElementTetN0(), intorder=2)
    K = skfem.BilinearForm(lambda u, v, w: dot(curl(u), curl(v)) + conductivity * dot(u, v)).assemble(basis)
    source = skfem.LinearForm(lambda v, w: w.x[1] * v[0] - w.x[0] * v[1]).assemble(basis)
    return skfem.condense(K, source, D=basis.get_dofs(), expand=False)


def equilibrated(system=workloads.pores):
    """A diffusion problem that its owner has scaled to a unit diagonal."""
    A, b = system()
    scales = sp.diags_array(A.diagonal() ** -0.5)
    return scales @ A @ scales, scales @ b


def pose_graph_hessian(positions, headings, i, j):
    """The Gauss-Newton matrix of relative planar poses, with the first pose held."""
    (dx, dy), c, s, m = (positions[j] - positions[i]).T, np.cos(headings[i]), np.sin(headings[i]), len(i)
    zero, turn = np.zeros(m), np.full(m, 3.0)
    blocks = [
        [-c, -s, c * dy - s * dx, c, s, zero],
        [s, -c, -s * dy - c * dx, -s, c, zero],
        [zero, zero, -turn, zero, zero, turn],
    ]
    columns = np.hstack([3 * end[:, None] + np.arange(3) for end in (i, j)])
    places = np.repeat(np.arange(3 * m), 6), np.tile(columns, 3).ravel()
    J = sp.coo_array((np.transpose(blocks, (2, 0, 1)).ravel(), places)).tocsc()[:, 3:]
    return J.T @ J, None


def slam(poses=40_000, side=90, seed=1):
    """A robot wanders a grid of streets, and closes a loop wherever it has been before."""
    rng = np.random.default_rng(seed)
    headings = np.pi / 2 * np.cumsum(rng.choice([0, 1, -1], poses, p=[0.8, 0.1, 0.1]))
    positions = abs(np.cumsum(np.rint([np.cos(headings), np.sin(headings)]).T, axis=0) % (2 * side) - side)
    order = np.argsort(place := positions @ [1, 2 * side], kind="stable")
    again = (np.diff(place[order]) == 0) & (rng.random(poses - 1) < 0.5)
    i, j = np.r_[np.arange(poses - 1), order[:-1][again]], np.r_[np.arange(1, poses), order[1:][again]]
    return pose_graph_hessian(
        positions + 0.05 * rng.standard_normal(positions.shape),
        headings + 0.02 * rng.standard_normal(poses),
        i,
        j,
    )


def interior_point(side=110, goods=4, decades=6, seed=1):
    """Normal equations C D Cᵀ late in a linear program: several goods share the capacities of a road grid."""
    rng, (i, j) = np.random.default_rng(seed), workloads.grid_edges((side, side))
    roads = sp.eye_array(len(i))
    flow = sp.coo_array(
        (np.repeat([1.0, -1.0], len(i)), (np.r_[i, j], np.tile(np.arange(len(i)), 2)))
    ).tocsr()[1:]
    C = sp.block_array(
        [[sp.kron(sp.eye_array(goods), flow), None], [sp.hstack([roads] * goods), roads]]
    ).tocsr()
    return C @ sp.diags_array(10 ** (decades * (rng.random(C.shape[1]) - 0.5))) @ C.T, None


def smoothing(shape=(400, 400), weight=1e3, seen=0.05, seed=1):
    """Whittaker's smoother through scattered readings: second differences along each axis."""
    rng, penalty = np.random.default_rng(seed), 0
    for axis, m in enumerate(shape):
        D = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(m - 2, m))
        before, after = (sp.eye_array(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
        penalty = penalty + sp.kron(sp.kron(before, D.T @ D), after)
    known = 1.0 * (rng.random(np.prod(shape)) < seen)
    return weight * penalty + sp.diags_array(known), known * rng.standard_normal(known.size)


HARD = {
    make.__name__: make
    for make in (
        plate,
        rubber,
        rollers,
        eddy_currents,
        equilibrated,
        slam,
        interior_point,
        smoothing,
        workloads.matting,
    )
}
