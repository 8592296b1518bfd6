"""Large systems of the kinds that people bring, assembled by the libraries that they use."""

import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, laplacian

COLUMNS = 16
FOLDER = Path(os.environ.get("GPUCG_WORKLOADS", "build/workloads"))


def weighted_graph(i, j, weights, n):
    W = sp.coo_array((weights, (i, j)), shape=(n, n)).tocsr()
    return sp.csr_array(laplacian(W + W.T))


def grid_edges(shape):
    cells = np.arange(np.prod(shape)).reshape(shape)
    layers = [np.moveaxis(cells, axis, 0) for axis in range(len(shape))]
    return np.concatenate([a[:-1].ravel() for a in layers]), np.concatenate([a[1:].ravel() for a in layers])


def fix(A, values):
    """Eliminate the unknowns whose value is not NaN."""
    free = np.isnan(values)
    return A[free][:, free], -(A[free][:, ~free] @ values[~free])


def box_mesh(sides, nodes):
    """Unstructured tetrahedra, numbered as the mesher leaves them."""
    import skfem
    import tetgen

    box = skfem.MeshTet.init_tensor(*([0, side] for side in sides))
    mesher = tetgen.TetGen(box.p.T, box.facets.T[box.boundary_facets()].astype(np.int32))
    points, cells, *_ = mesher.tetrahedralize(switches=f"pQq1.4a{np.prod(sides) / nodes / 2.9:.12f}")
    return skfem.MeshTet(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.T))


def heat(sides=(2, 1, 1), nodes=200_000):
    """Linear elements on unstructured tetrahedra."""
    import skfem
    from skfem.models import laplace, unit_load

    basis = skfem.Basis(box_mesh(sides, nodes), skfem.ElementTetP1(), intorder=1)
    cold = basis.get_dofs(lambda x: x[0] == 0)
    return skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=cold, expand=False)


