"""The sparse kernels on the CPU's threads."""

from gpucg.backends.storage import Array, Csr
from gpucg.kernels.cpu.formats import even_cuts
from gpucg.kernels.cpu.layout import EVEN_CUTS, NO_LANES
from gpucg.kernels.cpu.runtime.program import Program
from gpucg.kernels.rowwise.kernels import RowwiseKernels
from gpucg.machine import thread_count

_WORK_PER_ENTRY = 8  # These loops take far longer for each number than a product does.


class CpuSparseKernels(RowwiseKernels):
    def run(self, program: str, over: Csr | int, *arguments: Array | int, workers: int | None = None) -> None:
        rows, entries = (over.shape[0], over.entries) if isinstance(over, Csr) else (over, 8 * over)
        cuts = even_cuts(over.indptr, 1) if isinstance(over, Csr) else EVEN_CUTS
        work = entries * _WORK_PER_ENTRY * (4 if workers else 1)
        Program(workers or thread_count()).add(
            f"rows.{program}", NO_LANES, (rows, 1), *arguments, work=work, cuts=cuts
        ).run()

    def workers(self, rows: int, bytes_each: int) -> int:
        return thread_count()
