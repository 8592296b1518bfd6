"""Small problems with known answers."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.spatial

import gpucg

DTYPES = ["float32", "float64", "complex64", "complex128"]
D = np.diag([1.0, 2.0, 3.0])
Q = np.array([[3.0, 0, 1], [0, 4, 2], [1, 2, 3]])


def tridiagonal(n, dtype=float):
    return scipy.sparse.diags_array(
        [-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr", dtype=dtype
    )


def wiggle(n):
    return np.sin(np.arange(1.0, n + 1) ** 2)


def noise(shape, dtype=float, seed=0):
    generator = np.random.default_rng(seed)
    values = generator.standard_normal(shape)
    return (values + 1j * generator.standard_normal(shape) if np.dtype(dtype).kind == "c" else values).astype(
        dtype
    )


def definite(n, dtype=float, condition=10.0, seed=0):
    rotation = np.linalg.qr(noise((n, n), np.promote_types(dtype, float), seed)).Q
    matrix = (rotation * np.geomspace(1, condition, n)) @ rotation.conj().T
    return ((matrix + matrix.conj().T) / 2).astype(dtype)


def residual_norms(A, b, x):
    """In double precision, whatever the solve's."""
    return np.linalg.norm(b - A.astype(np.promote_types(A.dtype, float)) @ x, axis=0 if b.ndim == 1 else -2)


def relative_residual(A, b, x):
    return np.max(residual_norms(A, b, x) / np.linalg.norm(b, axis=0 if b.ndim == 1 else -2))


def rosenbrock(xp, steepness=100.0):
    """Its value and gradient along the last axis, so that it serves batches too."""

    def fun(x):
        head, tail = x[..., :-1], x[..., 1:]
        gap, zero = tail - head * head, xp.zeros_like(x[..., :1])
        before = xp.concat([-4 * steepness * head * gap - 2 * (1 - head), zero], axis=-1)
        after = xp.concat([zero, 2 * steepness * gap], axis=-1)
        return xp.sum(steepness * gap * gap + (1 - head) * (1 - head), axis=-1), before + after

    return fun


def quadratic(A, b):
    return lambda x: (0.5 * x @ (A @ x) - b @ x, A @ x - b)


def graph_with_hubs(n, links, shift=0.01):
    """The shifted Laplacian of a Barabási–Albert graph: each new node links to the ends of earlier edges."""
    generator, ends = np.random.default_rng(0), np.repeat(np.arange(n), 2 * links)
    picks = (generator.random(n * links) * 2 * links * ends[::2]).astype(int)
    while (indirect := picks % 2 == 1).any():  # The far end of an edge is whatever that edge picked.
        picks[indirect] = picks[picks[indirect] // 2]
    edges = scipy.sparse.csr_array((np.ones(n * links), (ends[::2], ends[picks])), shape=(n, n))
    return scipy.sparse.csr_array(
        scipy.sparse.csgraph.laplacian(edges + edges.T) + shift * scipy.sparse.eye_array(n)
    )


def truss(side):
    """A braced plane lattice of bars, held on one edge: elasticity with two unknowns to a node."""
    nodes, blocks = np.arange(side * side).reshape(side, side), []
    for dx, dy in ((1, 0), (0, 1), (1, 1), (1, -1)):
        starts = nodes[: side - dx, max(0, -dy) : side - max(0, dy)].ravel()
        ends, bars = starts + dx * side + dy, np.tile(np.arange(len(starts)), 2)
        signs = np.repeat([1.0, -1.0], len(starts))
        incidence = scipy.sparse.coo_array((signs, (bars, np.r_[starts, ends])), shape=(len(starts), side**2))
        blocks.append(scipy.sparse.kron(incidence, [[dx, dy]]))
    stretch = scipy.sparse.vstack(blocks, format="csr")[:, 2 * side :]
    return scipy.sparse.csr_array(stretch.T @ stretch)


def elastic_beam(shape):
    """A lattice of bars along edges and diagonals, with three unknowns to a node, clamped at one end."""
    points = np.indices(shape).reshape(3, -1).T
    pairs = scipy.spatial.KDTree(points).query_pairs(1.8, output_type="ndarray")
    directions = points[pairs[:, 0]] - points[pairs[:, 1]]
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    columns = (3 * pairs[:, :, None] + np.arange(3)).ravel()
    strains = scipy.sparse.csr_array(
        (np.hstack([directions, -directions]).ravel(), columns, 6 * np.arange(len(pairs) + 1))
    )
    free = strains[:, 3 * shape[1] * shape[2] :]
    return scipy.sparse.csr_array(free.T @ free)


def perturbed(A, change):
    """Each coupling changes by up to this share, and the rows keep their sums."""
    upper = scipy.sparse.triu(A, 1, "csr")
    upper.data = upper.data * change * np.random.default_rng(0).uniform(-1, 1, upper.nnz)
    difference = upper + upper.T
    return scipy.sparse.csr_array(A + difference - scipy.sparse.diags_array(difference.sum(axis=1)))


def anisotropic(side, ratio):
    return scipy.sparse.csr_array(scipy.sparse.kronsum(tridiagonal(side), ratio * tridiagonal(side)))


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order]


