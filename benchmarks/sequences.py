"""Sequences of systems. Each is a generator that yields A and b, and is sent the answer x.

A is None in a step that keeps the last matrix.
"""

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

import gpucg
from benchmarks import workloads


def heat_steps(side=64, steps=60, courant=50.0):
    """Backward Euler in a cube, in which a Gaussian source travels a quarter of a circle."""
    A = sp.csr_array(sp.eye_array(side**3) + courant * gpucg.gallery.poisson((side,) * 3))
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 3, indexing="ij")).reshape(3, -1)
    temperature = np.zeros(side**3)
    for step in range(steps):
        angle = np.pi / 2 * step / steps
        centre = 0.5 + 0.25 * np.array([[np.cos(angle)], [np.sin(angle)], [0.0]])
        source = np.exp(-((points - centre) ** 2).sum(axis=0) / 0.15**2)
        temperature = yield (A if step == 0 else None), temperature + source


def unrelated_loads(A, steps=16):
    rng = np.random.default_rng(0)
    for step in range(steps):
        yield (A if step == 0 else None), np.sqrt(A.diagonal()) * rng.standard_normal(A.shape[0])


def beam_loads():
    return unrelated_loads(workloads.load(workloads.stored("beam"))[0])


def laplacian_loads(side=600):
    return unrelated_loads(gpucg.gallery.poisson((side, side)), steps=40)


def _plane_stress_elements(width, height):
    """The stiffness of one square element, and each element's unknowns."""
    import skfem
    from skfem.models.elasticity import linear_elasticity, plane_stress

    element = skfem.ElementVector(skfem.ElementQuad1())
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(np.arange(width + 1.0), np.arange(height + 1.0)), element)
    stiffness = linear_elasticity(*plane_stress(1.0, 0.3)).elemental(basis).tolocal()[0]
    return basis, stiffness


def topology_steps(width=240, height=80, steps=30, volume=0.4):
    """The stiffest cantilever of a given volume, by penalised densities and optimality criteria."""
    basis, stiffness = _plane_stress_elements(width, height)
    unknowns = basis.element_dofs.T
    rows = np.repeat(unknowns, 8, axis=1).ravel()
    columns = np.tile(unknowns, 8).ravel()
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    load = np.zeros(basis.N)
    load[basis.nodal_dofs[1, np.argmin(np.hypot(basis.mesh.p[0] - width, basis.mesh.p[1] - height / 2))]] = -1
    density = np.full(width * height, volume)
    displacement = np.zeros(basis.N)
    for _ in range(steps):
        values = np.outer(1e-6 + density**3, stiffness).ravel()
        A = sp.csr_array((values, (rows, columns)))[free][:, free]
        displacement[free] = yield A, load[free]
        energy = np.einsum("ei,ij,ej->e", displacement[unknowns], stiffness, displacement[unknowns])
        smoothed = gaussian_filter((density**3 * energy).reshape(width, height), 1.5).ravel()
        density = _redistributed(density, np.maximum(smoothed, 0) / density, volume)


def _redistributed(density, gain, volume, move=0.2):
    """Material moves to where it gains most, at the price that keeps the volume."""
    low, high = 1e-12, 1e12
    while high > 1.0001 * low:
        price = np.sqrt(low * high)
        moved = np.clip(density * np.sqrt(gain / price), density - move, density + move).clip(1e-3, 1)
        low, high = (price, high) if moved.mean() > volume else (low, price)
    return moved
