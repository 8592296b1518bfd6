// Selected inversion of the factor of fronts.cu, by the formulas of factor/inversion.py, one level at a time from the
// root. The inverse has panels like the factor's, and a front's update matrix holds its Z_II.

// Each kernel serves the fronts from `first` to `end`. `work` holds their panels of N = -L21 L11^-1.
#define INVERSION_KERNEL(name) \
  template <class T> __global__ __launch_bounds__(THREADS, 2) void name( \
      const Offset* map_words, const T* panels, T* inverse, T* updates, T* work, int blocks, int first, int end)

// A warp copies one column of Z_II from the parent.
INVERSION_KERNEL(take_from_parents) {
  const Maps& maps = *reinterpret_cast<const Maps*>(map_words);
  const Offset member = blockIdx.x / blocks;
  const Offset own = maps.row_starts[first] + Offset(blockIdx.x % blocks) * WARPS + threadIdx.x / WARP;
  if (own >= maps.row_starts[end]) return;
  const Front front(maps, maps.front_of_row[own], member);
  const int column = int(own - front.first_row);
  if (column < front.width) return;
  const Front parent(maps, maps.front_of_row[maps.parent_rows[own]], member);
  const int across = int(maps.parent_rows[own] - parent.first_row);
  for (int row = column + threadIdx.x % WARP; row < front.height; row += WARP) {
    const int down = int(maps.parent_rows[front.first_row + row] - parent.first_row);
    updates[front.in_update(row, column)] =
        across < parent.width ? inverse[parent.in_panel(down, across)] : updates[parent.in_update(down, across)];
  }
}

// A block's tile of a panel. blockIdx.y counts the tiles across, and `tile` those down from the first row of its part.
#define FIND_TILE \
  const Maps& maps = *reinterpret_cast<const Maps*>(map_words); \
  const Offset member = blockIdx.x / blocks; \
  int tile; \
  const Front front(maps, front_of_block(maps.tile_starts, first, end, blockIdx.x % blocks, tile), member); \
  const int left = blockIdx.y * WARP; \
  T* N = work + member * (maps.panel_starts[end] - maps.panel_starts[first]) - member * maps.panel_size - maps.panel_starts[first]; \
  T sums[SHARE]

template <class T> __device__ void store_tile(T* target, const Front& front, int top, int bottom, int left, const T (&sums)[SHARE]) {
  const int row = top + threadIdx.x % WARP, first_column = left + threadIdx.x / WARP * SHARE;
#pragma unroll
  for (int j = 0; j < SHARE; ++j)
    if (row < bottom && first_column + j < front.width) target[front.in_panel(row, first_column + j)] = sums[j];
}

// An entry of U = L11^-H.
template <class T> __device__ T in_triangle(const T* panels, const Front& front, int row, int column) {
  return row <= column ? panels[front.in_panel(row, column)] : T(0);
}

// N = -L21 U^H
INVERSION_KERNEL(find_multipliers) {
  FIND_TILE;
  const int top = front.width + tile * WARP;
  if (top >= front.height || left >= front.width) return;
  multiply_tiles(left, front.width, [&](int i, int c) { return top + i < front.height ? -panels[front.in_panel(top + i, c)] : T(0); },
                 [&](int j, int c) { return conjugate(in_triangle(panels, front, left + j, c)); }, sums);
  store_tile(N, front, top, front.height, left, sums);
}

// Z_IJ = Z_II N
INVERSION_KERNEL(invert_below) {
  FIND_TILE;
  const int top = front.width + tile * WARP;
  if (top >= front.height || left >= front.width) return;
  const auto Z_II = [&](int i, int c) {
    const int row = top + i;
    return row >= front.height ? T(0) : row >= c ? updates[front.in_update(row, c)] : conjugate(updates[front.in_update(c, row)]);
  };
  multiply_tiles(front.width, front.height, Z_II, [&](int j, int c) { return left + j < front.width ? N[front.in_panel(c, left + j)] : T(0); }, sums);
  store_tile(inverse, front, top, front.height, left, sums);
}

// Z_JJ = U U^H + N^H Z_IJ
INVERSION_KERNEL(invert_pivots) {
  FIND_TILE;
  const int top = tile * WARP;
  if (top >= front.width || left > top) return;
  const auto first_factor = [&](int i, int c) {
    if (top + i >= front.width) return T(0);
    return c < front.width ? in_triangle(panels, front, top + i, c) : conjugate(N[front.in_panel(c, top + i)]);
  };
  const auto second_factor = [&](int j, int c) {
    if (left + j >= front.width) return T(0);
    return c < front.width ? conjugate(in_triangle(panels, front, left + j, c)) : inverse[front.in_panel(c, left + j)];
  };
  multiply_tiles(top, front.height, first_factor, second_factor, sums);
  store_tile(inverse, front, top, front.width, left, sums);
}
