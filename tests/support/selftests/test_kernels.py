"""Hand-written kernels, and graphs of them."""

from typing import Any

import cupy
import numpy as np
import scipy.sparse

from tests.support.selftests import module, random, same

_kernel = module("kernels.cu").get_function


def test_atomics() -> None:
    n, keys, values = 384, random.integers(5, size=384, dtype=np.int32), random.standard_normal(384)
    outputs = [cupy.asarray(np.zeros(5, dtype)) for dtype in ("i4", "f8", "f4", "i4", "i8", "u8", "u4")]
    _kernel("atomics")((3,), (128,), (cupy.asarray(keys), cupy.asarray(values), *outputs))
    count, total, single, low, high, last, bits = (output.get() for output in outputs)
    members = [np.flatnonzero(keys == key) for key in range(5)]
    same(count, np.bincount(keys))
    same(total, np.bincount(keys, values))
    same(single, total, 1e-4)
    same(low, [i.min() - 100 for i in members])
    same(high, [(i.max() - 100) << 33 for i in members])
    same(bits, [np.bitwise_or.reduce(1 << i % 32) for i in members])
    assert last.sum() == n * (n + 1) // 2  # Every value came out of the exchange once, or is still there.


def test_product_by_hashing() -> None:
    a, out = scipy.sparse.random_array((60, 60), density=0.1, format="csr", rng=random), cupy.zeros((60, 60))
    arrays = map(cupy.asarray, (a.indptr.astype(np.int32), a.indices.astype(np.int32), a.data))
    _kernel("product_row")((60,), (64,), (*arrays, np.int32(64), np.int32(60), out), shared_mem=64 * 12)
    same(out, a @ a)


def test_warp_calls() -> None:
    x, lane, out = random.integers(1, 9, (2, 32), np.int32), np.arange(32), cupy.empty((14, 2, 32), np.int64)
    x[1, 4], x[1, x[1] == 3] = 9, 2
    _kernel("warp_calls")((1,), (64,), (cupy.asarray(x), out))
    odd = x & 1
    expected: list[Any] = [
        (odd << lane).sum(1, keepdims=True),
        odd.cumsum(1) - odd,
        odd.argmax(1, keepdims=True) + 1,
        31 - np.log2(x).astype(int),
        (x == 3).any(1, keepdims=True),
        (x < 9).all(1, keepdims=True),
        x[:, [5]],
        x[:, np.where(lane < 2, lane, lane - 2)],
        x[:, np.where(lane % 8 < 5, lane + 3, lane)],
        x[:, lane ^ 9] * 1e12,
        ((x[:, :, None] == x[:, None]) << lane).sum(2),
        x.sum(1, keepdims=True),
        odd.sum(),
        np.where(odd, (x * odd).max(1, keepdims=True), -1),
    ]
    same(out, np.broadcast_arrays(*expected), 0)


def test_scan_and_lock() -> None:
    x, out, carry = random.integers(9, size=640, dtype=np.int32), cupy.empty(640, np.int32), [0, *[-1] * 5]
    ticket, lock, count = (cupy.zeros(1, np.int32) for _ in range(3))
    _kernel("chained_scan")((5,), (128,), (cupy.asarray(x), out, ticket, cupy.asarray(carry, np.int32)))
    same(out, x.cumsum())
    _kernel("locked_count")((4,), (256,), (lock, count))
    same(count, [1024])


def test_two_dimensional_grid() -> None:
    a, out = random.standard_normal((21, 40)), cupy.empty((40, 21))
    _kernel("transpose")((3, 2), (16, 16), (cupy.asarray(a), out, np.int32(21), np.int32(40)))
    same(out, a.T)


def test_vector_loads() -> None:
    pairs, quads = random.standard_normal((10, 2)), random.standard_normal((10, 4), np.float32)
    new_pairs, new_quads = cupy.empty((10, 2)), cupy.empty((10, 4), np.float32)
    _kernel("reverse_vectors")((1,), (10,), (cupy.asarray(pairs), new_pairs, cupy.asarray(quads), new_quads))
    same(new_pairs, pairs[:, ::-1])
    same(new_quads, quads[:, ::-1])


def test_integers() -> None:
    x, out = random.integers(-(2**50), 2**50, 50), cupy.empty((9, 50), np.int64)
    _kernel("integers")((1,), (50,), (cupy.asarray(x), out))
    remainder, ones = np.fmod(x, 1000), np.bitwise_count(x.view(np.uint64))
    expected = [
        ((x >> 3) - x) & 7,
        np.array([3, 1, 4, 1])[x & 3],
        np.gcd(x & 0xFFFF, 360),
        (x - remainder) // 1000,
    ]
    same(out, [*expected, np.fmod(x, 7), x >> 24, ones, x.astype(np.int16), x.astype(np.uint32) // 13], 0)


def test_graph_replay() -> None:
    x, y, stream = cupy.asarray(np.ones(5)), cupy.zeros(5), cupy.cuda.Stream(non_blocking=True)
    with stream:
        stream.begin_capture()
        y += x
        x[...] = y  # A copy, not a kernel.
        graph = stream.end_capture()
    same(y, np.zeros(5))
    for _ in range(4):
        graph.launch()
    same(y, np.full(5, 8))
