// What the code from translate.py relies on: Python's meaning of a few operations, and rowwise/team.py.
namespace generated {

template <class T, class U> struct Same { static constexpr bool value = false; };
template <class T> struct Same<T, T> { static constexpr bool value = true; };

// A Python variable takes the type of each new value, but a C++ one would round the value instead.
template <class T, class U> __device__ void rebind(T& variable, U value) {
  static_assert(Same<T, U>::value || Same<T, decltype(T() + U())>::value, "A variable changes its type.");
  variable = value;
}
template <class T, class U> __device__ void store(T& entry, U value) { entry = T(value); }

// Whole numbers have 64 bits, as in Numba.
template <class T> __device__ T promoted(T a) { return a; }
__device__ inline Offset promoted(int a) { return a; }

// Python's / never rounds to a whole number, and its // and % round towards minus infinity.
template <class T> __device__ T divisor(T a) { return a; }
__device__ inline double divisor(int a) { return a; }
__device__ inline double divisor(Offset a) { return a; }
template <class T, class U> __device__ Offset floor_divide(T a, U b) { return a / b - (a % b != 0 && (a < 0) != (b < 0)); }
template <class T, class U> __device__ Offset floor_modulo(T a, U b) { return a - floor_divide(a, b) * b; }

template <class T> __device__ double absolute(T a) { return modulus(a); }
__device__ inline Offset absolute(int a) { return a < 0 ? -Offset(a) : a; }
__device__ inline Offset absolute(Offset a) { return a < 0 ? -a : a; }
template <class T, class U> __device__ auto lesser(T a, U b) { return b < a ? b : a; }
template <class T, class U> __device__ auto greater(T a, U b) { return b > a ? b : a; }
template <class C, class T, class U> __device__ auto where(C condition, T a, U b) { return condition ? a : b; }

struct Range { Offset start, stop, step; };
__device__ inline Range range(Offset stop) { return {0, stop, 1}; }
__device__ inline Range range(Offset start, Offset stop, Offset step = 1) { return {start, stop, step}; }

// A team is a block of THREADS threads. Each warp takes whole rows of a matrix, so its accesses coalesce.
__device__ inline Range my_entries(Offset count) { return {threadIdx.x, count, THREADS}; }
__device__ inline Range my_rows(Offset count) { return {threadIdx.x / WARP, count, THREADS / WARP}; }
__device__ inline Range my_columns(Offset count) { return {threadIdx.x % WARP, count, WARP}; }
__device__ inline bool is_leader() { return threadIdx.x == 0; }
__device__ inline void barrier() { __syncthreads(); }
__device__ inline double team_sum(double value);

}  // namespace generated
