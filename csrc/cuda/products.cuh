// Tall-skinny products through shared-memory tiles. Tensor cores are not used, so TF32 cannot
// enter.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

// Copies `Rows` x `Cols` of A, from (top, left), to a tile. Beyond `bottom` or A's edge it is zero.
template <int Rows, int Cols, int Pitch, class T>
__device__ void load_tile(Matrix<T> A, Index top, Index bottom, Index left, T *tile) {
  for (int e = threadIdx.x; e < Rows * Cols; e += kThreads) {
    const Index i = top + e / Cols, j = left + e % Cols;
    tile[e / Cols * Pitch + e % Cols] = i < bottom && j < A.cols ? A.row(i)[j] : T(0);
  }
}

// Block (s, p, q) forms tile (p, q) of X^T Y over segment s of the rows. Each thread holds 4 x 4
// sums over a slice of those rows. Traffic: X and Y once per tile of the other.
template <int Tile, class T>
__global__ void __launch_bounds__(kThreads)
    gram_segments(Matrix<T> X, Matrix<T> Y, Matrix<double> partial) {
  constexpr int side = Tile / 4, slices = kThreads / (side * side), rows = 2048 / Tile;
  SUBEIG_SHARED(T, shared, 2 * rows * Tile);
  static_assert(2 * rows * Tile == slices * Tile * Tile,
                "the slices' sums reuse the tiles' memory");
  T *x = shared, *y = shared + rows * Tile;
  const int slice = threadIdx.x / (side * side), p = threadIdx.x / side % side,
            q = threadIdx.x % side;
  const Index left_x = Index(blockIdx.y) * Tile, left_y = Index(blockIdx.z) * Tile;
  const Index last = X.rows * (blockIdx.x + 1) / gridDim.x;
  T sum[4][4] = {};
  for (Index top = X.rows * blockIdx.x / gridDim.x; top < last; top += rows) {
    load_tile<rows, Tile, Tile>(X, top, last, left_x, x);
    load_tile<rows, Tile, Tile>(Y, top, last, left_y, y);
    __syncthreads(); // the tiles are loaded
    for (int r = slice; r < rows; r += slices)
#pragma unroll
      for (int a = 0; a < 4; ++a)
#pragma unroll
        for (int b = 0; b < 4; ++b)
          sum[a][b] += x[r * Tile + p + a * side] * y[r * Tile + q + b * side];
    __syncthreads(); // the tiles are free
  }
#pragma unroll
  for (int a = 0; a < 4; ++a)
#pragma unroll
    for (int b = 0; b < 4; ++b)
      shared[(slice * Tile + p + a * side) * Tile + q + b * side] = sum[a][b];
  __syncthreads(); // the slices' sums are written
  for (int e = threadIdx.x; e < Tile * Tile; e += kThreads) {
    double total = 0;
    for (int s = 0; s < slices; ++s)
      total += shared[s * Tile * Tile + e];
    const Index i = left_x + e / Tile, j = left_y + e % Tile;
    if (i < X.cols && j < Y.cols)
      partial.row(blockIdx.x)[i * Y.cols + j] = total;
  }
}

constexpr int kRowsPerThread = 8;

// out = B + X S, or X S if B is absent. A block reads all of its rows of X before it writes.
// Traffic: X once per tile of out's columns; B and out once.
template <int Tile, class T>
__global__ void __launch_bounds__(kThreads)
    multiply_tiles(Matrix<T> X, Matrix<T> S, Matrix<T> B, Matrix<T> out) {
  constexpr int step = kThreads / Tile, rows = step * kRowsPerThread;
  constexpr int pitch = Tile + 1; // puts the rows that a warp reads at once in different banks
  SUBEIG_SHARED(T, x, rows * pitch);
  SUBEIG_SHARED(T, s, Tile * Tile);
  const int row = threadIdx.x / Tile, lane = threadIdx.x % Tile;
  const Index top = Index(blockIdx.x) * rows, left = Index(blockIdx.y) * Tile;
  T sum[kRowsPerThread] = {};
  for (Index depth = 0; depth < X.cols; depth += Tile) {
    load_tile<rows, Tile, pitch>(X, top, X.rows, depth, x);
    load_tile<Tile, Tile, Tile>(S, depth, S.rows, left, s);
    __syncthreads(); // the tiles are loaded
#pragma unroll 4
    for (int l = 0; l < Tile; ++l)
#pragma unroll
      for (int r = 0; r < kRowsPerThread; ++r)
        sum[r] += x[(row + r * step) * pitch + l] * s[l * Tile + lane];
    __syncthreads(); // the tiles are free
  }
#pragma unroll
  for (int r = 0; r < kRowsPerThread; ++r) {
    const Index i = top + row + r * step, j = left + lane;
    if (i < out.rows && j < out.cols)
      out.row(i)[j] = B.data ? B.row(i)[j] + sum[r] : sum[r];
  }
}

template <class T>
void multiply_add(Matrix<T> X, Matrix<T> S, Matrix<T> B, Matrix<T> out, Stream stream) {
  with_lanes(out.cols, [&](auto lanes) {
    constexpr int tile = decltype(lanes)::value, rows = kThreads / tile * kRowsPerThread;
    launch(multiply_tiles<tile, T>, grid_of(ceil_div(out.rows, rows), ceil_div(out.cols, tile)),
           kThreads, stream, X, S, B, out);
  });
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
    for (Index i = first + threadIdx.x / Lanes; i < last; i += kThreads / Lanes) {
      const T x = X.row(i)[j], r = W.row(i)[j] - shifts[j] * x;
      sum[0] += x * x;
      sum[1] += x * r;
      sum[2] += r * r;
    }
#pragma unroll
  for (int part = 0; part < 3; ++part) {
    const double total = sum_down_columns<Lanes>(double(sum[part]), shared + part * kWarps * Lanes);
    if (threadIdx.x < Lanes && j < X.cols)
      partial.row(blockIdx.x)[part * X.cols + j] = total;
  }
}

} // namespace subeig::cuda
