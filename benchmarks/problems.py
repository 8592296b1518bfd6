"""Test problems that are not in the gallery."""

import numpy as np
import scipy.sparse
import scipy.spatial
import skfem
from skfem.models import laplace
from skfem.models.elasticity import lame_parameters, linear_elasticity


def _jittered_grid(side, dimensions):
    """Grid points, moved at random except on the boundary, in random order as a mesher leaves them."""
    generator = np.random.default_rng(0)
    points = np.indices((side,) * dimensions).reshape(dimensions, -1).T.astype(float)
    inside = (points > 0) & (points < side - 1)
    points += inside * generator.uniform(-0.3, 0.3, points.shape)
    return generator.permutation(points) / (side - 1)


def _delaunay(kind, side, dimensions):
    points = _jittered_grid(side, dimensions)
    cells = scipy.spatial.Delaunay(points).simplices
    volumes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    cells = cells[volumes > 1e-6 * volumes.mean()]  # The flat faces of the cube leave flat cells.
    return kind(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T))


def unstructured_poisson():
    """Linear triangles on a Delaunay mesh refined four times, in scikit-fem's own numbering."""
    basis = skfem.Basis(_delaunay(skfem.MeshTri, 47, 2).refined(4), skfem.ElementTriP1())
    return scipy.sparse.csr_array(skfem.condense(laplace.assemble(basis), D=basis.get_dofs(), expand=False))


def elasticity(side=26):
    """Linear tetrahedra on a Delaunay mesh of a cube clamped on one face, and its rigid-body modes."""
    mesh = _delaunay(skfem.MeshTet, side, 3)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
    matrix = scipy.sparse.csr_array(linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis))
    modes = np.zeros((mesh.nvertices, 3, 6))
    modes[:, :, :3] = np.eye(3)
    for axis in range(3):
        modes[:, :, 3 + axis] = np.cross(np.eye(3)[axis], mesh.p.T)
    free = np.repeat(mesh.p[0] > 0, 3)
    return matrix[free][:, free], modes.reshape(-1, 6)[free]


def rbf_system(n=8000, noise=0.01):
    points = np.random.default_rng(0).uniform(size=(n, 3))
    kernel = np.exp(-scipy.spatial.distance.cdist(points, points, "sqeuclidean") / (2 * 0.2**2))
    kernel[np.diag_indices(n)] += noise
    return kernel


def dense_stack(count=10_000, n=64, condition=100):
    generator = np.random.default_rng(0)
    rotations = np.linalg.qr(generator.standard_normal((count, n, n))).Q
    stack = (rotations * np.geomspace(1, condition, n)) @ rotations.mT
    return (stack + stack.mT) / 2
