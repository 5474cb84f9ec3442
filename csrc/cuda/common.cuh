// The geometry that all kernels share, and the last stage of every sum over rows.
#pragma once

#ifndef SUBEIG_EMULATED
#include "runtime.cuh"
#endif

#include <cmath>
#include <type_traits>

#include "kernels.h"

namespace subeig::cuda {

constexpr int kThreads = 256, kWarp = 32, kWarps = kThreads / kWarp;
constexpr unsigned kWholeWarp = 0xffffffffu;

// Adjacent threads take adjacent columns, so that their accesses coalesce. Calls `body` with how
// many threads span a row: 8, 16 or 32, as a constant.
template <class Body> void with_lanes(Index columns, Body body) {
  if (columns <= 8)
    body(std::integral_constant<int, 8>{});
  else if (columns <= 16)
    body(std::integral_constant<int, 16>{});
  else
    body(std::integral_constant<int, 32>{});
}

inline dim3 grid_of(Index x, Index y = 1, Index z = 1) {
  return dim3(unsigned(greater(x, 1)), unsigned(greater(y, 1)), unsigned(greater(z, 1)));
}

// NaN wins.
__device__ inline double larger(double a, double b) { return a > b || a != a ? a : b; }

// The last of `count` ascending starts that is at most `place`, or else the first.
template <class Start> __device__ Index run_of(const Start *starts, Index count, Index place) {
  Index run = 0;
  for (Index end = count; end - run > 1;) {
    const Index middle = (run + end) / 2;
    (starts[middle] <= place ? run : end) = middle;
  }
  return run;
}

// The chunks, of kChunkEntries each, that lie wholly within the entries from `begin` to `end`. If
// `split` is false there are none. The row's own threads take the entries before and after them.
struct Chunks {
  Index first, last, before, after;
  __device__ Chunks(Index begin, Index end, bool split)
      : first(ceil_div(begin, kChunkEntries)), last(end / kChunkEntries),
        before(first * kChunkEntries), after(last * kChunkEntries) {
    if (!split || first >= last)
      last = first, before = after = end;
  }
};

// The row that holds all of this chunk, or -1.
__device__ inline Index row_of_chunk(const Index *offsets, Index rows, Index chunk) {
  const Index i = run_of(offsets, rows, chunk * kChunkEntries);
  return offsets[i + 1] >= (chunk + 1) * kChunkEntries ? i : -1;
}

// The sum of `value` over the block's threads that have the same column, for the first `Lanes`
// threads. Every thread must call it. `shared` holds kWarps * Lanes elements.
template <int Lanes, class T> __device__ T sum_down_columns(T value, T *shared) {
  for (int distance = kWarp / 2; distance >= Lanes; distance /= 2)
    value += __shfl_xor_sync(kWholeWarp, value, distance);
  if (threadIdx.x % kWarp < Lanes)
    shared[threadIdx.x / kWarp * Lanes + threadIdx.x % kWarp] = value;
  __syncthreads(); // the warps' sums are written
  T total = 0;
  for (int warp = 0; warp < kWarps; ++warp)
    total += shared[warp * Lanes + threadIdx.x % Lanes];
  return total;
}

// total[j] = the sum of column j of `partial`. If `order` is not zero, total is a square of that
// order whose lower triangle is taken from the upper.
static __global__ void __launch_bounds__(kThreads)
    sum_segments(Matrix<double> partial, Index order, double *total) {
  constexpr int lanes = 8;
  SUBEIG_SHARED(double, shared, kWarps *lanes);
  const Index j = Index(blockIdx.x) * lanes + threadIdx.x % lanes;
  const Index source = order && j / order > j % order ? j % order * order + j / order : j;
  double sum = 0;
  if (j < partial.cols)
    for (Index s = threadIdx.x / lanes; s < partial.rows; s += kThreads / lanes)
      sum += partial.row(s)[source];
  sum = sum_down_columns<lanes>(sum, shared);
  if (threadIdx.x < lanes && j < partial.cols)
    total[j] = sum;
}

inline void finish_sums(Block partial, Index order, double *total, Stream stream) {
  launch(sum_segments, grid_of(ceil_div(partial.cols, 8)), kThreads, stream, partial.as<double>(),
         order, total);
}

} // namespace subeig::cuda
