// Matrix products. Wide is the type that a row is summed in: T, or double precision for a true residual.

// `threads_per_row` threads split each row's entries; lanes * threads_per_row is at most WARP.
template <class T, class Wide, class Index>
__global__ __launch_bounds__(THREADS) void sparse_product(
    Offset n, Offset k, int lanes, int threads_per_row, int is_stack,
    const Index* __restrict__ indptr, const Index* __restrict__ indices,
    const T* __restrict__ values, const T* __restrict__ v, T* out, const T* rhs, const Real<T>* weights,
    REDUCTION_PARAMETERS) {
  const Tile tile(k, lanes, threads_per_row);
  const int share = threadIdx.x / lanes % threads_per_row;
  const int rows_before = threadIdx.x % WARP / (lanes * threads_per_row);
  double curvature[1] = {0};
  // A warp stays together until its first row is past the end, because shuffles need every lane.
  for (Offset row = tile.first_row; row - rows_before < n; row += tile.row_stride) {
    const bool active = tile.inside && row < n;
    Wide total(0);
    if (active) {
      const Offset end = indptr[row + 1];
      for (Offset entry = Offset(indptr[row]) + share; entry < end; entry += threads_per_row)
        total += Wide(values[is_stack ? entry * k + tile.column : entry]) * Wide(v[Offset(indices[entry]) * k + tile.column]);
    }
    for (int distance = lanes * threads_per_row / 2; distance >= lanes; distance /= 2) total += shuffle_down(total, distance);
    if (active && share == 0) {
      const Offset at = row * k + tile.column;
      T result = T(rhs ? Wide(rhs[at]) - total : total);
      if (weights) result = v[at] + weights[row] * result;
      out[at] = result;
      if (tickets) curvature[0] += inner(v[at], result);
    }
  }
  if (tickets) reduce_grid<Sum>(curvature, tile, k, lanes, REDUCTION_ARGUMENTS);
}

// Small products, one after another, by one block for each tile of columns. Each takes eight words of
// `table`: the rows, and the addresses of the arguments of sparse_product.
template <class T>
__global__ __launch_bounds__(THREADS, 1) void products_in_turn(int count, Offset k, int lanes, const Offset* table) {
  const Tile tile(k, lanes);
  for (const Offset* words = table; words < table + 8 * count; words += 8) {
    const int *indptr = (const int*)words[1], *indices = (const int*)words[2];
    const T *values = (const T*)words[3], *v = (const T*)words[4], *rhs = (const T*)words[6];
    const Real<T>* weights = (const Real<T>*)words[7];
    FOR_EACH_ROW(row, tile, words[0]) {
      const Offset at = row * k + tile.column;
      T total(0);
      for (int entry = indptr[row]; entry < indptr[row + 1]; ++entry)
        total += values[entry] * v[Offset(indices[entry]) * k + tile.column];
      if (rhs) total = rhs[at] - total;
      ((T*)words[5])[at] = weights ? v[at] + weights[row] * total : total;
    }
    __syncthreads();  // The next product reads this one.
  }
}

// Column j times the matrix owners[j]. One warp makes one entry, so that it reads the matrix row in order.
template <class T, class Wide>
__global__ __launch_bounds__(THREADS) void stack_product(
    Offset n, Offset k, const T* __restrict__ matrices, const Offset* owners, const T* __restrict__ v, T* out) {
  const Tile tile(k, 1, WARP);
  const int lane = threadIdx.x % WARP;
  FOR_EACH_ROW(row, tile, n) {
    const T* entries = matrices + (owners[tile.column] * n + row) * n;
    Wide total(0);
    for (Offset j = lane; j < n; j += WARP) total += Wide(entries[j]) * Wide(v[j * k + tile.column]);
    for (int distance = WARP / 2; distance > 0; distance /= 2) total += shuffle_down(total, distance);
    if (lane == 0) out[row * k + tile.column] = T(total);
  }
}
