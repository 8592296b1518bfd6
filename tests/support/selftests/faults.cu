// Kernels that go wrong, or can be made to. test_faults.py checks that each is caught.
#define KERNEL extern "C" __global__ void

KERNEL read_at(const double *in, long long i, double *out) { *out = in[i]; }

KERNEL read_pair(const double2 *in, double *out) {
  const double2 pair = *in;
  *out = pair.x + pair.y;
}

KERNEL read_shared(long long i, double *out) {
  extern __shared__ double values[];
  *out = values[i];
}

KERNEL skip_shuffle(int *out) {
  if (threadIdx.x % 2) out[threadIdx.x] = __shfl_xor_sync(0xffffffff, threadIdx.x, 1);
  __syncthreads();
}

KERNEL wait_for_all_blocks(int *arrived) {
  atomicAdd(arrived, 1);
  while (*(volatile int *)arrived < gridDim.x) {}
}

KERNEL dot_bytes(int *x) { asm("dp4a.s32.s32 %0, %0, %0, %0;" : "+r"(*x)); }
