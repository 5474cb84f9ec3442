// Views of memory that Python has allocated and validated. Every back end takes these.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define SUBEIG_INLINE __host__ __device__ inline
#define SUBEIG_CREW __device__ inline
#else
// Inlining is forced so that no copy compiled for a wider instruction set can be linked in.
#define SUBEIG_INLINE __attribute__((always_inline)) inline
// For functions that the threads of a CUDA block run together, and one thread of a CPU alone.
#define SUBEIG_CREW inline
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
  bool paired;    // of a complex matrix's real form: two rows share the entries of the upper one
  bool scattered; // neighbouring rows read distant parts of a block
};

// Dense matrices of mixed orders and their tridiagonal forms, as
// torch_subeig/_kernels/cpu.py lays them out.
struct Stack {
  struct Member {
    Index row, entry, reflector; // where its share of each array begins
  };
  const Member *members; // and one more, for the ends
  Index count;
  Block entries, reflectors;
  const double *scales; // powers of two, by which the matrices are divided
  void *reduced;
  double *values;
};

// The fields of `Control` in torch_subeig/_kernels/wy.py.
struct WyControl {
  double shift, delta, coupling, unresolved, skew, size_goal, growth, steps;
  double least, done, halting, stopped;
};

// The small arrays of `WyState` there. All are contiguous.
struct WyState {
  WyControl *control;
  double *columns; // 3 x K: the values, the goals of the residuals, and which columns are wanted
  double *log;     // for each step, K residuals and then the size of the correction
  double *sums;    // (2K + 1) x K: X^T X, X^T R and r.r; then the same for a given tail
  double *work;    // (4K + 4) x K
  Index k;

  SUBEIG_INLINE double *tail_sums() const { return sums + (2 * k + 1) * k; }
  // The new X is X + (B - X diag(shifts)) diag(scales) + X S + [F; 0], where B is W or the tail.
  SUBEIG_INLINE double *S() const { return work; }
  SUBEIG_INLINE double *F() const { return work + k * k; }
  SUBEIG_INLINE double *shifts() const { return work + 2 * k * k; }
  SUBEIG_INLINE double *scales() const { return shifts() + k; }
  SUBEIG_INLINE double *signs() const { return shifts() + 2 * k; }
  SUBEIG_INLINE double *notes() const { return shifts() + 3 * k; }
  SUBEIG_INLINE double *lu() const { return shifts() + 4 * k; }
  SUBEIG_INLINE double *solved() const { return lu() + k * k; }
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
