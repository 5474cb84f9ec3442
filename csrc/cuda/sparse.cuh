// The CSR product, its Chebyshev step, and the sparse gradient.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

// previous = a ((A - center) Z + R) - b previous, or just A Z if there are no weights.
template <class T> struct Step {
  Pattern A;
  const T *values, *a, *b;
  Matrix<T> R, Z, previous;
  T center;
  const T *center_at = nullptr; // in its place, where only the device knows it

  // Column j of entries first, first + step, ... before `last`, times their rows of Z.
  __device__ T product(Index first, Index last, int step, Index j) const {
    T sum = 0;
#pragma unroll 4
    for (Index e = first; e < last; e += step)
      sum += __ldg(values + e) * __ldg(Z.row(__ldg(A.columns + e)) + j);
    return sum;
  }

  __device__ void finish(Index i, Index j, T product) const {
    T &y = previous.row(i)[j];
    const T shift = center_at ? *center_at : center;
    y = a ? a[j] * (product - shift * Z.row(i)[j] + R.row(i)[j]) - b[j] * y : product;
  }
};

// Block (c, t) sums tile t of the columns over chunk c, if one row holds all of that.
template <int Lanes, class T>
__global__ void __launch_bounds__(kThreads) sum_chunks(Step<T> step, T *sums) {
  SUBEIG_SHARED(T, shared, kWarps * Lanes);
  if (row_of_chunk(step.A.offsets, step.A.rows, blockIdx.x) < 0)
    return;
  const Index j = Index(blockIdx.y) * Lanes + threadIdx.x % Lanes;
  const Index first = blockIdx.x * kChunkEntries, last = first + kChunkEntries;
  const bool inside = j < step.Z.cols;
  const T part = inside ? step.product(first + threadIdx.x / Lanes, last, kThreads / Lanes, j) : 0;
  if (const T sum = sum_down_columns<Lanes>(part, shared); inside && threadIdx.x < Lanes)
    sums[blockIdx.x * step.Z.cols + j] = sum;
}

// The first `hub_count` blocks take one long row each, and start first. In the others, `Lanes`
// threads take an ordinary row. Traffic: A, R and Z are read, and previous is read and written.
template <int Lanes, class T>
__global__ void __launch_bounds__(kThreads)
    chebyshev_step(Step<T> step, const Index *hubs, Index hub_count, const T *chunk_sums) {
  constexpr int groups = kThreads / Lanes;
  SUBEIG_SHARED(T, shared, kWarps * Lanes);
  const int group = threadIdx.x / Lanes;
  const Index j = Index(blockIdx.y) * Lanes + threadIdx.x % Lanes, *offsets = step.A.offsets;
  const bool inside = j < step.Z.cols;
  if (blockIdx.x < hub_count) {
    const Index i = hubs[blockIdx.x];
    if (offsets[i + 1] - offsets[i] <= kHubEntries)
      return;
    const Chunks chunks(offsets[i], offsets[i + 1], chunk_sums);
    T part = 0;
    if (inside) {
      part = step.product(offsets[i] + group, chunks.before, groups, j) +
             step.product(chunks.after + group, offsets[i + 1], groups, j);
      for (Index c = chunks.first + group; c < chunks.last; c += groups)
        part += chunk_sums[c * step.Z.cols + j];
    }
    const T sum = sum_down_columns<Lanes>(part, shared);
    if (inside && group == 0)
      step.finish(i, j, sum);
    return;
  }
  const Index i = (blockIdx.x - hub_count) * groups + group;
  if (inside && i < step.A.rows && offsets[i + 1] - offsets[i] <= kHubEntries)
    step.finish(i, j, step.product(offsets[i], offsets[i + 1], 1, j));
}

template <class T> void take_step(Step<T> step, Block hubs, Block chunks, Stream stream) {
  with_lanes(step.Z.cols, [&](auto width) {
    constexpr int lanes = decltype(width)::value;
    const Index blocks = hubs.cols + ceil_div(step.A.rows, kThreads / lanes);
    const Index tiles = ceil_div(step.Z.cols, lanes);
    if (chunks.data)
      launch(sum_chunks<lanes, T>, grid_of(chunks.rows, tiles), kThreads, stream, step,
             chunks.elements<T>());
    launch(chebyshev_step<lanes, T>, grid_of(blocks, tiles), kThreads, stream, step,
           hubs.elements<const Index>(), hubs.cols, chunks.elements<const T>());
  });
}

// The step from zero, which needs no product.
template <class T> __global__ void __launch_bounds__(kThreads) first_step(Step<T> step) {
  const Index e = Index(blockIdx.x) * kThreads + threadIdx.x, i = e / step.R.cols,
              j = e % step.R.cols;
  if (i < step.R.rows)
    step.Z.row(i)[j] = step.a[j] * step.R.row(i)[j], step.previous.row(i)[j] = 0;
}

// The same step, where torch or the user has formed the product.
template <class T>
__global__ void __launch_bounds__(kThreads) finish_step(Step<T> step, Matrix<T> product) {
  const Index e = Index(blockIdx.x) * kThreads + threadIdx.x, i = e / product.cols;
  if (i < product.rows)
    step.finish(i, e % product.cols, product.row(i)[e % product.cols]);
}

// out[e] = (U[i, :] . V[j, :] + V[i, :] . U[j, :]) / 2. `Lanes` threads take one entry, so the work
// is balanced whatever the rows' lengths; they find its row by bisection.
template <int Lanes, class T>
__global__ void __launch_bounds__(kThreads)
    gradient_entries(Pattern A, Matrix<T> U, Matrix<T> V, T *out, Index entries) {
  const Index e = Index(blockIdx.x) * (kThreads / Lanes) + threadIdx.x / Lanes;
  T one = 0, other = 0; // kept apart, so that (i, j) and (j, i) get the same bits
  if (e < entries) {
    const Index i = run_of(A.offsets, A.rows, e), j = A.columns[e];
    for (Index c = threadIdx.x % Lanes; c < U.cols; c += Lanes) {
      one += U.row(i)[c] * V.row(j)[c];
      other += V.row(i)[c] * U.row(j)[c];
    }
  }
  T sum = one + other;
  for (int distance = Lanes / 2; distance; distance /= 2)
    sum += __shfl_xor_sync(kWholeWarp, sum, distance);
  if (e < entries && threadIdx.x % Lanes == 0)
    out[e] = sum / 2;
}

} // namespace subeig::cuda
