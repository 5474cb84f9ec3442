// The paper's step in two sweeps and one block of K x K work. See ../wy_head.h. Once the state has
// stopped, a step changes nothing, so that many steps can be queued without waiting.
#pragma once

#include "../wy_head.h"
#include "common.cuh"

namespace subeig::cuda {

struct WholeBlock {
  Index member, size;
  __device__ void wait() const { __syncthreads(); }
};

// Copies `Rows` x `Cols` of A, from (top, left), to a tile. Beyond `bottom` or A's edge it is zero.
template <int Rows, int Cols>
__device__ void load_tile(Matrix<double> A, Index top, Index bottom, Index left, double *tile) {
  for (int e = threadIdx.x; e < Rows * Cols; e += kThreads) {
    const Index i = top + e / Cols, j = left + e % Cols;
    tile[e] = i < bottom && j < A.cols ? A.row(i)[j] : 0;
  }
}

// Block (s, p, q) forms tile (p, q) of X^T X and of X^T R over segment s, where R is
// W - X diag(shifts), or W if there are none. Traffic: X and W once per tile of columns.
template <int Tile>
__global__ void __launch_bounds__(kThreads)
    wy_sum_segments(Matrix<double> X, Matrix<double> W, const double *shifts,
                    Matrix<double> partial) {
  constexpr int rows = 1024 / Tile, slices = kThreads / (Tile * Tile);
  SUBEIG_SHARED(double, tiles, 3 * rows * Tile);
  double *left = tiles, *x = left + rows * Tile, *w = x + rows * Tile;
  const int slice = threadIdx.x / (Tile * Tile), p = threadIdx.x / Tile % Tile,
            q = threadIdx.x % Tile;
  const Index k = X.cols, i = Index(blockIdx.y) * Tile + p, j = Index(blockIdx.z) * Tile + q;
  const Index last = X.rows * (blockIdx.x + 1) / gridDim.x;
  const double shift = shifts && j < k ? shifts[j] : 0;
  double sum[3] = {};
  for (Index top = X.rows * blockIdx.x / gridDim.x; top < last; top += rows) {
    load_tile<rows, Tile>(X, top, last, i - p, left);
    load_tile<rows, Tile>(X, top, last, j - q, x);
    load_tile<rows, Tile>(W, top, last, j - q, w);
    __syncthreads(); // the three tiles are loaded
    for (int row = slice; row < rows; row += slices) {
      const double r = w[row * Tile + q] - shift * x[row * Tile + q];
      sum[0] += left[row * Tile + p] * x[row * Tile + q];
      sum[1] += left[row * Tile + p] * r;
      sum[2] += r * r;
    }
    __syncthreads(); // the three tiles are free
  }
#pragma unroll
  for (int part = 0; part < 3; ++part)
    tiles[part * kThreads + threadIdx.x] = sum[part];
  __syncthreads(); // each thread's sums are written
  for (int part = 0; part < (i ? 2 : 3) && !slice && i < k && j < k; ++part) {
    double total = 0;
    for (int s = 0; s < slices; ++s)
      total += tiles[part * kThreads + s * Tile * Tile + threadIdx.x];
    partial.row(blockIdx.x)[(part * k + i) * k + j] = total;
  }
}

inline void wy_sums(Matrix<double> X, Matrix<double> W, const double *shifts, Block partial,
                    double *sums, Stream stream) {
  const Index tiles = ceil_div(X.cols, 16);
  launch(X.cols <= 8 ? wy_sum_segments<8> : wy_sum_segments<16>,
         grid_of(partial.rows, tiles, tiles), kThreads, stream, X, W, shifts, partial.as<double>());
  finish_sums(partial, 0, sums, stream);
}

// It is the only block of its launch, so it may take all the registers that it needs.
static __global__ void __launch_bounds__(kThreads, 1)
    wy_head_block(Matrix<double> X, Matrix<double> B, bool tail, WyState state) {
  wy_head(X, B, tail, state, WholeBlock{Index(threadIdx.x), kThreads});
}

// X += H E, in place: a block takes whole rows, and reads them all before it writes any.
// Traffic: X and B are read once, and X is written once.
static __global__ void __launch_bounds__(kThreads)
    wy_update_rows(Matrix<double> X, Matrix<double> B, WyState state) {
  SUBEIG_SHARED(double, x, kWyTileElements);
  if (state.control->stopped)
    return;
  const int k = int(state.k), height = kWyTileElements / k;
  const Index top = Index(blockIdx.x) * height;
  const int count = int(lesser(height, X.rows - top)) * k;
  for (int e = threadIdx.x; e < count; e += kThreads)
    x[e] = X.row(top + e / k)[e % k];
  __syncthreads(); // the rows are loaded
  for (int e = threadIdx.x; e < count; e += kThreads) {
    const Index i = top + e / k;
    const int j = e % k;
    double sum = i < k ? state.F()[i * k + j] : 0;
    for (int l = 0; l < k; ++l)
      sum += x[e - j + l] * __ldg(state.S() + l * k + j);
    X.row(i)[j] = x[e] + (sum + state.scales()[j] * (B.row(i)[j] - state.shifts()[j] * x[e]));
  }
}

} // namespace subeig::cuda
