"""What runs on a GPU without the fused kernels."""

from gpucg.backends.cupy import CudaBackend
from gpucg.backends.storage import Array, Block, DType, double_dtype
from gpucg.kernels.portable.kernels import PortableKernels
from gpucg.kernels.protocol.vectors import Coefficient


class PortableCudaKernels(PortableKernels):
    """The portable kernels, with what CuPy's arrays allow or need beyond the array API."""

    backend: CudaBackend

    def add_to_rows(self, out: Block, rows: Array, values: Array) -> None:
        out.array[rows] = out.array[rows] + values

    def axpby(
        self, out: Block, a: Coefficient, x: Block, b: Coefficient = 0.0, y: Block | None = None
    ) -> None:
        """In double precision, because CuPy flushes subnormal single-precision numbers to zero."""
        wide = Block(None, double_dtype(out.dtype))
        super().axpby(wide, a, self._widened(x), b, y and self._widened(y))
        self.assign(out, wide.array)

    def max_abs(self, x: Block) -> Array:
        return super().max_abs(self._widened(x))

    def chunk_width(self, rows: int, columns: int, dtype: DType, vectors: int, cache_bound: bool) -> int:
        temporaries = 1 if self.kind == "tuned" else 6
        column = max(rows, 1) * dtype.itemsize * (vectors + temporaries)
        while columns > 1 and not self.backend.fits(columns * column):
            columns = columns * 2 // 3
        if columns == 1:
            self.backend.reserve("The work space for one right-hand side", column)
        return columns

    def _widened(self, block: Block) -> Block:
        return self.view(block.array, double_dtype(block.dtype))
