// The kernels of a minimisation; protocol/ says what each computes.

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
  count = generated::team_sum(count);
  mean = generated::team_sum(mean) / count;
  squares = generated::team_sum(squares), all_moves = generated::team_sum(all_moves);
  all_changes = generated::team_sum(all_changes), matched = generated::team_sum(matched);
  const bool is_worthwhile = generated::minimization_rules_is_rescaling_worthwhile(
      squares / count - mean * mean, all_moves * all_changes / (matched * matched));
  FOR_MY_ENTRIES(i) weights[i * k] = is_worthwhile && is_finite(weights[i * k]) ? exp(weights[i * k] - mean) : 1.0;
}

template <class T>
__global__ __launch_bounds__(THREADS, 1) void limited_memory(
    Offset n, Offset k, Offset memory, COEFFICIENT(count), COEFFICIENT(weight), COEFFICIENT(fallback),
    T* d, const T* g, const T* s, const T* y, const T* scaling, T* pairs, double* figures) {
  const Offset problem = blockIdx.x;
  generated::limited_memory_two_loops(problem, n, k, memory, Offset(OF_COLUMN(count, problem)), OF_COLUMN(weight, problem),
                                      OF_COLUMN(fallback, problem), d, g, s, y, scaling, pairs, figures);
}
