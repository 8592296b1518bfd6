// The kernels of a minimisation; protocol.py says what each computes.

#define COEFFICIENT(name) const double *name##_each, double name##_all
#define OF_COLUMN(name, column) (name##_each ? name##_each[column] : name##_all)

KERNEL take_step(Offset n, Offset k, int lanes, T* x, T* g, COEFFICIENT(step), const T* d, COEFFICIENT(finished),
                 const T* newer, T* s, T* y, COEFFICIENT(share), T* moves, T* changes) {
  const Tile tile(k, lanes);
  if (!tile.inside) return;
  const T alpha = OF_COLUMN(step, tile.column), weight = OF_COLUMN(share, tile.column);
  const bool is_finished = OF_COLUMN(finished, tile.column) != 0;
  FOR_EACH_ROW(row, tile, n) {
    const Offset at = row * k + tile.column;
    const T direction = alpha == 0 ? T(0) : d[at], change = is_finished ? newer[at] - g[at] : T(0);
    x[at] = exact_sum(T(1), x[at], alpha, direction);  // As axpby rounded the trial point.
    if (is_finished) g[at] = newer[at];
    if (s) s[at] = alpha * direction, y[at] = change;
    if (moves && weight != 0) {
      moves[at] += (weight * (alpha * direction)) * (weight * (alpha * direction));
      changes[at] += (weight * change) * (weight * change);
    }
  }
}

// The sum over the block, in every thread. They must all call it.
__device__ inline double block_total(double value) {
  __shared__ double total;
  double values[1] = {value};
  reduce_block<Sum>(values, 1);
  if (threadIdx.x == 0) total = values[0];
  __syncthreads();  // The next call writes it only after a barrier that follows this read.
  return total;
}

// The kernels below give each problem one block, in which a thread touches only its own entries of the vectors.
#define FOR_MY_ENTRIES(i) for (Offset i = threadIdx.x; i < n; i += THREADS)

KERNEL renew_scaling(Offset n, Offset k, T* weights, T* moves, T* changes, COEFFICIENT(due)) {
  if (OF_COLUMN(due, blockIdx.x) == 0) return;
  weights += blockIdx.x, moves += blockIdx.x, changes += blockIdx.x;
  double count = 0, mean = 0, squares = 0, all_moves = 0, all_changes = 0, matched = 0;
  FOR_MY_ENTRIES(i) {
    const double logarithm = weights[i * k] = (log(double(moves[i * k])) - log(double(changes[i * k]))) / 2;
    if (is_finite(logarithm)) {
      count += 1, mean += logarithm, squares += logarithm * logarithm;
      all_moves += moves[i * k], all_changes += changes[i * k], matched += sqrt(inner(moves[i * k], changes[i * k]));
    }
    moves[i * k] /= 2, changes[i * k] /= 2;
  }
  count = block_total(count);
  mean = block_total(mean) / count;
  squares = block_total(squares), all_moves = block_total(all_moves);
  all_changes = block_total(all_changes), matched = block_total(matched);
  const bool is_telling = squares / count - mean * mean > LEAST_SPREAD * LEAST_SPREAD &&
                          all_moves * all_changes > LEAST_GAIN * matched * matched;
  FOR_MY_ENTRIES(i) weights[i * k] = is_telling && is_finite(weights[i * k]) ? exp(weights[i * k] - mean) : 1.0;
}

// A problem's `figures` are its count of pairs, gamma, and each slot's 1 / s.y.
template <class T>
__global__ __launch_bounds__(THREADS, 1) void limited_memory(
    Offset n, Offset k, int memory, T* d, const T* g, const T* s, const T* y, const T* scaling,
    COEFFICIENT(weight), COEFFICIENT(fallback), T* pairs, double* figures) {
  __shared__ double alphas[MOST_FUSED_PAIRS], weights[MOST_FUSED_PAIRS];
  const Offset problem = blockIdx.x;
  const double newest = OF_COLUMN(weight, problem), length = OF_COLUMN(fallback, problem);
  if (length == 0) return;
  pairs += problem * memory * 2 * n, figures += problem * (memory + 2);
  d += problem, g += problem, s += problem, y += problem;
  Offset seen = newest < 0 ? 0 : Offset(figures[0]);
  double gamma = figures[1], sum = 0;
  if (threadIdx.x < memory) weights[threadIdx.x] = newest > 0 && threadIdx.x == seen % memory ? newest : figures[2 + threadIdx.x];
  FOR_MY_ENTRIES(i) {
    d[i * k] = g[i * k];
    if (newest <= 0) continue;
    T* pair = pairs + seen % memory * 2 * n;
    pair[i] = s[i * k], pair[n + i] = y[i * k];
    sum += inner(y[i * k], y[i * k]) * (scaling ? scaling[i * k + problem] : T(1));
  }
  sum = block_total(sum);  // Everyone has read the figures.
  if (newest > 0) gamma = 1 / newest / sum, ++seen;
  if (threadIdx.x == 0) figures[0] = seen, figures[1] = gamma;
  if (threadIdx.x < memory) figures[2 + threadIdx.x] = weights[threadIdx.x];
  const int kept = seen < memory ? seen : memory;
  for (int age = 1; age <= kept; ++age) {
    const int slot = (seen - age) % memory;
    const T* pair = pairs + slot * 2 * n;
    sum = 0;
    FOR_MY_ENTRIES(i) sum += inner(pair[i], d[i * k]);
    const double alpha = weights[slot] * block_total(sum);
    if (threadIdx.x == 0) alphas[slot] = alpha;
    FOR_MY_ENTRIES(i) d[i * k] -= alpha * pair[n + i];
  }
  FOR_MY_ENTRIES(i) d[i * k] *= gamma * (scaling ? scaling[i * k + problem] : T(1));
  for (int age = kept; age >= 1; --age) {
    const int slot = (seen - age) % memory;
    const T* pair = pairs + slot * 2 * n;
    sum = 0;
    FOR_MY_ENTRIES(i) sum += inner(pair[n + i], d[i * k]);
    sum = block_total(sum);
    const double factor = alphas[slot] - weights[slot] * sum;
    FOR_MY_ENTRIES(i) d[i * k] += factor * pair[i];
  }
  sum = 0;
  FOR_MY_ENTRIES(i) sum += inner(d[i * k], g[i * k]);
  sum = block_total(sum);
  FOR_MY_ENTRIES(i) d[i * k] = sum > 0 && is_finite(sum) ? -d[i * k] : T(-length * g[i * k]);
}
