// The checks of inspection.py, one thread to a row. They need no temporary as large as the matrix.

template <class T, class Index>
__global__ __launch_bounds__(THREADS) void find_diagonal(
    Offset n, const Index* indptr, const Index* indices, const T* values, double* diagonal, unsigned* faults) {
  const Tile tile(1, 1);
  bool outside = false, disordered = false;
  FOR_EACH_ROW(row, tile, n) {
    Offset previous = -1;
    for (Offset entry = indptr[row]; entry < indptr[row + 1]; ++entry) {
      const Offset column = indices[entry];
      if (column < 0 || column >= n) outside = true;
      else if (column <= previous) disordered = true;
      else if (column == row) diagonal[row] = widened(real_part(values[entry]));
      previous = column;
    }
  }
  if (outside) atomicAdd(faults, 1u);
  if (disordered) atomicAdd(faults + 1, 1u);
}

// Without the second bound, ptxas aims for more resident blocks on sm_100 and spills.
template <class T, class Index>
__global__ __launch_bounds__(THREADS, 4) void compare_mirrors(
    Offset n, const Index* indptr, const Index* indices, const T* values, const double* diagonal, double tolerance,
    unsigned* faults) {
  const Tile tile(1, 1);
  bool differs = false, is_inexact = false;
  FOR_EACH_ROW(row, tile, n) {
    for (Offset entry = indptr[row]; entry < indptr[row + 1]; ++entry) {
      const Offset column = indices[entry], end = indptr[column + 1];
      Offset low = indptr[column], high = end;
      while (low < high) {
        const Offset middle = (low + high) / 2;
        if (indices[middle] < row) low = middle + 1;
        else high = middle;
      }
      const T mirror = low < end && indices[low] == row ? conjugate(values[low]) : T(0);
      const double scale = sqrt(fabs(diagonal[row])) * sqrt(fabs(diagonal[column]));
      is_inexact |= values[entry] != mirror;
      differs |= modulus(values[entry] - mirror) > tolerance * larger(scale, modulus(values[entry]));
    }
  }
  if (differs) atomicAdd(faults, 1u);
  if (is_inexact) atomicAdd(faults + 1, 1u);
}

// For the `rows` of a stack of dense matrices, a warp to a row.
template <class T>
__global__ __launch_bounds__(THREADS, 2) void compare_dense_mirrors(
    Offset rows, Offset n, const T* stack, double tolerance, unsigned* faults) {
  const Tile tile(1, 1, WARP);
  bool differs = false;
  FOR_EACH_ROW(number, tile, rows) {
    const Offset row = number % n;
    const T* matrix = stack + (number - row) * n;
    const double root = sqrt(modulus(matrix[row * n + row]));
    for (Offset column = threadIdx.x % WARP; column < n; column += WARP) {
      const T entry = matrix[row * n + column], mirror = conjugate(matrix[column * n + row]);
      if (entry == mirror) continue;
      const double scale = root * sqrt(modulus(matrix[column * n + column]));
      differs |= modulus(entry - mirror) > tolerance * larger(scale, modulus(entry));
    }
  }
  if (differs) atomicAdd(faults, 1u);
}
