// Arithmetic on real and complex numbers, and the place of a thread in an (n, k) C-order block.
// source.py puts the constants THREADS, MOST_DIAGONALS and Row::* before this file.
#include <cupy/complex.cuh>

using Offset = long long;  // Blocks may hold more than 2^31 numbers.
constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = 0xffffffffu;

template <class T> struct RealOf { using type = T; };
template <class T> struct RealOf<complex<T>> { using type = T; };
template <class T> using Real = typename RealOf<T>::type;

// CuPy compiles with -ftz=true, which reads subnormal floats as zero. What measures or rescales a user's
// numbers must see them, so it names its instructions.
__device__ inline double widened(double a) { return a; }
__device__ inline double widened(float a) {
  double wide;
  asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(a));
  return wide;
}
__device__ inline double exact_sum(double a, double x, double b, double y) { return a * x + b * y; }
__device__ inline float exact_sum(float a, float x, float b, float y) {
  float sum;
  asm("mul.rn.f32 %0, %1, %2;" : "=f"(sum) : "f"(b), "f"(y));
  asm("fma.rn.f32 %0, %1, %2, %0;" : "+f"(sum) : "f"(a), "f"(x));
  return sum;
}
template <class T> __device__ complex<T> exact_sum(T a, complex<T> x, T b, complex<T> y) {
  return complex<T>(exact_sum(a, x.real(), b, y.real()), exact_sum(a, x.imag(), b, y.imag()));
}

// Re(conj(a) b), always in double precision.
template <class T> __device__ double inner(T a, T b) { return double(a) * double(b); }
template <class T> __device__ double inner(complex<T> a, complex<T> b) {
  return inner(a.real(), b.real()) + inner(a.imag(), b.imag());
}

template <class T> __device__ T conjugate(T a) { return a; }
template <class T> __device__ complex<T> conjugate(complex<T> a) { return complex<T>(a.real(), -a.imag()); }
template <class T> __device__ T real_part(T a) { return a; }
template <class T> __device__ T real_part(complex<T> a) { return a.real(); }
template <class T> __device__ double modulus(T a) { return fabs(double(a)); }
template <class T> __device__ double modulus(complex<T> a) { return hypot(double(a.real()), double(a.imag())); }

__device__ inline bool is_finite(double a) { return a - a == 0; }

// The larger of two numbers, or NaN if either is.
__device__ inline double larger(double a, double b) { return a > b || a != a ? a : b; }
template <class T> __device__ double largest_part(T a) { return fabs(widened(a)); }
template <class T> __device__ double largest_part(complex<T> a) {
  return larger(largest_part(a.real()), largest_part(a.imag()));
}

// A zero factor gives zero even against NaN, which is how finished columns are frozen.
template <class T> __device__ T times(Real<T> factor, T a) { return factor == 0 ? T(0) : factor * a; }

template <class T> __device__ T shuffle_down(T a, int distance) {
  return __shfl_down_sync(WHOLE_WARP, a, distance);
}
template <class T> __device__ complex<T> shuffle_down(complex<T> a, int distance) {
  const T real = shuffle_down(a.real(), distance);
  return complex<T>(real, shuffle_down(a.imag(), distance));
}

// Neighbouring threads take neighbouring columns, `lanes` (a power of two up to WARP) at a time, so that
// their accesses coalesce. blockIdx.x chooses the columns, and the blocks along y stride over the rows.
struct Tile {
  Offset column, first_row, row_stride;
  bool inside;

  __device__ Tile(Offset k, int lanes, int threads_per_entry = 1) {
    const int rows_per_block = THREADS / (lanes * threads_per_entry);
    column = Offset(blockIdx.x) * lanes + threadIdx.x % lanes;
    first_row = Offset(blockIdx.y) * rows_per_block + threadIdx.x / (lanes * threads_per_entry);
    row_stride = Offset(gridDim.y) * rows_per_block;
    inside = column < k;
  }
};

#define FOR_EACH_ROW(row, tile, n) \
  for (Offset row = tile.first_row; tile.inside && row < n; row += tile.row_stride)
