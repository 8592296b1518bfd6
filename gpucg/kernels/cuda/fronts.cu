// The multifrontal Cholesky factorisation. As on the CPU, a front's panel is stored by columns. It ends up with
// U = L11^-H in the upper triangle of its pivot block, so that a sweep only multiplies, and with L21 below that.
// U comes about by treating the rows of an identity like the rows below the pivots.

constexpr int WARPS = THREADS / WARP, SHARE = WARP / WARPS;  // A tile is WARP by WARP. A thread has SHARE entries.

// The fields of these two are the words of the tables in fronts.py.
struct Maps {
  const int *order, *places, *rows, *front_of_row, *front_of_unknown, *parent_rows, *source_starts, *sources;
  const Offset *pivot_starts, *row_starts, *panel_starts, *update_starts, *tile_starts, *square_starts;
  Offset n, panel_size, update_size;
};
template <class T> struct Job {
  const int *indptr, *indices;  // A dense matrix has none.
  const void* values;
  const double* scales;
  T *panels, *updates;
  Real<T>* pivots;
  Offset members, entry_step, member_step, is_double;
  double null_pivot;
};

struct Front {
  Offset first_unknown, first_row, panel_start, update_start;
  int width, height;

  __device__ Front(const Maps& maps, int front, Offset member) {
    first_unknown = maps.pivot_starts[front];
    first_row = maps.row_starts[front];
    width = int(maps.pivot_starts[front + 1] - first_unknown);
    height = int(maps.row_starts[front + 1] - first_row);
    panel_start = member * maps.panel_size + maps.panel_starts[front];
    update_start = member * maps.update_size + maps.update_starts[front];
  }
  __device__ Offset in_panel(int row, int column) const { return panel_start + Offset(column) * height + row; }
  // The update matrix is a packed lower triangle. Its rows and columns are numbered as the front's.
  __device__ Offset in_update(int row, int column) const {
    const Offset before = column - width;
    return update_start + before * (height - width) - before * (before + 1) / 2 + row - width;
  }
};

// The last place from `low` on, and before `high`, whose value is at most `wanted`.
template <class Index> __device__ int last_up_to(const Index* ascending, int low, int high, Offset wanted) {
  while (high - low > 1) {
    const int middle = low + (high - low) / 2;
    if (ascending[middle] <= wanted) low = middle;
    else high = middle;
  }
  return low;
}

template <class T> __device__ T* shared_room() {
  extern __shared__ __align__(16) unsigned char room[];
  return reinterpret_cast<T*>(room);
}

// A's entries may have either precision, whatever the factor's.
template <class T> __device__ T scaled_entry(const Job<T>& job, Offset at, double left, double right) {
  const double entry = job.is_double ? ((const double*)job.values)[at] : widened(((const float*)job.values)[at]);
  return T(entry * left * right);
}
template <class T>
__device__ complex<T> scaled_entry(const Job<complex<T>>& job, Offset at, double left, double right) {
  const Job<T>& parts = reinterpret_cast<const Job<T>&>(job);
  return complex<T>(scaled_entry(parts, 2 * at, left, right), scaled_entry(parts, 2 * at + 1, left, right));
}

// A warp fills one column of a front: first from A, and then from each child in turn, so the sums repeat.
template <class T>
__device__ void assemble_column(const Maps& maps, const Job<T>& job, Offset member, const Front& front, int column, T* panel) {
  const int lane = threadIdx.x % WARP;
  const bool is_pivot = column < front.width;
  T* target = is_pivot ? panel + Offset(column) * front.height : job.updates + front.in_update(0, column);
  for (int row = (is_pivot ? 0 : column) + lane; row < front.height; row += WARP) target[row] = T(0);
  __syncwarp();
  if (is_pivot) {
    const Offset unknown = front.first_unknown + column, own = maps.order[unknown];
    const Offset first = job.indptr ? job.indptr[own] : own * maps.n, end = job.indptr ? job.indptr[own + 1] : first + maps.n;
    const int* rows = maps.rows + front.first_row;
    for (Offset entry = first + lane; entry < end; entry += WARP) {
      const Offset other = job.indptr ? job.indices[entry] : entry - first, place = maps.places[other];
      const int row = last_up_to(rows, column, front.height, place);
      if (rows[row] != place) continue;
      const double left = job.scales[own * job.members + member], right = job.scales[other * job.members + member];
      target[row] = conjugate(scaled_entry(job, entry * job.entry_step + member * job.member_step, left, right));
    }
  }
  const int* sources = maps.source_starts + front.first_row + column;
  for (int index = sources[0]; index < sources[1]; ++index) {
    __syncwarp();
    const int source = maps.sources[index];
    const Front child(maps, maps.front_of_row[source], member);
    const int childs_column = int(source - child.first_row);
    for (int row = childs_column + lane; row < child.height; row += WARP)
      target[maps.parent_rows[child.first_row + row] - front.first_row] += job.updates[child.in_update(row, childs_column)];
  }
}

