// Lets a C++ compiler build CUDA kernels for the CPU. fibers.cpp runs them and checker.cpp watches them.
// Supported: 1-D blocks, 2-D grids, static shared memory, full-warp shuffles and atomicAdd.
#pragma once
#include <math.h>  // Not <cmath>: cupy/complex.cuh wants the global names.

#include <cstdint>
#include <string>
#include <type_traits>
#include <utility>

#include "runtime.h"

#define UNWATCHED __attribute__((no_sanitize("thread"), noinline))

namespace executor {

template <class T> T shuffle_down(unsigned mask, T value, unsigned distance, int line) {
  static_assert(std::is_arithmetic<T>::value && sizeof(T) <= 8, "CUDA shuffles scalars only");
  if (mask != ~0u) fail("only full-warp shuffles are supported");
  union { T value; uint64_t bits; } word;
  word.bits = 0;
  word.value = value;
  word.bits = shuffle_bits(word.bits, distance, line);
  return word.value;
}

template <class T> UNWATCHED T atomic_add(T* address, T value) {
  checker::atomic(address, sizeof value);
  const T before = *address;
  *address += value;
  return before;
}

// A parameter's type as NumPy spells it, after a star for a pointer.
template <class T> std::string type_code() {
  using Element = std::remove_cv_t<std::remove_pointer_t<T>>;
  const char kind = std::is_floating_point<Element>() ? 'f'
                    : std::is_class<Element>()        ? 'c'
                    : std::is_signed<Element>()       ? 'i'
                                                      : 'u';
  return (std::is_pointer<T>() ? "*" : "") + (kind + std::to_string(sizeof(Element))) + " ";
}

template <class... Parameters> std::string signature(void (*)(Parameters...)) {
  return (type_code<Parameters>() + ...);
}

// Each argument arrives in a 64-bit word of its own.
template <class T> UNWATCHED T unpack(const uint64_t* word) { return *reinterpret_cast<const T*>(word); }

template <class... Parameters, size_t... Positions>
void call(void (*kernel)(Parameters...), const uint64_t* words, std::index_sequence<Positions...>) {
  kernel(unpack<Parameters>(words + Positions)...);
}

template <class... Parameters> void call(void (*kernel)(Parameters...), const uint64_t* words) {
  call(kernel, words, std::index_sequence_for<Parameters...>{});
}

}  // namespace executor

#define EXPORT_KERNEL(number, ...)                                                                  \
  extern "C" void body_##number(const uint64_t* words) { executor::call(__VA_ARGS__, words); }      \
  extern "C" const char* signature_##number() {                                                     \
    static const std::string text = executor::signature(__VA_ARGS__);                               \
    return text.c_str();                                                                            \
  }

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
#define threadIdx executor::thread_index()
#define blockIdx executor::block_index()
#define gridDim executor::grid_size()
#define __syncthreads() executor::barrier(__LINE__)
#define __threadfence() checker::fence()
#define __shfl_down_sync(mask, value, distance) executor::shuffle_down(mask, value, distance, __LINE__)
#define atomicAdd executor::atomic_add
