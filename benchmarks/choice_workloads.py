"""Systems from statistics, imaging and engineering, on which the best preconditioner is hard to foresee."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from benchmarks import workloads


def blocks(values, rows, columns):
    """A sparse matrix from dense blocks (m, r, c) and the first row and column of each."""
    _, r, c = values.shape
    i, j = np.broadcast_arrays(
        rows[:, None, None] + np.arange(r)[:, None], columns[:, None, None] + np.arange(c)
    )
    return values.ravel(), i.ravel(), j.ravel()


def jacobian(*parts):
    values, i, j = map(np.concatenate, zip(*parts, strict=True))
    return sp.coo_array((values, (i, j))).tocsr()


def pedigree(animals=240_000, generations=8, herds=2000):
    """Mixed-model equations of animal breeding: few sires, many dams, and a fixed effect for each herd."""
    rng, size = np.random.default_rng(1), animals // generations
    child = np.arange(size, animals)
    elders = (child // size - 1) * size
    sire, dam = elders + rng.integers(0, 100, len(child)), elders + rng.integers(100, size, len(child))
    T = sp.eye_array(animals) - sp.coo_array(
        (np.full(2 * len(child), 0.5), (np.r_[child, child], np.r_[sire, dam])), (animals,) * 2
    )
    kinship = T.T @ sp.diags_array(np.where(np.arange(animals) < size, 1.0, 2.0)) @ T
    seen, number = child[rng.random(len(child)) < 0.6], np.arange
    herd = seen % size * herds // size
    X = sp.coo_array(
        (np.ones(2 * len(seen)), (np.tile(number(len(seen)), 2), np.r_[herd, herds + seen])),
        (len(seen), herds + animals),
    ).tocsr()
    return X.T @ X + sp.block_diag([1e-3 * sp.eye_array(herds), 3 * kinship]), X.T @ rng.standard_normal(
        len(seen)
    )


def spacetime(side=60, times=24):
    """The posterior precision of a Matérn field that follows an autoregression in time."""
    i, j = workloads.grid_edges((side, side))
    K = workloads.weighted_graph(i, j, np.ones(i.size), side**2) + 0.05 * sp.eye_array(side**2)
    steps = sp.eye_array(times) - 0.9 * sp.eye_array(times, k=-1)
    return sp.kron(steps.T @ steps, K @ K) + sp.diags_array(
        2.0 * (np.random.default_rng(2).random(times * side**2) < 0.05)
    ), None


def optical_flow(image="grass", weight=0.05):
    """Horn and Schunck's equations on a photograph, with the two components interleaved."""
    import skimage

    picture = skimage.img_as_float(getattr(skimage.data, image)())
    slopes = np.stack(np.gradient(picture), axis=-1).reshape(-1, 2)
    change, pixels = (np.roll(picture, 1, axis=1) - picture).ravel(), np.arange(picture.size)
    G = jacobian(blocks(slopes[:, None, :], pixels, 2 * pixels))
    i, j = workloads.grid_edges(picture.shape)
    return G.T @ G + weight * sp.kron(
        workloads.weighted_graph(i, j, np.ones(i.size), picture.size), sp.eye_array(2)
    ), -G.T @ change


def trend(n=1_000_000, weight=1.3e5):
    """The Hodrick-Prescott filter of one long series."""
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    return sp.eye_array(n) + weight * D.T @ D, np.random.default_rng(5).standard_normal(n).cumsum()


def chip(side=360, metals=4):
    """A chip's power grid: each metal runs one way, vias join them, and pads on top hold the voltage."""
    rng, nodes = np.random.default_rng(7), np.arange(metals * side**2).reshape(metals, side, side)
    wires = [
        (layer[1:], layer[:-1]) if m % 2 else (layer[:, 1:], layer[:, :-1]) for m, layer in enumerate(nodes)
    ]
    pitches = [(2, 1), (2, 4), (8, 4)]
    vias = [(nodes[m, :: p[0], :: p[1]], nodes[m + 1, :: p[0], :: p[1]]) for m, p in enumerate(pitches)]
    links = [*zip(wires, 4.0 ** np.arange(metals), strict=True), *zip(vias, [50.0] * 3, strict=True)]
    i, j = (np.concatenate([ends[end].ravel() for ends, _ in links]) for end in (0, 1))
    g = np.concatenate([np.full(ends[0].size, value) for ends, value in links]) * rng.uniform(
        0.7, 1.3, len(i)
    )
    pads = np.zeros(nodes.shape)
    pads[-1, ::40, ::40] = 100
    A = workloads.weighted_graph(i, j, g, nodes.size) + sp.diags_array(pads.ravel())
    part = connected_components(A)[1]
    keep = part == np.bincount(part).argmax()
    return sp.csr_array(A)[keep][:, keep], ((nodes < side**2).ravel() * rng.random(nodes.size))[keep]


def bundle(cameras=300, points=45_000, views=4):
    """A damped step of bundle adjustment along a street: each point is seen by a few nearby cameras."""
    rng = np.random.default_rng(8)
    point, where = (
        np.repeat(np.arange(points), views),
        np.c_[rng.uniform(0, cameras, points), rng.uniform(-5, 5, points), rng.uniform(8, 30, points)],
    )
    camera = (where[point, 0] + rng.normal(0, 4, len(point))).astype(int).clip(0, cameras - 1)
    ray = where[point] - np.c_[camera, np.zeros((len(point), 2))]
    lens = (
        np.concatenate(
            [np.broadcast_to(np.eye(2), (len(point), 2, 2)), -ray[:, :2, None] / ray[:, 2:, None]], axis=2
        )
        / ray[:, 2:, None]
    )
    rows = 2 * np.arange(len(point))
    J = jacobian(
        blocks(
            np.concatenate([-lens, lens @ np.cross(np.eye(3), ray[:, None, :])], axis=2), rows, 6 * camera
        ),
        blocks(lens, rows, 6 * cameras + 3 * point),
    )
    H = J.T @ J
    return H + 1e-5 * sp.diags_array(H.diagonal()), J.T @ rng.standard_normal(J.shape[0])


CHOICES = {make.__name__: make for make in (bundle, pedigree, spacetime, chip, optical_flow, trend)}
