// Reductions and running totals in a fixed order. Each block takes `span` consecutive entries.

constexpr int THREADS = 256, FIGURES = 5;  // The figures are the fields of Summary in cupy_reductions.py.

__device__ double merged(int figure, double a, double b) {
  if (figure == 0) return a + b;
  return a != a || (figure < 3 ? a > b : a < b) ? a : b;
}

// The blocks along x take the columns of an array of n rows. With a negative kind, the entries are the figures
// of an earlier launch.
extern "C" __global__ void summarise(long long n, long long span, const void* array, int kind, double* figures) {
  __shared__ double of_thread[FIGURES][THREADS];
  const double infinity = __longlong_as_double(0x7ff0000000000000);
  double own[FIGURES] = {0, -infinity, 0, infinity, infinity};
  const long long first = blockIdx.y * span, end = min(first + span, n);
  for (long long row = first + threadIdx.x; row < end; row += THREADS) {
    const long long at = row * gridDim.x + blockIdx.x;
    const double value = kind < 0 ? 0 : load_any<double>(array, kind, at), size = fabs(value);
    const double entry[FIGURES] = {value, value, size, size, size > 0 ? size : infinity};
#pragma unroll
    for (int i = 0; i < FIGURES; ++i)
      own[i] = merged(i, own[i], kind < 0 ? ((const double*)array)[at * FIGURES + i] : entry[i]);
  }
#pragma unroll
  for (int i = 0; i < FIGURES; ++i) of_thread[i][threadIdx.x] = own[i];
  __syncthreads();
  if (threadIdx.x < FIGURES) {
    double all = of_thread[threadIdx.x][0];
    for (int other = 1; other < THREADS; ++other) all = merged(threadIdx.x, all, of_thread[threadIdx.x][other]);
    figures[((long long)blockIdx.y * gridDim.x + blockIdx.x) * FIGURES + threadIdx.x] = all;
  }
}

// The total of the threads before this one, and in `all` that of the whole block.
__device__ long long total_before(long long count, long long& all) {
  __shared__ long long of_warp[THREADS / 32];
  long long running = count;
  for (int distance = 1; distance < 32; distance *= 2) {
    const long long earlier = __shfl_up_sync(0xffffffffu, running, distance);
    if (threadIdx.x % 32 >= distance) running += earlier;
  }
  if (threadIdx.x % 32 == 31) of_warp[threadIdx.x / 32] = running;
  __syncthreads();
  all = 0;
  for (int warp = 0; warp < THREADS / 32; ++warp) {
    if (warp < threadIdx.x / 32) running += of_warp[warp];
    all += of_warp[warp];
  }
  __syncthreads();  // The next call writes there again.
  return running - count;
}

// `figures` are the blocks' from summarise. It writes the n + 1 running totals if there are `starts`, and
// otherwise compacts: where a count is 1, it keeps that entry of `values`, or without those its number.
extern "C" __global__ void scan(long long n, long long span, const void* counts, int kind, const double* figures,
                                void* starts, int starts_kind, const long long* values, long long* kept,
                                long long* total) {
  long long earlier = 0, done;
  for (int block = threadIdx.x; block < blockIdx.x; block += THREADS) earlier += (long long)figures[block * FIGURES];
  total_before(earlier, done);
  const long long first = blockIdx.x * span, end = min(first + span, n);
  for (long long tile = first; tile < end; tile += THREADS) {
    const long long at = tile + threadIdx.x, count = at < end ? load_any<long long>(counts, kind, at) : 0;
    long long in_tile;
    const long long start = done + total_before(count, in_tile);
    if (at < end && starts) store_any(starts, starts_kind, at, start);
    if (count && kept) kept[start] = values ? values[at] : at;
    done += in_tile;
  }
  if (blockIdx.x == gridDim.x - 1 && threadIdx.x == 0) {
    if (starts) store_any(starts, starts_kind, n, done);
    *total = done;
  }
}
