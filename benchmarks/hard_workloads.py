"""Systems whose slowest errors are not constants, so that multigrid for diffusion does not suit them."""

import numpy as np
import scipy.sparse as sp

from benchmarks import workloads
from tests.support.problems import slam, smoothing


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
