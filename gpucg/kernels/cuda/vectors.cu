// Kernels over blocks; protocol/ says what each computes. A null pointer is an absent argument.
#define KERNEL template <class T> __global__ __launch_bounds__(THREADS) void

// Each coefficient is one number per column, or failing that the number after it.
KERNEL axpby(Offset n, Offset k, int lanes, T* out, const double* a, double a_all, const T* x,
               const double* b, double b_all, const T* y) {
  const Tile tile(k, lanes);
  if (!tile.inside) return;
  const Real<T> first = a ? a[tile.column] : a_all, second = b ? b[tile.column] : b_all;
  FOR_EACH_ROW(row, tile, n) {
    const Offset at = row * k + tile.column;
    out[at] = exact_sum(first, first == 0 ? T(0) : x[at], second, y && second != 0 ? y[at] : T(0));
  }
}

template <class T, class Out>
__global__ __launch_bounds__(THREADS) void scale_rows(
    Offset n, Offset k, int lanes, Out* out, const Real<T>* weights, int per_column, const T* v) {
  const Tile tile(k, lanes);
  FOR_EACH_ROW(row, tile, n) {
    const Offset at = row * k + tile.column;
    out[at] = Out(weights[per_column ? at : row] * v[at]);
  }
}

// x.y and x.z
KERNEL dots(Offset n, Offset k, int lanes, const T* x, const T* y, const T* z, REDUCTION_PARAMETERS) {
  const Tile tile(k, lanes);
  double sums[2] = {0, 0};
  FOR_EACH_ROW(row, tile, n) {
    const Offset at = row * k + tile.column;
    const T left = x[at];
    sums[0] += inner(left, y[at]);
    if (z) sums[1] += inner(left, z[at]);
  }
  reduce_grid<Sum>(sums, tile, k, lanes, REDUCTION_ARGUMENTS);
}

// The square of the modulus of a / scale. The square of either alone could overflow.
template <class T> __device__ double squared_quotient(T a, double scale) {
  const double quotient = widened(a) / scale;
  return quotient * quotient;
}
template <class T> __device__ double squared_quotient(complex<T> a, double scale) {
  return squared_quotient(a.real(), scale) + squared_quotient(a.imag(), scale);
}

template <class T>
__global__ __launch_bounds__(THREADS, 2) void scaled_squares(
    Offset n, Offset k, int lanes, const T* r, const T* b, const T* x, const double* scales, int per_column,
    REDUCTION_PARAMETERS) {
  const Tile tile(k, lanes);
  double sums[3] = {0, 0, 0};
  FOR_EACH_ROW(row, tile, n) {
    const Offset at = row * k + tile.column;
    const double scale = scales[per_column ? at : row];
    sums[0] += scale > 0 ? squared_quotient(r[at], scale) : 0;
    sums[1] += scale > 0 ? squared_quotient(b[at], scale) : 0;
    sums[2] += squared_quotient(x[at], 1.0);
  }
  reduce_grid<Sum>(sums, tile, k, lanes, REDUCTION_ARGUMENTS);
}

KERNEL pipelined_products(Offset n, Offset k, int lanes, const T* r, const T* z, const T* p, const T* s, const T* t,
                          REDUCTION_PARAMETERS) {
  const Tile tile(k, lanes);
  double sums[5] = {0, 0, 0, 0, 0};
  FOR_EACH_ROW(row, tile, n) {
    const Offset at = row * k + tile.column;
    const T residual = r[at], steepest = z[at], image = s[at];
    sums[0] += inner(residual, residual);
    sums[1] += inner(residual, steepest);
    sums[2] += inner(image, p[at]);
    sums[3] += inner(image, steepest);
    sums[4] += inner(image, t[at]);
  }
  reduce_grid<Sum>(sums, tile, k, lanes, REDUCTION_ARGUMENTS);
}

KERNEL max_abs(Offset n, Offset k, int lanes, const T* x, REDUCTION_PARAMETERS) {
  const Tile tile(k, lanes);
  double peak[1] = {0};
  FOR_EACH_ROW(row, tile, n) peak[0] = larger(peak[0], largest_part(x[row * k + tile.column]));
  reduce_grid<Maximum>(peak, tile, k, lanes, REDUCTION_ARGUMENTS);
}

KERNEL gradient_products(Offset n, Offset k, int lanes, const T* newer, const T* older, const T* direction,
              REDUCTION_PARAMETERS) {
  const Tile tile(k, lanes);
  double sums[7] = {0, 0, 0, 0, 0, 0, 0};
  FOR_EACH_ROW(row, tile, n) {
    const Offset at = row * k + tile.column;
    const T a = newer[at], b = older[at], d = direction[at];
    sums[0] += inner(a, a);
    sums[1] += inner(a, b);
    sums[2] += inner(a, d);
    sums[3] += inner(b, b);
    sums[4] += inner(b, d);
    sums[5] += inner(d, d);
    sums[6] += inner(a - b, a - b);
  }
  reduce_grid<Sum>(sums, tile, k, lanes, REDUCTION_ARGUMENTS);
}

// Without tickets, it only updates r.
KERNEL update_residual(Offset n, Offset k, int lanes, T* r, const T* q, const Real<T>* weights, int per_column,
                       REDUCTION_PARAMETERS) {
  const Tile tile(k, lanes);
  const Real<T> alpha = tile.inside ? table[Row::ALPHA * k + tile.column] : 0;
  double sums[2] = {0, 0};
  FOR_EACH_ROW(row, tile, n) {
    const Offset at = row * k + tile.column;
    const T residual = r[at] - times(alpha, q[at]);
    r[at] = residual;
    const double square = inner(residual, residual);
    sums[0] += square;
    sums[1] += weights ? weights[per_column ? at : row] * square : square;
  }
  if (tickets) reduce_grid<Sum>(sums, tile, k, lanes, REDUCTION_ARGUMENTS);
}

KERNEL update_iterate(Offset n, Offset k, int lanes, T* x, T* p, const T* z, const Real<T>* weights, int per_column,
                      const double* table) {
  const Tile tile(k, lanes);
  if (!tile.inside) return;
  const double* mine = table + tile.column;
  const Real<T> alpha = mine[Row::ALPHA * k], beta = mine[Row::BETA * k], live = mine[Row::LIVE * k];
  FOR_EACH_ROW(row, tile, n) {
    const Offset at = row * k + tile.column;
    const T direction = p[at], steepest = weights ? weights[per_column ? at : row] * z[at] : z[at];
    if (x) x[at] += times(alpha, direction);
    p[at] = times(live, steepest + beta * direction);
  }
}
