// Block CG; protocol/ says what its steps compute. The small matrices are k x k, in C order, and in
// double precision (Wide) until they meet the blocks.
constexpr int SIDE = 16, STRIP = 32;  // A block makes SIDE x SIDE = THREADS entries, from STRIP rows at a time.

// Partial sums of x^H y, [gridDim.y][k][k]. With gridDim.z = 2, those of x^H x follow.
template <class T, class Wide>
__global__ __launch_bounds__(THREADS) void gram(Offset n, Offset k, const T* x, const T* y, Wide* partials) {
  __shared__ __align__(16) char storage[2 * STRIP * SIDE * sizeof(T)];
  T *left = (T*)storage, *right = left + STRIP * SIDE;
  const int tiles = (k + SIDE - 1) / SIDE, i = threadIdx.x / SIDE, j = threadIdx.x % SIDE;
  const Offset first = blockIdx.x / tiles * SIDE, second = blockIdx.x % tiles * SIDE;
  if (blockIdx.z) y = x;
  Wide total(0);
  for (Offset top = Offset(blockIdx.y) * STRIP; top < n; top += Offset(gridDim.y) * STRIP) {
    for (int row = i; row < STRIP; row += THREADS / SIDE) {
      const Offset at = (top + row) * k + j;
      left[row * SIDE + j] = top + row < n && first + j < k ? x[at + first] : T(0);
      right[row * SIDE + j] = top + row < n && second + j < k ? y[at + second] : T(0);
    }
    __syncthreads();
    for (int row = 0; row < STRIP; ++row) total += Wide(conjugate(left[row * SIDE + i])) * Wide(right[row * SIDE + j]);
    __syncthreads();
  }
  if (first + i < k && second + j < k)
    partials[((Offset(blockIdx.z) * gridDim.y + blockIdx.y) * k + first + i) * k + second + j] = total;
}

// out = base + x coefficients
KERNEL mix(Offset n, Offset k, int lanes, T* out, const T* __restrict__ x, const T* __restrict__ coefficients,
           const T* base) {
  const Tile tile(k, lanes);
  FOR_EACH_ROW(row, tile, n) {
    T total(0);
    for (Offset j = 0; j < k; ++j) total += x[row * k + j] * coefficients[j * k + tile.column];
    out[row * k + tile.column] = base ? base[row * k + tile.column] + total : total;
  }
}

// Each of these runs a team program of rowwise/block_cg.py in one block.
template <class T, class Wide>
__global__ __launch_bounds__(THREADS, 1) void step_lengths(
    Offset k, Offset parts, Wide* partials, double tolerance, Wide* work, double* scales, T* out, double* table) {
  generated::block_cg_step_lengths(k, parts, partials, tolerance, work, scales, out, table);
}

template <class T, class Wide>
__global__ __launch_bounds__(THREADS, 1) void normalise(
    Offset k, Offset parts, Wide* partials, double tolerance, Wide* work, double* scales, T* out, double* table, int logging) {
  generated::block_cg_normalise(k, parts, partials, tolerance, work, scales, out, table, logging);
}
