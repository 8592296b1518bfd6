"""The counts that tests read."""

import cupy
import numpy as np
import pytest

from cupy_on_cpu import counting
from cupy_on_cpu.sectors import loads_of


def test_launches_and_copies() -> None:
    with counting() as upload:
        x = cupy.asarray(np.ones((10, 10)))
    with counting() as work:
        y = (x + x) @ x
    with counting() as download:
        y.get()
        float(y[0, 0])
    assert (upload.bytes_to_device, upload.bytes_to_host, upload.launches) == (800, 0, 0), upload
    assert (work.kernel_launches, work.library_calls, work.synchronizations) == (1, 1, 0), work
    assert (download.bytes_to_host, download.synchronizations, download.launches) == (808, 2, 0), download


def test_graphs() -> None:
    x, stream = cupy.zeros(4), cupy.cuda.Stream()
    with counting() as counts, stream:
        stream.begin_capture()
        for _ in range(3):
            x += x
        graph = stream.end_capture()
        graph.launch()
        graph.launch()
        stream.synchronize()
    found = counts.kernel_launches, counts.graph_launches, counts.graph_kernels, counts.synchronizations
    assert found == (0, 2, 6, 1), counts


@pytest.mark.parametrize(
    ("place", "efficiency"), [("i", 1), ("i + 1", 8 / 9), ("2 * i", 0.5), ("8 * i", 0.25), ("0", 0.25)]
)
def test_sectors(place, efficiency) -> None:
    body = "int i = blockIdx.x * 64 + threadIdx.x;"
    body += f"for (int r = 0; r < n; ++r) y[i] = x[{place} + 1024 * r] + r;"
    kernel = cupy.RawKernel(
        f'extern "C" __global__ void k(int n, const double* x, double* y) {{ {body} }}', "k"
    )
    x, y = cupy.zeros(4096), cupy.zeros(128)
    loads = loads_of(lambda: kernel((2,), (64,), (np.int32(3), x, y)))
    assert (loads.efficiency, loads.widest) == (efficiency, 8)
