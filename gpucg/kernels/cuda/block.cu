// Block CG; protocol.py says what its steps compute. The small matrices are k x k, in C order, and in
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

// The rest runs in one block, and each function ends with its results visible to all its threads.
#define FOR_EACH_ENTRY(i, j) for (int at = threadIdx.x, i, j; i = at / k, j = at % k, i < k; at += THREADS)

template <class Wide> __device__ void add_partials(int k, int count, const Wide* partials, Wide* sum) {
  FOR_EACH_ENTRY(i, j) {
    Wide total(0);
    for (int part = 0; part < count; ++part) total += partials[Offset(part) * k * k + at];
    sum[at] = total;
  }
  __syncthreads();
}

template <class Wide> __device__ void times_matrix(int k, const Wide* a, const Wide* b, bool is_adjoint, Wide* out) {
  FOR_EACH_ENTRY(i, j) {
    Wide total(0);
    for (int m = 0; m < k; ++m) total += a[i * k + m] * (is_adjoint ? conjugate(b[j * k + m]) : b[m * k + j]);
    out[at] = total;
  }
  __syncthreads();
}

// Cholesky with pivots, which destroys G: G = F^H F and F E = I, but for the dependent directions. `scales`
// has k places; a direction that has been a pivot gets a negative one. Gives whether G looks definite.
template <class Wide> __device__ bool factor(int k, double tolerance, Wide* G, Wide* F, Wide* E, double* scales) {
  double top = 0;
  for (int j = 0; j < k; ++j) top = larger(top, modulus(G[j * k + j]));
  FOR_EACH_ENTRY(i, j) {
    F[at] = 0, E[at] = i == j;
    if (i == j) scales[j] = larger(modulus(G[at]), tolerance * top);
  }
  __syncthreads();
  double least = 0;
  int rank = 0;
  for (;; ++rank) {
    int p = -1;
    double most = tolerance;
    for (int j = 0; j < k; ++j) {
      const double share = scales[j] > 0 ? real_part(G[j * k + j]) / scales[j] : 0;
      if (share > most) most = share, p = j;
      least = lesser(least, share);
    }
    if (p < 0) break;
    const double pivot = real_part(G[p * k + p]);
    __syncthreads();  // All have chosen the pivot.
    FOR_EACH_ENTRY(i, j) {
      if (j == p || scales[j] < 0) continue;
      const Wide ratio = G[p * k + j] / pivot;
      E[at] -= E[i * k + p] * ratio;
      if (i != p && scales[i] >= 0) G[at] -= conjugate(G[p * k + i]) * ratio;
      if (i == p) F[at] = ratio * sqrt(pivot);
    }
    __syncthreads();
    for (int i = threadIdx.x; i < k; i += THREADS) E[i * k + p] /= sqrt(pivot);
    if (threadIdx.x == 0) F[p * k + p] = sqrt(pivot), scales[p] = -1;
    __syncthreads();
  }
  FOR_EACH_ENTRY(i, j) if (!(scales[j] < 0)) E[at] = 0;
  __syncthreads();
  return rank > 0 && least > -sqrt(tolerance);
}

// `work` holds C and then four more matrices. The two results follow each other in `out`.
#define SMALL_KERNEL(name)                                                                                  \
  template <class T, class Wide> __global__ __launch_bounds__(THREADS, 1) void name(                       \
      int k, int count, const Wide* partials, double tolerance, Wide* work, double* scales, T* out, double* table, \
      int logging)

SMALL_KERNEL(step_lengths) {
  Wide *C = work, *G = C + k * k, *F = G + k * k, *E = F + k * k;
  add_partials(k, count, partials, G);
  const bool is_definite = factor(k, tolerance, G, F, E, scales);
  for (int j = threadIdx.x; j < k; j += THREADS) update_column_scalars(table + j, k, Stage::CURVATURE, logging, is_definite, 0);
  times_matrix(k, E, E, true, G);
  times_matrix(k, G, C, false, F);
  FOR_EACH_ENTRY(i, j) out[at] = T(-G[at]), out[k * k + at] = table[Row::LIVE * k + j] != 0 ? T(F[at]) : T(0);
}

SMALL_KERNEL(normalise) {
  Wide *C = work, *G = C + k * k, *F = G + k * k, *E = F + k * k, *weighted = E + k * k;
  add_partials(k, count, partials + Offset(count) * k * k, G);
  times_matrix(k, G, C, false, weighted);
  add_partials(k, count, partials, G);
  factor(k, tolerance, G, F, E, scales);
  times_matrix(k, F, C, false, G);
  for (int j = threadIdx.x; j < k; j += THREADS) {
    double squared_norm = 0, rho = 0;
    for (int at = j; at < k * k; at += k) squared_norm += inner(C[at], weighted[at]), rho += inner(G[at], G[at]);
    update_column_scalars(table + j, k, Stage::RESIDUAL, logging, fabs(squared_norm), rho);
  }
  __syncthreads();  // C has been read.
  FOR_EACH_ENTRY(i, j) C[at] = G[at], out[at] = T(E[at]), out[k * k + at] = T(conjugate(F[j * k + i]));
}