// A block factorises a panel in shared memory, whose upper triangle is zero. A null pivot is replaced by 1.
template <class T>
__device__ void factorise_panel(const Job<T>& job, Offset member, Offset first_unknown, T* panel, int height, int width) {
  const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
  const Real<T> null_pivot = job.null_pivot, one = 1;
  for (int done = 0; done < width; ++done) {
    __syncthreads();  // This column is complete. It stays unscaled until the end, so nothing writes to it.
    const T* source = panel + done * height;
    const Real<T> pivot = real_part(source[done]), reciprocal = pivot > null_pivot ? one / pivot : one;
    for (int column = done + 1 + warp; column < width; column += WARPS) {
      const T factor = reciprocal * conjugate(source[column]);
      for (int row = lane; row < height; row += WARP)
        if (row <= done || row >= column) panel[column * height + row] -= row == done ? factor : factor * source[row];
    }
  }
  __syncthreads();  // The last column has been read.
  for (int column = warp; column < width; column += WARPS) {
    T* target = panel + column * height;
    const Real<T> pivot = real_part(target[column]), scale = pivot > null_pivot ? one / sqrt(pivot) : one;
    if (lane == 0) job.pivots[(first_unknown + column) * job.members + member] = pivot;
    __syncwarp();
    for (int row = lane; row < height; row += WARP)
      target[row] = row == column ? T(scale) : row > column && row < width ? T(0) : scale * target[row];
  }
  __syncthreads();  // The panel is finished.
}

// Each kernel serves the fronts from `first` to `end`, with `blocks` blocks for each matrix of a stack.
#define FRONT_KERNEL(name) \
  template <class T> __global__ __launch_bounds__(THREADS, 2) void name( \
      const Offset* map_words, const Offset* job_words, int blocks, int first, int end, int step)
#define FIND_WORK \
  const Maps& maps = *reinterpret_cast<const Maps*>(map_words); \
  const Job<T>& job = *reinterpret_cast<const Job<T>*>(job_words); \
  const Offset member = blockIdx.x / blocks; \
  [[maybe_unused]] const int block = blockIdx.x % blocks, warp = threadIdx.x / WARP, lane = threadIdx.x % WARP

// A block does all the work of a front whose panel fits in shared memory. A lone block takes them all in turn.
FRONT_KERNEL(factorise_small_fronts) {
  FIND_WORK;
  T* panel = shared_room<T>();
  for (int number = first + block; number < end; number += blocks) {
    const Front front(maps, number, member);
    for (int column = warp; column < front.height; column += WARPS) assemble_column(maps, job, member, front, column, panel);
    factorise_panel(job, member, front.first_unknown, panel, front.height, front.width);
    for (int at = threadIdx.x; at < front.width * front.height; at += THREADS) job.panels[front.panel_start + at] = panel[at];
    for (int column = front.width + warp; column < front.height; column += WARPS) {
      for (int row = column + lane; row < front.height; row += WARP) {
        T sum = T(0);
        for (int at = 0; at < front.width * front.height; at += front.height) sum += panel[at + row] * conjugate(panel[at + column]);
        job.updates[front.in_update(row, column)] -= sum;
      }
    }
    __syncthreads();  // The next front needs the room, and perhaps this update.
  }
}

FRONT_KERNEL(assemble_fronts) {
  FIND_WORK;
  const Offset row = maps.row_starts[first] + Offset(block) * WARPS + warp;
  if (row >= maps.row_starts[end]) return;
  const Front front(maps, maps.front_of_row[row], member);
  assemble_column(maps, job, member, front, int(row - front.first_row), job.panels + front.panel_start);
}

