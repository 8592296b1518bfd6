// Arrays whose type is only known at run time, so that one compiled kernel serves them all.
// The kinds are the places in KINDS of cupy_reductions.py.

template <class T> __device__ T load_any(const void* array, int kind, long long at) {
  switch (kind) {
    case 0: return T(((const signed char*)array)[at]);
    case 1: return T(((const unsigned char*)array)[at]);
    case 2: return T(((const int*)array)[at]);
    case 3: return T(((const long long*)array)[at]);
    case 4: {  // CuPy compiles with -ftz=true, under which a plain conversion loses subnormal numbers.
      double wide;
      asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(((const float*)array)[at]));
      return T(wide);
    }
    default: return T(((const double*)array)[at]);
  }
}

template <class T> __device__ void store_any(void* array, int kind, long long at, T value) {
  switch (kind) {
    case 0: case 1: ((signed char*)array)[at] = (signed char)value; break;
    case 2: ((int*)array)[at] = int(value); break;
    case 3: ((long long*)array)[at] = (long long)value; break;
    case 4: ((float*)array)[at] = float(value); break;
    default: ((double*)array)[at] = double(value);
  }
}
