// Column sums over the whole grid within one launch, and the scalar updates of CG that follow them.

// `first` and `second` are p.q, or r.r and r.z.
__device__ inline void update_column_scalars(double* table, Offset k, Offset column, int stage, int logging, double first,
                                             double second) {
  generated::scalar_rules_update_column_scalars(table, k, column, stage, first, second, logging);
}

struct Sum { __device__ static double merge(double a, double b) { return a + b; } };
struct Maximum { __device__ static double merge(double a, double b) { return larger(a, b); } };

// Leaves each column's result in the first `lanes` threads. Every thread of the block must call it.
template <class Operation, int COUNT> __device__ void reduce_block(double (&values)[COUNT], int lanes) {
  __shared__ double of_warp[COUNT][THREADS / WARP][WARP];
  const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
#pragma unroll
  for (int i = 0; i < COUNT; ++i) {
    for (int distance = WARP / 2; distance >= lanes; distance /= 2)
      values[i] = Operation::merge(values[i], shuffle_down(values[i], distance));
    if (lane < lanes) of_warp[i][warp][lane] = values[i];
  }
  __syncthreads();  // Every warp's result is in.
  if (threadIdx.x < lanes) {
#pragma unroll
    for (int i = 0; i < COUNT; ++i)
      for (int other = 1; other < THREADS / WARP; ++other)
        values[i] = Operation::merge(values[i], of_warp[i][other][lane]);
  }
}

__device__ inline double generated::team_sum(double value) {
  __shared__ double total;
  double values[1] = {value};
  reduce_block<Sum>(values, 1);
  if (threadIdx.x == 0) total = values[0];
  __syncthreads();  // The next call writes it only after a barrier that follows this read.
  return total;
}

// Each block stores its result and draws a ticket. The last to do so merges them all in index order, so
// the bits do not depend on the schedule. It gives true in the one thread that then holds a column's.
template <class Operation, int COUNT>
__device__ bool merge_grid(double (&values)[COUNT], const Tile& tile, Offset k, int lanes, volatile double* partials,
                           unsigned* tickets) {
  __shared__ int is_last;
  const bool holds_result = threadIdx.x < lanes && tile.inside;
  reduce_block<Operation>(values, lanes);
  if (holds_result) {
#pragma unroll
    for (int i = 0; i < COUNT; ++i) partials[(Offset(blockIdx.y) * COUNT + i) * k + tile.column] = values[i];
  }
  __syncthreads();  // The block's partial results are written.
  if (threadIdx.x == 0) {
    __threadfence();  // Publish them before the ticket.
    is_last = atomicAdd(tickets + blockIdx.x, 1u) == gridDim.y - 1;
    __threadfence();  // See the other blocks' after it.
  }
  __syncthreads();  // Everyone learns of the ticket.
  if (!is_last) return false;
#pragma unroll
  for (int i = 0; i < COUNT; ++i) values[i] = 0;
  for (Offset block = threadIdx.x / lanes; tile.inside && block < gridDim.y; block += THREADS / lanes) {
#pragma unroll
    for (int i = 0; i < COUNT; ++i)
      values[i] = Operation::merge(values[i], partials[(block * COUNT + i) * k + tile.column]);
  }
  reduce_block<Operation>(values, lanes);
  if (threadIdx.x == 0) tickets[blockIdx.x] = 0;
  return holds_result;
}

// It writes totals[COUNT][k] if there are any, and otherwise updates the table.
#define REDUCTION_PARAMETERS \
  volatile double *partials, unsigned *tickets, double *totals, double *table, int stage, int logging
#define REDUCTION_ARGUMENTS partials, tickets, totals, table, stage, logging

template <class Operation, int COUNT>
__device__ void reduce_grid(double (&values)[COUNT], const Tile& tile, Offset k, int lanes, REDUCTION_PARAMETERS) {
  if (!merge_grid<Operation>(values, tile, k, lanes, partials, tickets)) return;
  if (totals) {
#pragma unroll
    for (int i = 0; i < COUNT; ++i) totals[i * k + tile.column] = values[i];
  } else {
    update_column_scalars(table, k, tile.column, stage, logging, values[0], values[COUNT - 1]);
  }
}

// Updates the table from sums that went through an all-reduce first.
__global__ void update_scalars(Offset rows, Offset k, int lanes, const double* sums, double* table, int stage, int logging) {
  const Tile tile(k, lanes);
  if (tile.inside && tile.first_row == 0)
    update_column_scalars(table, k, tile.column, stage, logging, sums[tile.column], sums[(rows - 1) * k + tile.column]);
}

// From the sums of pipelined_products.
__global__ void predict_scalars(Offset, Offset k, int lanes, const double* sums, double* table, int logging) {
  const Tile tile(k, lanes);
  if (!tile.inside || tile.first_row != 0) return;
  sums += tile.column;
  generated::scalar_rules_predict_column_scalars(table, k, tile.column, logging, sums[0], sums[k], sums[2 * k], sums[3 * k],
                                                 sums[4 * k]);
}
