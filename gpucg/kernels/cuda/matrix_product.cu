// The product of two sparse matrices, A B. A warp takes a row, and its lanes take 32 of the row's terms at a
// time. The columns come out in the order of their first terms, and the sums are in the order of the terms, so
// the result has the bits of `fill_product` in rowwise/programs.py.

constexpr int EMPTY = -1;

__device__ inline Offset warp_number() { return (Offset(blockIdx.x) * THREADS + threadIdx.x) / WARP; }
__device__ inline Offset warp_count() { return Offset(gridDim.x) * THREADS / WARP; }

__device__ inline Offset running_total(Offset count) {
  for (int distance = 1; distance < WARP; distance *= 2) {
    const Offset earlier = __shfl_up_sync(WHOLE_WARP, count, distance);
    if (threadIdx.x % WARP >= distance) count += earlier;
  }
  return count;
}

template <class T> __device__ T from_lane(T a, int lane) { return __shfl_sync(WHOLE_WARP, a, lane); }
template <class T> __device__ complex<T> from_lane(complex<T> a, int lane) {
  const T real = from_lane(a.real(), lane);
  return complex<T>(real, from_lane(a.imag(), lane));
}

// The lanes that have this value too. Before Volta, no instruction finds them.
__device__ inline unsigned lanes_with(int value) {
#if __CUDA_ARCH__ >= 700
  return __match_any_sync(WHOLE_WARP, value);
#else
  unsigned lanes = 0;
  for (int lane = 0; lane < WARP; ++lane) lanes |= unsigned(from_lane(value, lane) == value) << lane;
  return lanes;
#endif
}

// A row's hash table has 2^bits slots, for its own terms. A warp claims room for the largest of its rows.
template <class Index>
__global__ __launch_bounds__(THREADS) void plan_product(
    Offset rows, Offset width, const Index* indptr, const Index* indices, const Index* inner_indptr,
    unsigned char* bits, Offset* table_starts, unsigned long long* claimed) {
  const int lane = threadIdx.x % WARP;
  int most_bits = 0;
  for (Offset row = warp_number(); row < rows; row += warp_count()) {
    Offset terms = 0;
    for (Offset entry = Offset(indptr[row]) + lane; entry < indptr[row + 1]; entry += WARP)
      terms += inner_indptr[indices[entry] + 1] - inner_indptr[indices[entry]];
    const Offset columns = min(from_lane(running_total(terms), WARP - 1), width);
    const int needed = 64 - __clzll(columns + columns / 2 | 1);
    if (lane == 0) bits[row] = needed;
    most_bits = max(most_bits, needed);
  }
  if (lane == 0) table_starts[warp_number()] = atomicAdd(claimed, 1ull << most_bits);
}

// Without `starts`, it only counts the entries of each row.
template <class T, class Index>
__global__ __launch_bounds__(THREADS, 2) void matrix_product(
    Offset rows, const Index* indptr, const Index* indices, const T* data,
    const Index* inner_indptr, const Index* inner_indices, const T* inner_data,
    const unsigned char* bits, const Offset* table_starts, int* all_keys, int* all_places,
    int* counts, const Offset* starts, int* columns, T* values) {
  const int lane = threadIdx.x % WARP;
  int *keys = all_keys + table_starts[warp_number()], *places = all_places + table_starts[warp_number()];
  for (Offset row = warp_number(); row < rows; row += warp_count()) {
    const unsigned last_slot = unsigned((1ull << bits[row]) - 1);
    for (Offset slot = lane; slot <= last_slot; slot += WARP) keys[slot] = EMPTY;
    __syncwarp();
    int count = 0;
    for (Offset first_entry = indptr[row]; first_entry < indptr[row + 1]; first_entry += WARP) {
      // Each lane loads one entry of A, which brings a row of B.
      const Offset entry = first_entry + lane;
      const bool has_entry = entry < indptr[row + 1];
      const Offset inner_start = has_entry ? inner_indptr[indices[entry]] : 0;
      const Offset length = has_entry ? inner_indptr[indices[entry] + 1] - inner_start : 0;
      const T factor = has_entry && starts ? data[entry] : T(0);
      const Offset terms_through = running_total(length), terms = from_lane(terms_through, WARP - 1);

      for (Offset term = lane; term - lane < terms; term += WARP) {
        int owner = 0;
        for (int step = WARP / 2; step > 0; step /= 2)
          if (from_lane(terms_through, owner + step - 1) <= term) owner += step;
        const Offset inner = from_lane(inner_start + length - terms_through, owner) + term;
        const int column = term < terms ? int(inner_indices[inner]) : EMPTY;

        // The first of the lanes that share a column acts for them all.
        const unsigned sharing = lanes_with(column);
        const bool leads = column != EMPTY && lane == __ffs(sharing) - 1;
        unsigned slot = (unsigned(column) * 2654435761u) >> (32 - bits[row]);
        int found = column;
        while (leads && (found = atomicCAS(keys + slot, EMPTY, column)) != EMPTY && found != column)
          slot = (slot + 1) & last_slot;
        const bool is_new = leads && found == EMPTY;
        const unsigned new_lanes = __ballot_sync(WHOLE_WARP, is_new);

        if (starts) {
          const T owners_factor = from_lane(factor, owner);
          const T product = term < terms ? owners_factor * inner_data[inner] : T(0);
          if (is_new) places[slot] = count + __popc(new_lanes & ((1u << lane) - 1));
          const Offset at = leads ? starts[row] + places[slot] : 0;
          T sum = leads && !is_new ? values[at] : T(0);
          for (unsigned left = leads ? sharing : 0; __any_sync(WHOLE_WARP, left); left &= left - 1) {
            const T next = from_lane(product, left ? __ffs(left) - 1 : lane);
            if (left) sum += next;
          }
          if (is_new) columns[at] = column;
          if (leads) values[at] = sum;
        }
        count += __popc(new_lanes);
        __syncwarp();
      }
    }
    if (lane == 0 && !starts) counts[row] = count;
  }
}
