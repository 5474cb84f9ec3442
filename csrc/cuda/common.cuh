// The geometry that all kernels share, and the last stage of every sum over rows.
#pragma once

#ifndef SUBEIG_EMULATED
#include "runtime.cuh"
#endif

#include <cmath>
#include <initializer_list>
#include <stdexcept>
#include <type_traits>

#include "kernels.h"

namespace subeig::cuda {

constexpr int kThreads = 256, kWarp = 32, kWarps = kThreads / kWarp, kMostThreads = 512;
constexpr unsigned kWholeWarp = 0xffffffffu;

#define SUBEIG_EACH(e, count) for (int e = threadIdx.x; e < (count); e += blockDim.x)
#define SUBEIG_UNROLLED(e, count) _Pragma("unroll") for (int e = 0; e < (count); ++e)

template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), dim3 grid, int threads, Stream stream,
            Arguments... arguments) {
  launch_sharing(kernel, grid, threads, 0, stream, arguments...);
}

// So many doubles of shared memory, or none if a block cannot have them.
inline Index shared_if_possible(Index doubles) {
  return doubles * Index(sizeof(double)) + kMostDeclaredBytes <= most_shared_bytes() ? doubles : 0;
}

// Adjacent entries, which move by 128-bit accesses if there are enough of them.
template <class T, int N> struct alignas(sizeof(T) * N < 16 ? sizeof(T) * N : 16) Pack {
  T entries[N];
  __device__ T &operator[](int v) { return entries[v]; }
  __device__ T operator[](int v) const { return entries[v]; }
  __device__ void add(T factor, const Pack &other) {
    SUBEIG_UNROLLED(v, N) { entries[v] += factor * other[v]; }
  }
};

// Whether each row of these blocks consists of whole, aligned packs of four.
inline bool in_packs(std::initializer_list<Block> blocks) {
  bool aligned = true;
  for (const Block &B : blocks)
    aligned &= !B.cols || (B.cols % 4 == 0 && B.stride * B.itemsize % 16 == 0 &&
                           reinterpret_cast<std::uintptr_t>(B.data) % 16 == 0);
  return aligned;
}

template <class T, int N, class Source> __device__ Pack<T, N> load(const Source *from) {
  const auto given = *reinterpret_cast<const Pack<Source, N> *>(from);
  Pack<T, N> pack;
  SUBEIG_UNROLLED(v, N) { pack[v] = T(given[v]); }
  return pack;
}

template <class T, int N> __device__ Pack<T, N> load_either(const Block &B, Index i, Index j) {
  return B.itemsize == sizeof(float) ? load<T, N>(B.as<float>().row(i) + j)
                                     : load<T, N>(B.as<double>().row(i) + j);
}

template <class T, int N> __device__ void store(T *to, Pack<T, N> pack) {
  *reinterpret_cast<Pack<T, N> *>(to) = pack;
}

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

// The sum of `value` over the block's threads that have the same column, for the first `lanes`
// threads. Every thread must call it. `shared` holds kWarps * lanes elements.
template <class T> __device__ T sum_down_columns(T value, int lanes, T *shared) {
  for (int distance = kWarp / 2; distance >= lanes; distance /= 2)
    value += __shfl_xor_sync(kWholeWarp, value, distance);
  if (int(threadIdx.x % kWarp) < lanes)
    shared[threadIdx.x / kWarp * lanes + threadIdx.x % kWarp] = value;
  __syncthreads(); // the warps' sums are written
  T total = 0;
  for (int warp = 0; warp < kWarps; ++warp)
    total += shared[warp * lanes + threadIdx.x % lanes];
  return total;
}

// The same for the greatest, where a warp spans the columns.
__device__ inline float max_down_columns(float value, float *shared) {
  shared[threadIdx.x] = value;
  __syncthreads(); // the warps' maxima are written
  for (int warp = 0; warp < kWarps; ++warp)
    value = fmaxf(value, shared[warp * kWarp + threadIdx.x % kWarp]);
  return value;
}

// These four give each thread the result. `shared` holds an element for each warp.
__device__ inline double warp_sum(double value) {
  for (int distance = kWarp / 2; distance; distance /= 2)
    value += __shfl_xor_sync(kWholeWarp, value, distance);
  return value;
}

__device__ inline double warp_max(double value) {
  for (int distance = kWarp / 2; distance; distance /= 2)
    value = larger(value, __shfl_xor_sync(kWholeWarp, value, distance));
  return value;
}

__device__ inline double block_sum(double value, double *shared) {
  value = sum_down_columns(value, 1, shared);
  __syncthreads(); // the warps' sums are read
  return value;
}

__device__ inline double block_max(double value, double *shared) {
  if (value = warp_max(value); threadIdx.x % kWarp == 0)
    shared[threadIdx.x / kWarp] = value;
  __syncthreads(); // the warps' maxima are written
  for (unsigned warp = 0; warp < blockDim.x / kWarp; ++warp)
    value = larger(value, shared[warp]);
  __syncthreads(); // and read
  return value;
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
#pragma unroll 8
    for (Index s = threadIdx.x / lanes; s < partial.rows; s += kThreads / lanes)
      sum += partial.row(s)[source];
  sum = sum_down_columns(sum, lanes, shared);
  if (threadIdx.x < lanes && j < partial.cols)
    total[j] = sum;
}

inline void finish_sums(Block partial, Index order, double *total, Stream stream) {
  launch(sum_segments, grid_of(ceil_div(partial.cols, 8)), kThreads, stream, partial.as<double>(),
         order, total);
}

} // namespace subeig::cuda
