// Matrix products. Wide is the type that a row is summed in: T, or double precision for a true residual.
#define FOR_WIDTH(i) _Pragma("unroll") for (int i = 0; i < WIDTH; ++i)

constexpr int IN_FLIGHT = 4;  // Entries of a row whose loads a thread starts together.

// WIDTH neighbouring columns, which one thread moves with one instruction.
template <class T, int WIDTH> struct alignas(WIDTH * sizeof(T)) Run { T at[WIDTH]; };

// A thread's sums, for its columns of one row. `k` and `column` count runs.
template <class T, class Wide, int WIDTH> struct RowSums {
  using Numbers = Run<T, WIDTH>;
  Wide total[WIDTH];

  __device__ RowSums() { FOR_WIDTH(i) total[i] = Wide(0); }

  __device__ void add(T value, const T* v, Offset at) {
    const Numbers numbers = ((const Numbers*)v)[at];
    FOR_WIDTH(i) total[i] += Wide(value) * Wide(numbers.at[i]);
  }

  // Among the threads, `lanes` apart, that share the row. Every lane of the warp must call it.
  __device__ void merge(int lanes, int sharing) {
    for (int distance = lanes * sharing / 2; distance >= lanes; distance /= 2)
      FOR_WIDTH(i) total[i] += shuffle_down(total[i], distance);
  }

  __device__ void finish(Offset row, Offset at, const T* v, T* out, const T* rhs, const Real<T>* weights,
                         double* curvature, bool measures) {
    Numbers result, own;
    if (rhs) result = ((const Numbers*)rhs)[at];
    FOR_WIDTH(i) result.at[i] = T(rhs ? Wide(result.at[i]) - total[i] : total[i]);
    if (weights || measures) own = ((const Numbers*)v)[at];
    if (weights) FOR_WIDTH(i) result.at[i] = own.at[i] + weights[row] * result.at[i];
    ((Numbers*)out)[at] = result;
    if (measures) FOR_WIDTH(i) curvature[i] += inner(own.at[i], result.at[i]);
  }
};

// The matrix is in the formats of formats.py: diagonals if there are any; or else slices if there are
// `starts`; or else CSR, in which `threads_per_row` threads split each row. lanes * threads_per_row <= WARP.
template <class T, class Wide, class Index, int WIDTH>
__global__ __launch_bounds__(THREADS, 2) void sparse_product(
    Offset n, Offset k, int lanes, int threads_per_row, int is_stack,
    const Index* __restrict__ indptr, const Index* __restrict__ csr_indices, const T* __restrict__ csr_values,
    Offset long_count, const Offset* __restrict__ long_rows, Offset longest,
    const Offset* __restrict__ starts, const T* __restrict__ values, const Index* __restrict__ indices,
    const Offset* __restrict__ offsets, int diagonals,
    const T* __restrict__ v, T* out, const T* rhs, const Real<T>* weights, REDUCTION_PARAMETERS) {
  using Sums = RowSums<T, Wide, WIDTH>;
  __shared__ Offset layout[2][MOST_DIAGONALS];
  __shared__ __align__(16) char of_warps[THREADS * sizeof(Sums)];
  const Tile tile(k, lanes, threads_per_row);
  double curvature[WIDTH] = {};

  // Long rows go first, so that the blocks without one fill the time.
  for (Offset number = blockIdx.y; number < long_count; number += gridDim.y) {
    const Offset row = long_rows[number], end = tile.inside ? indptr[row + 1] : 0;
    Sums sums;
    for (Offset entry = Offset(indptr[row]) + threadIdx.x / lanes; entry < end; entry += THREADS / lanes)
      sums.add(csr_values[entry], v, Offset(csr_indices[entry]) * k + tile.column);
    sums.merge(lanes, WARP / lanes);
    ((Sums*)of_warps)[threadIdx.x] = sums;
    __syncthreads();
    if (threadIdx.x < lanes && tile.inside) {
      for (int other = threadIdx.x + WARP; other < THREADS; other += WARP)
        FOR_WIDTH(i) sums.total[i] += ((Sums*)of_warps)[other].total[i];
      sums.finish(row, row * k + tile.column, v, out, rhs, weights, curvature, tickets);
    }
    __syncthreads();
  }

  if (diagonals) {
    if (threadIdx.x < diagonals) layout[0][threadIdx.x] = starts[threadIdx.x], layout[1][threadIdx.x] = offsets[threadIdx.x];
    __syncthreads();
    FOR_EACH_ROW(row, tile, n) {
      Sums sums;
      // Outside the matrix the stored value is zero, so any entry of v will do. With no branch, loads overlap.
#pragma unroll IN_FLIGHT
      for (int d = 0; d < diagonals; ++d) {
        const Offset neighbour = row + layout[1][d];
        sums.add(values[layout[0][d] + row], v, (0 <= neighbour && neighbour < n ? neighbour : row) * k + tile.column);
      }
      sums.finish(row, row * k + tile.column, v, out, rhs, weights, curvature, tickets);
    }
  } else {
    if (!starts) values = csr_values, indices = csr_indices;
    const int share = threadIdx.x / lanes % threads_per_row, stride = starts ? WARP : threads_per_row;
    const int rows_before = threadIdx.x % WARP / (lanes * threads_per_row);
    // A warp stays together until its first row is past the end, because shuffles need every lane.
    for (Offset row = tile.first_row; row - rows_before < n; row += tile.row_stride) {
      Sums sums;
      bool is_mine = tile.inside && row < n;
      if (is_mine) {
        const Offset first = indptr[row], length = indptr[row + 1] - first;
        Offset entry = starts ? starts[row / WARP] + row % WARP : first + share;
        is_mine = length <= longest;
        Offset done = is_mine ? share : length;
        // All the indices of a batch are asked for before the first gather waits for one.
        for (; done + (IN_FLIGHT - 1) * threads_per_row < length; done += IN_FLIGHT * threads_per_row) {
          Index columns[IN_FLIGHT];
          T factors[IN_FLIGHT];
#pragma unroll
          for (int i = 0; i < IN_FLIGHT; ++i, entry += stride)
            columns[i] = indices[entry], factors[i] = values[is_stack ? entry * k + tile.column : entry];
#pragma unroll
          for (int i = 0; i < IN_FLIGHT; ++i) sums.add(factors[i], v, Offset(columns[i]) * k + tile.column);
        }
        for (; done < length; done += threads_per_row, entry += stride)
          sums.add(values[is_stack ? entry * k + tile.column : entry], v, Offset(indices[entry]) * k + tile.column);
      }
      sums.merge(lanes, threads_per_row);
      if (is_mine && share == 0) sums.finish(row, row * k + tile.column, v, out, rhs, weights, curvature, tickets);
    }
  }
  if (tickets && merge_grid<Sum>(curvature, tile, k, lanes, partials, tickets)) {
    FOR_WIDTH(i) {
      const Offset column = tile.column * WIDTH + i;
      if (totals) totals[column] = curvature[i];
      else update_column_scalars(table, k * WIDTH, column, stage, logging, curvature[i], 0);
    }
  }
}

// Small products, one after another, by one block for each tile of columns. Each takes eight words of
// `table`: the rows, and the addresses of the CSR arrays, v, out, rhs and weights.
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