// The sums over c, from `from` to `to`, of left(i, c) right(j, c). A lane has one i, and a warp SHARE of the j.
template <class T, class Left, class Right>
__device__ void multiply_tiles(int from, int to, Left left, Right right, T (&sums)[SHARE]) {
  const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
  T *lefts = shared_room<T>(), *rights = lefts + WARP * WARP;
#pragma unroll
  for (int j = 0; j < SHARE; ++j) sums[j] = T(0);
  for (; from < to; from += WARP) {
    const int depth = min(WARP, to - from);
    for (int c = warp; c < depth; c += WARPS) {
      lefts[c * WARP + lane] = left(lane, from + c);
      rights[c * WARP + lane] = right(lane, from + c);
    }
    __syncthreads();  // Both tiles are loaded.
    for (int c = 0; c < depth; ++c) {
      const T own = lefts[c * WARP + lane];
#pragma unroll
      for (int j = 0; j < SHARE; ++j) sums[j] += own * rights[c * WARP + warp * SHARE + j];
    }
    __syncthreads();  // Both tiles have been read.
  }
}

// The same for the rows of a panel from `top` on, times the adjoint of those from `other_top` on.
template <class T>
__device__ void multiply_rows(const T* panels, const Front& front, int top, int other_top, int from, int to, T (&sums)[SHARE]) {
  const auto entry = [&](int row, int column) { return row < front.height ? panels[front.in_panel(row, column)] : T(0); };
  multiply_tiles(from, to, [&](int i, int c) { return entry(top + i, c); },
                 [&](int j, int c) { return conjugate(entry(other_top + j, c)); }, sums);
}

// The front of a block, and the block's number within it, given how many blocks the fronts before each one have.
__device__ inline int front_of_block(const Offset* starts, int first, int end, int block, int& number) {
  const int front = last_up_to(starts, first, end, starts[first] + block);
  number = int(starts[first] + block - starts[front]);
  return front;
}

// A step finishes WARP columns of each panel, in two kernels. This one subtracts what the earlier columns
// contribute, and factorises the tile on the diagonal.
FRONT_KERNEL(update_columns) {
  FIND_WORK;
  int tile;
  const Front front(maps, front_of_block(maps.tile_starts, first, end, block, tile), member);
  const int top = tile * WARP, left = step * WARP, rows = min(WARP, front.height - top), columns = min(WARP, front.width - left);
  T sums[SHARE];
  multiply_rows(job.panels, front, top, left, tile < step ? top : 0, left, sums);
  T* diagonal = shared_room<T>();
#pragma unroll
  for (int j = 0; j < SHARE; ++j) {
    const int column = warp * SHARE + j;
    if (lane >= rows || column >= columns) continue;
    T& entry = job.panels[front.in_panel(top + lane, left + column)];
    if (tile == step) diagonal[column * rows + lane] = lane < column ? T(0) : entry - sums[j];
    else entry -= sums[j];
  }
  if (tile != step) return;
  factorise_panel(job, member, front.first_unknown + left, diagonal, rows, columns);
  for (int column = warp; column < columns && lane < rows; column += WARPS)
    job.panels[front.in_panel(top + lane, left + column)] = diagonal[column * rows + lane];
}

// This one multiplies the other tiles by the U of that tile.
FRONT_KERNEL(divide_columns) {
  FIND_WORK;
  int tile;
  const Front front(maps, front_of_block(maps.tile_starts, first, end, block, tile), member);
  if (tile == step) return;
  const int top = tile * WARP, left = step * WARP, rows = min(WARP, front.height - top), columns = min(WARP, front.width - left);
  T sums[SHARE];
  multiply_tiles(left, left + columns, [&](int i, int c) { return i < rows ? job.panels[front.in_panel(top + i, c)] : T(0); },
                 [&](int j, int c) { return j < columns ? job.panels[front.in_panel(c, left + j)] : T(0); }, sums);
#pragma unroll
  for (int j = 0; j < SHARE; ++j)
    if (lane < rows && warp * SHARE + j < columns) job.panels[front.in_panel(top + lane, left + warp * SHARE + j)] = sums[j];
}

// A block subtracts L21 L21^H from one tile of an update matrix. The tiles of the triangle are numbered by rows.
FRONT_KERNEL(finish_updates) {
  FIND_WORK;
  int across, down = 0;
  const Front front(maps, front_of_block(maps.square_starts, first, end, block, across), member);
  while (across > down) across -= ++down;
  const int top = front.width + down * WARP, left = front.width + across * WARP;
  T sums[SHARE];
  multiply_rows(job.panels, front, top, left, 0, front.width, sums);
#pragma unroll
  for (int j = 0; j < SHARE; ++j) {
    const int row = top + lane, column = left + warp * SHARE + j;
    if (row < front.height && column <= row) job.updates[front.in_update(row, column)] -= sums[j];
  }
}
