// Applying the factor of fronts.cu, one level of the tree at a time. The factor holds numbers of type F, the
// vectors V, and the sums W. `work` has a row for each row of the level's fronts, and `y` one for each unknown.

#define SWEEP_KERNEL(name) \
  template <class F, class V, class W> __global__ __launch_bounds__(THREADS, 2) void name( \
      Offset count, Offset k, int lanes, int sharing, Offset first, Offset shift, Offset childs_shift, \
      const Offset* map_words, const F* panels, const double* scales, Offset members, const Offset* owners, \
      int columns_per_owner, const V* v, V* out, W* work, W* y)

// The work on one entry, of which `sharing` threads each sum a part.
struct Entry {
  Offset number, column, member;  // The number is that of a row of a front, or of an unknown.
  int part;
};

// For `count` numbers from `first` on, and each column: finish(entry, the sum of all sum_part(entry)).
template <class W, class Sum, class Finish>
__device__ void sweep(Offset count, Offset k, int lanes, int sharing, Offset first, const Offset* owners, int columns_per_owner,
                      Sum sum_part, Finish finish) {
  const Tile tile(k, lanes, sharing);
  const Offset member = owners && tile.inside ? owners[tile.column / columns_per_owner] : 0;
  for (Offset row = tile.first_row; __any_sync(WHOLE_WARP, row < count); row += tile.row_stride) {
    const Entry entry{first + row, tile.column, member, int(threadIdx.x / lanes % sharing)};
    const bool is_inside = tile.inside && row < count;
    W sum = is_inside ? sum_part(entry) : W(0);
    for (int distance = lanes * sharing / 2; distance >= lanes; distance /= 2) sum += shuffle_down(sum, distance);
    if (is_inside && entry.part == 0) finish(entry, sum);
  }
}
#define SWEEP_ARGUMENTS count, k, lanes, sharing, first, owners, columns_per_owner
#define FIND_ARRAYS \
  const Maps& maps = *reinterpret_cast<const Maps*>(map_words); \
  const auto in_work = [&](Offset row, const Entry& entry) -> W& { return work[(row + shift) * k + entry.column]; }

// For each row: what the children pass up, and for a pivot its scaled entry of v.
SWEEP_KERNEL(gather_loads) {
  FIND_ARRAYS;
  sweep<W>(SWEEP_ARGUMENTS, [&](const Entry& entry) {
    W sum = W(0);
    for (int at = maps.source_starts[entry.number] + entry.part; at < maps.source_starts[entry.number + 1]; at += sharing)
      sum += work[(maps.sources[at] + childs_shift) * k + entry.column];
    return sum;
  }, [&](const Entry& entry, W sum) {
    const Offset unknown = maps.rows[entry.number];
    if (maps.front_of_unknown[unknown] == maps.front_of_row[entry.number]) {
      const Offset row = maps.order[unknown];
      sum += Real<W>(scales[row * members + entry.member]) * W(v[row * k + entry.column]);
    }
    in_work(entry.number, entry) = sum;
  });
}

// For each unknown: y = U^H work.
SWEEP_KERNEL(solve_forwards) {
  FIND_ARRAYS;
  sweep<W>(SWEEP_ARGUMENTS, [&](const Entry& entry) {
    const Front front(maps, maps.front_of_unknown[entry.number], entry.member);
    const int column = int(entry.number - front.first_unknown);
    W sum = W(0);
    for (int row = entry.part; row <= column; row += sharing)
      sum += W(conjugate(panels[front.in_panel(row, column)])) * in_work(front.first_row + row, entry);
    return sum;
  }, [&](const Entry& entry, W sum) { y[entry.number * k + entry.column] = sum; });
}

// For each row below the pivots: work -= L21 y.
SWEEP_KERNEL(pass_up) {
  FIND_ARRAYS;
  sweep<W>(SWEEP_ARGUMENTS, [&](const Entry& entry) {
    const Front front(maps, maps.front_of_row[entry.number], entry.member);
    const int row = int(entry.number - front.first_row);
    W sum = W(0);
    for (int column = entry.part; row >= front.width && column < front.width; column += sharing)
      sum += W(panels[front.in_panel(row, column)]) * y[(front.first_unknown + column) * k + entry.column];
    return sum;
  }, [&](const Entry& entry, W sum) { in_work(entry.number, entry) -= sum; });
}

// For each unknown: work = y - L21^H y, where the later unknowns hold their answers.
SWEEP_KERNEL(pass_down) {
  FIND_ARRAYS;
  sweep<W>(SWEEP_ARGUMENTS, [&](const Entry& entry) {
    const Front front(maps, maps.front_of_unknown[entry.number], entry.member);
    const int column = int(entry.number - front.first_unknown);
    W sum = W(0);
    for (int row = front.width + entry.part; row < front.height; row += sharing)
      sum += W(conjugate(panels[front.in_panel(row, column)])) * y[maps.rows[front.first_row + row] * k + entry.column];
    return sum;
  }, [&](const Entry& entry, W sum) {
    const Front front(maps, maps.front_of_unknown[entry.number], entry.member);
    in_work(front.first_row + entry.number - front.first_unknown, entry) = y[entry.number * k + entry.column] - sum;
  });
}

// For each unknown: y = U work, which is scaled into `out`.
SWEEP_KERNEL(solve_backwards) {
  FIND_ARRAYS;
  sweep<W>(SWEEP_ARGUMENTS, [&](const Entry& entry) {
    const Front front(maps, maps.front_of_unknown[entry.number], entry.member);
    const int row = int(entry.number - front.first_unknown);
    W sum = W(0);
    for (int column = row + entry.part; column < front.width; column += sharing)
      sum += W(panels[front.in_panel(row, column)]) * in_work(front.first_row + column, entry);
    return sum;
  }, [&](const Entry& entry, W sum) {
    const Offset row = maps.order[entry.number];
    y[entry.number * k + entry.column] = sum;
    out[row * k + entry.column] = V(Real<W>(scales[row * members + entry.member]) * sum);
  });
}