def beam(sides=(6, 1, 1), nodes=40_000, poisson_ratio=0.3):
    """A steel cantilever under its own weight. As from a file, the matrix comes with no coordinates."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    basis = skfem.Basis(box_mesh(sides, nodes), skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
    K = linear_elasticity(*lame_parameters(2e11, poisson_ratio)).assemble(basis)
    weight = skfem.LinearForm(lambda v, w: -7.7e4 * v[2]).assemble(basis)
    return skfem.condense(K, weight, D=basis.get_dofs(lambda x: x[0] == 0), expand=False)


def quadratic(mesh="init_lshaped", refinements=7):
    """Quadratic triangles, whose couplings have both signs."""
    import skfem
    from skfem.models import laplace, unit_load

    basis = skfem.Basis(getattr(skfem.MeshTri, mesh)().refined(refinements), skfem.ElementTriP2())
    return skfem.condense(
        laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs(), expand=False
    )


def layers(shape=(80, 80, 60), ratio=1e3, seed=1):
    """A reservoir: flat cells that couple far more one way, and permeability that varies by layer."""
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), (4, 4, 0.5))
    k, (i, j) = np.exp(2 * field / field.std()).ravel(), grid_edges(shape)
    A = weighted_graph(i, j, np.where(j - i == 1, ratio, 1) * 2 / (1 / k[i] + 1 / k[j]), k.size)
    wells = np.full(shape, np.nan)
    wells[0, 0], wells[-1, -1] = 1, 0
    return fix(A, wells.ravel())


def pores(side=100, porosity=0.45, seed=1):
    """Tortuosity: diffusion through the connected pores of a 3-D image."""
    from skimage.data import binary_blobs
    from skimage.measure import label

    regions = label(binary_blobs(side, 0.08, 3, porosity, rng=seed), connectivity=1)
    pore = (regions == 1 + np.bincount(regions.ravel())[1:].argmax()).ravel()
    i, j = grid_edges(regions.shape)
    both = pore[i] & pore[j]
    faces = np.full(regions.shape, np.nan)
    faces[0], faces[-1] = 1, 0
    return fix(
        weighted_graph(i[both], j[both], np.ones(both.sum()), pore.size)[pore][:, pore], faces.ravel()[pore]
    )


def segmentation(image="camera", seeds=40, stride=1):
    """The random walker on a photograph: weights span ten orders of magnitude."""
    import skimage

    gray = skimage.img_as_float(getattr(skimage.data, image)())[::stride, ::stride]
    gray = gray.mean(axis=2) if gray.ndim == 3 else gray
    (i, j), g = grid_edges(gray.shape), gray.ravel()
    A = weighted_graph(i, j, np.exp(-13 / g.std() * (g[i] - g[j]) ** 2) + 1e-10, g.size)
    marks = np.full(g.size, np.nan)
    marks[np.random.default_rng(0).choice(g.size, seeds, replace=False)] = np.arange(seeds) % 2
    return fix(A, marks)


def matting(image="coffee", stride=1):
    """Closed-form alpha matting, with a wide unknown ring."""
    import pymatting
    import skimage

    picture = skimage.img_as_float(getattr(skimage.data, image)())[::stride, ::stride].copy()
    y, x = np.meshgrid(*(np.linspace(-1, 1, m) for m in picture.shape[:2]), indexing="ij")
    radius = np.hypot(x, y)
    trimap = np.where(radius < 0.3, 1.0, np.where(radius > 0.9, 0.0, 0.5))
    return pymatting.make_linear_system(pymatting.cf_laplacian(picture), trimap)


def neighbours(n=150_000, dimensions=5, seed=1):
    """Label propagation on a 10-nearest-neighbour graph."""
    from sklearn.datasets import make_blobs
    from sklearn.neighbors import kneighbors_graph

    points, classes = make_blobs(n, dimensions, centers=10, cluster_std=1.5, random_state=seed)
    G = kneighbors_graph(points, 10, mode="distance").tocoo()
    A = weighted_graph(G.row, G.col, np.exp(-((G.data / G.data.mean()) ** 2)), n)
    return fix(A, np.where(np.arange(n) < 200, classes == 0, np.nan))


def fixed_effects(workers=300_000, firms=30_000, seed=1):
    """Normal equations of a worker and firm panel: a few huge firms, and few moves, mostly to like firms."""
    rng = np.random.default_rng(seed)
    size = rng.pareto(1.1, firms) + 1
    position = rng.random((workers, 1)) + 0.002 * rng.standard_normal((workers, 6)) * (
        rng.random((workers, 6)) < 0.1
    )
    firm = np.searchsorted(np.cumsum(size) / size.sum(), position % 1).clip(max=firms - 1)
    A = weighted_graph(
        np.repeat(np.arange(workers), 6), workers + firm.ravel(), np.ones(firm.size), workers + firms
    )
    part = connected_components(A)[1]
    keep = np.flatnonzero(part == np.bincount(part).argmax())[1:]
    return A[keep][:, keep], None


def time_step(side=90, courant=2.0):
    """An implicit heat step: well conditioned, so no set-up can repay itself."""
    i, j = grid_edges((side,) * 3)
    return sp.eye_array(side**3) + weighted_graph(i, j, np.full(i.size, courant), side**3), None


WORKLOADS = {
    make.__name__: make
    for make in (
        heat,
        beam,
        quadratic,
        layers,
        pores,
        segmentation,
        matting,
        neighbours,
        fixed_effects,
        time_step,
    )
}

TINY = {
    "heat": {"nodes": 150},
    "beam": {"sides": (2, 1, 1), "nodes": 30},
    "quadratic": {"refinements": 2},
    "layers": {"shape": (4, 4, 6)},
    "pores": {"side": 8, "porosity": 0.7},
    "segmentation": {"stride": 48},
    "matting": {"stride": 40},
    "neighbours": {"n": 400},
    "fixed_effects": {"workers": 200, "firms": 20},
    "time_step": {"side": 6},
}


def load(stem):
    return sp.load_npz(f"{stem}.npz"), np.load(f"{stem}.b.npy")


def stored(name, make=None):
    """The stem of NAME.npz and NAME.b.npy, made on first use. A system's own loads come first."""
    stem = FOLDER / name
    if not Path(f"{stem}.b.npy").exists():
        A, b = (make or WORKLOADS[name])()
        A = sp.csr_array((A + A.conj().T) / 2)
        A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
        A.sort_indices()
        B = np.sqrt(A.diagonal())[:, None] * np.random.default_rng(0).standard_normal((A.shape[0], COLUMNS))
        if np.ndim(b) == 2:
            B = b
        elif b is not None:
            B[:, 0] = b
        FOLDER.mkdir(parents=True, exist_ok=True)
        sp.save_npz(f"{stem}.npz", A, compressed=False)
        np.save(f"{stem}.b.npy", B)
    return stem