def with_inclusions(contrast=1e5, side=24, period=8):
    """A square grid with stiff islands, by default nine, each of which gives Jacobi one slow mode."""
    A = gpucg.gallery.poisson((side, side))
    is_inside = np.isin(np.arange(side) % period * 8 // period, (3, 4, 5))
    cells = np.where(np.outer(is_inside, is_inside), contrast, 1.0).ravel()
    edges = scipy.sparse.triu(A, 1).tocoo()
    extra = np.minimum(cells[edges.row], cells[edges.col]) - 1
    weights = scipy.sparse.coo_array((extra, (edges.row, edges.col)), shape=A.shape)
    return scipy.sparse.csr_array(A + scipy.sparse.csgraph.laplacian(weights + weights.T))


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
    J = scipy.sparse.coo_array((np.transpose(blocks, (2, 0, 1)).ravel(), places)).tocsc()[:, 3:]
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


def smoothing(shape=(400, 400), weight=1e3, seen=0.05, seed=1):
    """Whittaker's smoother through scattered readings: second differences along each axis."""
    rng, penalty = np.random.default_rng(seed), 0
    for axis, m in enumerate(shape):
        D = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(m - 2, m))
        before, after = (
            scipy.sparse.eye_array(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :])
        )
        penalty = penalty + scipy.sparse.kron(scipy.sparse.kron(before, D.T @ D), after)
    known = 1.0 * (rng.random(np.prod(shape)) < seen)
    return weight * penalty + scipy.sparse.diags_array(known), known * rng.standard_normal(known.size)


def neumann(*shape):
    """The Laplacian of a grid whose walls are free, so that the constants are its nullspace."""
    A = gpucg.gallery.poisson(shape)
    return scipy.sparse.csr_array(A - scipy.sparse.diags_array(A.sum(axis=1)))


def plate(side):
    A = gpucg.gallery.poisson((side, side))
    return scipy.sparse.csr_array(A @ A)


def differing(A, count):
    """Matrices on A's pattern, none of which is a multiple of another."""
    return [
        scipy.sparse.csr_array(A + scipy.sparse.diags_array(noise(A.shape[0], seed=seed) ** 2), dtype=A.dtype)
        for seed in range(count)
    ]


def gaussian_kernel(n=300, seed=0):
    """It has no nugget, so it is singular up to rounding."""
    points = np.random.default_rng(seed).random((n, 1 + seed % 3))
    return np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 0.5)


def low_rank(n=300, seed=0):
    rank = n // (2 + seed % 5)
    factor = noise((n, rank), seed=seed) * np.geomspace(1, 0.1 ** (seed % 4), rank)
    return factor @ factor.T


def underdetermined(n=800, seed=0):
    """JᵀJ for a sparse J with fewer rows than columns."""
    generator = np.random.default_rng(seed)
    rows = 3 * n // 4
    places = generator.integers(rows, size=4 * n), np.repeat(np.arange(n), 4)
    J = scipy.sparse.csr_array((generator.standard_normal(4 * n), places), shape=(rows, n))
    return scipy.sparse.csr_array(J.T @ J)


def tree(n, links=0, shift=0.01, seed=0):
    """The shifted Laplacian of a random tree with so many further links. It has no narrow band."""
    generator = np.random.default_rng(seed)
    parents = (generator.random(n - 1) * np.arange(1, n)).astype(int)
    ends = np.hstack([[np.arange(1, n), parents], generator.integers(0, n, (2, links))])
    weights = scipy.sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (n, n))
    weights = weights + weights.T
    return scipy.sparse.csr_array(scipy.sparse.diags_array(weights.sum(axis=1) + shift) - weights)
