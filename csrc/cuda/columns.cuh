// Passes over tall blocks that treat each column by itself.
#pragma once

#include "../recurrence.h"
#include "common.cuh"

namespace subeig::cuda {

__device__ inline std::uint32_t scrambled(std::uint32_t x) {
  for (int round = 0; round < 2; ++round)
    x = (x ^ (x >> 16)) * 0x45d9f3bu;
  return x ^ (x >> 16);
}

template <class T>
__global__ void __launch_bounds__(kThreads)
    random_entries(std::uint32_t seed, Index first_row, Matrix<T> out) {
  const Index e = Index(blockIdx.x) * kThreads + threadIdx.x, i = e / out.cols, j = e % out.cols;
  const std::uint32_t key = scrambled(scrambled(seed) + std::uint32_t(j) + 1);
  const std::uint32_t bits = scrambled(scrambled(std::uint32_t(first_row + i)) + key);
  if (i < out.rows)
    out.row(i)[j] = T(((bits >> 1) + 0.5) * 0x1p-30 - 1);
}

// Block (s, c) forms [x.x; x.r; r.r] of tile c of the columns over segment s, with r = w - shift x.
// Traffic: X and W, once.
template <int Lanes, class T>
__global__ void __launch_bounds__(kThreads)
    residual_segments(Matrix<T> X, Matrix<T> W, const T *shifts, Matrix<double> partial) {
  SUBEIG_SHARED(double, shared, 3 * kWarps * Lanes);
  const Index j = Index(blockIdx.y) * Lanes + threadIdx.x % Lanes;
  const Index first = X.rows * blockIdx.x / gridDim.x, last = X.rows * (blockIdx.x + 1) / gridDim.x;
  T sum[3] = {};
  if (j < X.cols)
#pragma unroll 4
    for (Index i = first + threadIdx.x / Lanes; i < last; i += kThreads / Lanes) {
      const T x = X.row(i)[j], r = W.row(i)[j] - shifts[j] * x;
      sum[0] += x * x;
      sum[1] += x * r;
      sum[2] += r * r;
    }
#pragma unroll
  for (int part = 0; part < 3; ++part) {
    const double total = sum_down_columns(double(sum[part]), Lanes, shared + part * kWarps * Lanes);
    if (threadIdx.x < Lanes && j < X.cols)
      partial.row(blockIdx.x)[part * X.cols + j] = total;
  }
}

// Block (s, c) takes tile c of the columns over segment s. Traffic: each block once.
template <int Lanes, class F>
__global__ void __launch_bounds__(kThreads)
    basis_residual_segments(Matrix<double> X, Matrix<double> W, const double *values, Matrix<F> R,
                            Matrix<double> partial) {
  SUBEIG_SHARED(double, shared, kWarps *Lanes);
  const Index j = Index(blockIdx.y) * Lanes + threadIdx.x % Lanes;
  const Index first = X.rows * blockIdx.x / gridDim.x, last = X.rows * (blockIdx.x + 1) / gridDim.x;
  double sum = 0;
  if (j < X.cols)
#pragma unroll 4
    for (Index i = first + threadIdx.x / Lanes; i < last; i += kThreads / Lanes) {
      const double residual = W.row(i)[j] - values[j] * X.row(i)[j];
      R.row(i)[j] = F(kResidualScale * residual);
      sum += residual * residual;
    }
  sum = sum_down_columns(sum, Lanes, shared);
  if (threadIdx.x < Lanes && j < X.cols)
    partial.row(blockIdx.x)[j] = sum;
}

template <class T>
__global__ void __launch_bounds__(kThreads)
    weights_of_columns(const double *shifts, double center, double radius, Matrix<T> weights) {
  SUBEIG_EACH(j, weights.cols) { fill_weights(shifts[j], center, radius, j, weights); }
}

} // namespace subeig::cuda
