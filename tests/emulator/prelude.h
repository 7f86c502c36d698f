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

// CuPy's variance names this, even for real numbers.
template <class Real>
Real norm(const complex<Real>& z) {
  return z.real * z.real + z.imaginary * z.imaginary;
}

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

// The most elements that a kernel visits in one array, and the most that one array holds.
struct Extent {
  long visited = 0, held = 0;
  long first_bytes = -1, last_size = 0;  // for a gather, those of its table and of its result

  template <class Scalar>
  void note(const Scalar&) {}

  template <class Item, int axes, bool contiguous, auto... more>
  void note(const CArray<Item, axes, contiguous, more...>& array) {
    if (first_bytes < 0) first_bytes = traffic(array);
    last_size = array.size();
    visited = max(visited, long(array.size()));
    held = max(held, traffic(array) / long(sizeof(Item)));
  }
};

template <class... Argument, size_t... i>
void run(void (*kernel)(Argument...), void** values, long* counts, std::index_sequence<i...>) {
  kernel(*static_cast<Argument*>(values[i])...);
  Extent extent;
  (extent.note(*static_cast<Argument*>(values[i])), ...);
  counts[0] = (traffic(*static_cast<Argument*>(values[i])) + ...);
  counts[1] = extent.visited - extent.held;
  counts[2] = max(0L, extent.first_bytes - 32 * extent.last_size);
}

// Run a kernel on the driver's list of arguments. Count the bytes that it touched, and the terms
// that exist only by broadcasting, as those of a fused sum over all pairs of rows do. Last come the
// bytes of its table that a gather cannot have read, at a sector of 32 for each value.
template <class... Argument>
void run(void (*kernel)(Argument...), void** values, long* counts) {
  run(kernel, values, counts, std::index_sequence_for<Argument...>{});
}

}  // namespace emulator
