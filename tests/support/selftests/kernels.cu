// Kernels of the kinds that sparse set-up needs. test_kernels.py compares each with NumPy.
#define KERNEL extern "C" __global__ void
const unsigned ALL = 0xffffffff;

KERNEL atomics(const int *key, const double *value, int *count, double *sum, float *single, int *low,
               long long *high, unsigned long long *last, unsigned *bits) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x, k = key[i];
  atomicAdd(count + k, 1), atomicAdd(sum + k, value[i]), atomicAdd(single + k, (float)value[i]);
  atomicMin(low + k, i - 100), atomicMax(high + k, (i - 100ll) << 33), atomicOr(bits + k, 1u << i % 32);
  atomicAdd(last + 1, atomicExch(last, i + 1ull));
}

// A row of a sparse product for each block, gathered in a hash table in dynamic shared memory.
KERNEL product_row(const int *start, const int *column, const double *value, int slots, int n, double *out) {
  extern __shared__ double sums[];
  int *keys = (int *)(sums + slots);
  for (int s = threadIdx.x; s < slots; s += blockDim.x) keys[s] = -1, sums[s] = 0;
  __syncthreads();
  for (int a = start[blockIdx.x] + threadIdx.x / 8; a < start[blockIdx.x + 1]; a += blockDim.x / 8)
    for (int b = start[column[a]] + threadIdx.x % 8; b < start[column[a] + 1]; b += 8) {
      int s = column[b] * 107u % slots;
      for (int old; (old = atomicCAS(keys + s, -1, column[b])) != -1 && old != column[b];) s = (s + 1) % slots;
      atomicAdd(sums + s, value[a] * value[b]);
    }
  __syncthreads();
  for (int s = threadIdx.x; s < slots; s += blockDim.x)
    if (keys[s] >= 0) out[blockIdx.x * n + keys[s]] = sums[s];
}

KERNEL warp_calls(const int *in, long long *out) {
  const int i = threadIdx.x, x = in[i];
  const unsigned odd = __ballot_sync(ALL, x & 1);
  const long long results[] = {
      odd, __popc(odd & ((1u << i % 32) - 1)), __ffs(odd), __clz(x), __any_sync(ALL, x == 3), __all_sync(ALL, x < 9),
      __shfl_sync(ALL, x, 5), __shfl_up_sync(ALL, x, 2), __shfl_down_sync(ALL, x, 3, 8),
      (long long)__shfl_xor_sync(ALL, x * 1e12, 9), __match_any_sync(ALL, x), __reduce_add_sync(ALL, x),
      __syncthreads_count(x & 1), x & 1 ? __reduce_max_sync(odd, x) : -1};
  for (int r = 0; r < 14; ++r) out[r * blockDim.x + i] = results[r];
}

// A scan in one pass: each block takes a ticket, then waits for the total of those before it.
KERNEL chained_scan(const int *in, int *out, int *ticket, volatile int *carry) {
  __shared__ int tile, totals[32];
  if (threadIdx.x == 0) tile = atomicAdd(ticket, 1);
  __syncthreads();
  const int i = tile * blockDim.x + threadIdx.x, lane = threadIdx.x % 32, warp = threadIdx.x / 32;
  int x = in[i];
  for (int step = 1; step < 32; step *= 2) {
    const int y = __shfl_up_sync(ALL, x, step);
    if (lane >= step) x += y;
  }
  if (lane == 31) totals[warp] = x;
  __syncthreads();
  for (int w = 0; w < warp; ++w) x += totals[w];
  while (carry[tile] < 0) {}
  out[i] = x += carry[tile];
  __threadfence();
  if (threadIdx.x == blockDim.x - 1) carry[tile + 1] = x;
}

KERNEL locked_count(int *lock, volatile int *count) {
  while (atomicCAS(lock, 0, 1)) {}
  *count = *count + 1;
  __threadfence();
  atomicExch(lock, 0);
}

KERNEL transpose(const double *in, double *out, int rows, int columns) {
  __shared__ double tile[16][17];
  int i = blockIdx.y * 16 + threadIdx.y, j = blockIdx.x * 16 + threadIdx.x;
  if (i < rows && j < columns) tile[threadIdx.y][threadIdx.x] = in[i * columns + j];
  __syncthreads();
  i = blockIdx.y * 16 + threadIdx.x, j = blockIdx.x * 16 + threadIdx.y;
  if (i < rows && j < columns) out[j * rows + i] = tile[threadIdx.x][threadIdx.y];
}

KERNEL reverse_vectors(const double2 *__restrict__ pairs, double2 *new_pairs, const float4 *quads, float4 *new_quads) {
  const double2 p = pairs[threadIdx.x];
  const float4 q = __ldg(quads + threadIdx.x);
  new_pairs[threadIdx.x] = make_double2(p.y, p.x);
  new_quads[threadIdx.x] = make_float4(q.w, q.z, q.y, q.x);
}

__constant__ int weights[4] = {3, 1, 4, 1};
__device__ __noinline__ int divisor(int a, int b) { return b ? divisor(b, a % b) : a; }

// Local arrays, a call, constant memory and integer arithmetic.
KERNEL integers(const long long *in, long long *out) {
  const long long x = in[threadIdx.x];
  int table[8];
  for (int k = 0; k < 8; ++k) table[(k + x) & 7] = k;
  const long long results[] = {table[x >> 3 & 7], weights[x & 3], divisor(x & 0xffff, 360), x / 1000, x % 7,
                               __mul64hi(x, 1ll << 40), __popcll(x), (short)x, (unsigned)x / 13};
  for (int r = 0; r < 9; ++r) out[r * blockDim.x + threadIdx.x] = results[r];
}
