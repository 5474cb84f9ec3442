// Views of memory that Python has allocated and validated. Every back end takes these.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define SUBEIG_INLINE __host__ __device__ inline
#else
// Inlining is forced so that no copy compiled for a wider instruction set can be linked in.
#define SUBEIG_INLINE __attribute__((always_inline)) inline
#endif

namespace subeig {

using Index = std::int64_t;

// A row-major matrix whose rows lie `stride` elements apart. A null `data` marks an absent one.
template <class T> struct Matrix {
  T *data;
  Index rows, cols, stride;
  SUBEIG_INLINE T *row(Index i) const { return data + i * stride; }
};

// A matrix whose element type is known only by its size. A vector is one row.
struct Block {
  void *data;
  Index rows, cols, stride;
  int itemsize;
  template <class T> SUBEIG_INLINE T *elements() const { return static_cast<T *>(data); }
  template <class T> SUBEIG_INLINE Matrix<T> as() const {
    return {elements<T>(), rows, cols, stride};
  }
};

// Several blocks of one height and type, which stand side by side.
struct Blocks {
  const Block *first, *last;
  SUBEIG_INLINE const Block *begin() const { return first; }
  SUBEIG_INLINE const Block *end() const { return last; }
};

// Compressed sparse rows. The values, float or double, travel beside the pattern.
struct Pattern {
  const Index *offsets;
  const std::int32_t *columns;
  Index rows;
};

// The CPU filter's form of a pattern: slices of kSliceRows rows, with their entries interleaved.
// kLookAhead more columns follow the last entry's.
constexpr int kSliceRows = 4, kLookAhead = 24;
struct Slices {
  const std::int32_t *rows;
  const Index *offsets;
  std::int32_t *columns;
  Index count;
};

// Calls `body(T{})` with the floating type of the block's elements.
template <class Body> inline void with_type(const Block &block, Body body) {
  if (block.itemsize == sizeof(float))
    body(float{});
  else
    body(double{});
}

SUBEIG_INLINE Index lesser(Index a, Index b) { return a < b ? a : b; }
SUBEIG_INLINE Index greater(Index a, Index b) { return a < b ? b : a; }
SUBEIG_INLINE Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

} // namespace subeig
