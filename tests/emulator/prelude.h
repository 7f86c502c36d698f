// What CuPy's kernel source needs from CUDA, for a grid of one thread.
#include <math.h>

#include <cassert>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __shared__
#define __forceinline__ inline
#define __syncthreads()
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll
#define CUDART_INF INFINITY
#define CUDART_INF_F INFINITY
#define CUDART_NAN NAN
#define CUDART_NAN_F NAN

struct Triple {
  unsigned x, y, z;
};
constexpr Triple threadIdx{}, blockIdx{}, blockDim{1, 1, 1}, gridDim{1, 1, 1};

template <class Real>
struct complex {
  Real real, imaginary;
};

// The engine only ever converts these.
class float16 {
  _Float16 value;

 public:
  float16(float wide = 0) : value(wide) {}
  operator float() const { return value; }
};

// As in CUDA, these take mixed types and pass over a NaN.
template <class A, class B>
std::common_type_t<A, B> min(A a, B b) {
  return b < a || a != a ? b : a;
}
template <class A, class B>
std::common_type_t<A, B> max(A a, B b) {
  return b > a || a != a ? b : a;
}

#include <cupy/carray.cuh>

namespace emulator {

template <class Scalar>
long traffic(const Scalar&) {
  return 0;
}

// An array's bytes, not counting the axes along which it is broadcast.
template <class Item, int axes, bool contiguous, auto... more>
long traffic(const CArray<Item, axes, contiguous, more...>& array) {
  long bytes = sizeof(Item);
  if constexpr (axes > 0) {
    if (contiguous) return bytes * array.size();
    for (int axis = 0; axis < axes; ++axis) bytes *= array.strides()[axis] ? array.shape()[axis] : 1;
  }
  return bytes;
}

template <class... Argument, size_t... i>
long run(void (*kernel)(Argument...), void** values, std::index_sequence<i...>) {
  kernel(*static_cast<Argument*>(values[i])...);
  return (traffic(*static_cast<Argument*>(values[i])) + ...);
}

// Run a kernel on the driver's list of arguments, and return the bytes that it touched.
template <class... Argument>
long run(void (*kernel)(Argument...), void** values) {
  return run(kernel, values, std::index_sequence_for<Argument...>{});
}

}  // namespace emulator
