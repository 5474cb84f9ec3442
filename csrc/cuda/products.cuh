// Tall-skinny products through shared-memory tiles. Tensor cores are not used, so TF32 cannot
// enter.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

// Some blocks side by side, which one launch reads as one.
constexpr int kMostParts = 4;
template <class T> struct Basis {
  Matrix<T> parts[kMostParts];
  Index rows, cols;
};

template <class T> Basis<T> basis_of(const Block *first, const Block *last) {
  Basis<T> basis{{}, first->rows, 0};
  for (int p = 0; first + p < last; ++p) {
    basis.parts[p] = first[p].as<T>();
    basis.cols += first[p].cols;
  }
  return basis;
}

template <class T> __device__ T entry(const Matrix<T> &A, Index i, Index j) { return A.row(i)[j]; }

template <class T> __device__ T entry(const Basis<T> &A, Index i, Index j) {
  const T *place = nullptr;
#pragma unroll
  for (int p = 0; p < kMostParts; j -= A.parts[p++].cols)
    if (j >= 0 && j < A.parts[p].cols)
      place = A.parts[p].row(i) + j;
  return *place;
}

// Copies `Rows` x `Cols` of A, from (top, left), to a tile. Beyond `bottom` or A's edge it is zero.
template <int Rows, int Cols, int Pitch, class Source, class T>
__device__ void load_tile(const Source &A, Index top, Index bottom, Index left, T *tile) {
  for (int e = threadIdx.x; e < Rows * Cols; e += kThreads) {
    const Index i = top + e / Cols, j = left + e % Cols;
    tile[e / Cols * Pitch + e % Cols] = i < bottom && j < A.cols ? entry(A, i, j) : T(0);
  }
}

// The entries of a product that count: all, if `order` is zero. Otherwise it is one or two squares
// of that order, of which only the upper triangles count, and the first `whole` rows of the second.
struct Needed {
  Index order = 0, whole = 0;
  // Whether any does, in the rows from `top` to `bottom` and the columns up to `right`.
  __device__ bool any(Index top, Index bottom, Index right) const {
    if (!order || bottom < order)
      return !order || top <= right;
    return top - order < whole || top - order <= right;
  }
};

// Block (s, p, q) forms tile (p, q) of X^T Y over segment s of the rows. Each thread holds 4 x 4
// sums over a slice of those rows. Traffic: X and Y once per tile of the other.
template <int Tile, class Left, class Right>
__global__ void __launch_bounds__(kThreads, 2)
    gram_segments(Left X, Right Y, Needed needed, Matrix<double> partial) {
  using T = decltype(entry(Y, 0, 0));
  constexpr int side = Tile / 4, slices = kThreads / (side * side), rows = 2048 / Tile;
  SUBEIG_SHARED(T, shared, 2 * rows * Tile);
  static_assert(2 * rows * Tile == slices * Tile * Tile,
                "the slices' sums reuse the tiles' memory");
  T *x = shared, *y = shared + rows * Tile;
  const int slice = threadIdx.x / (side * side), p = threadIdx.x / side % side,
            q = threadIdx.x % side;
  const Index left_x = Index(blockIdx.y) * Tile, left_y = Index(blockIdx.z) * Tile;
  // Sum (a, b) of all threads covers a square of the tile. Those of padding, and those that do not
  // count, stay zero: on most cards float64 arithmetic is what this kernel waits for.
  unsigned squares = 0;
  for (int e = 0; e < 16; ++e) {
    const Index i = left_x + e / 4 * side, j = left_y + e % 4 * side;
    squares |= unsigned(i < X.cols && j < Y.cols && needed.any(i, i + side - 1, j + side - 1)) << e;
  }
  const Index last = squares ? X.rows * (blockIdx.x + 1) / gridDim.x : 0;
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
          if (squares >> (4 * a + b) & 1)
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

// `partial` lends its rows, and may be wider than the result.
template <class Left, class Right>
void sum_products(Left X, Right Y, Needed needed, Block partial, double *out, Stream stream) {
  partial.cols = X.cols * Y.cols;
  with_lanes(greater(X.cols, Y.cols), [&](auto lanes) {
    constexpr int tile = decltype(lanes)::value;
    const dim3 grid = grid_of(partial.rows, ceil_div(X.cols, tile), ceil_div(Y.cols, tile));
    launch(gram_segments<tile, Left, Right>, grid, kThreads, stream, X, Y, needed,
           partial.as<double>());
  });
  finish_sums(partial, X.cols == needed.order ? X.cols : 0, out, stream);
}

constexpr int kRowsPerThread = 8;

// out = B + X S, or X S if B is absent. A block reads all of its rows of X before it writes.
// Traffic: X once per tile of out's columns; B and out once.
template <int Tile, class Left, class T>
__global__ void __launch_bounds__(kThreads, 2)
    multiply_tiles(Left X, Matrix<T> S, Matrix<T> B, Matrix<T> out) {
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
    const int filled = int(lesser(Tile, X.cols - depth));
#pragma unroll 4
    for (int l = 0; l < filled; ++l)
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

template <class Left, class T>
void multiply_add(Left X, Matrix<T> S, Matrix<T> B, Matrix<T> out, Stream stream) {
  with_lanes(out.cols, [&](auto lanes) {
    constexpr int tile = decltype(lanes)::value, rows = kThreads / tile * kRowsPerThread;
    launch(multiply_tiles<tile, Left, T>,
           grid_of(ceil_div(out.rows, rows), ceil_div(out.cols, tile)), kThreads, stream, X, S, B,
           out);
  });
}

constexpr int kDenseRows = 4, kDenseBlockRows = kDenseRows * kWarps, kDenseDepth = 256;

// out = A B in float32, for square members of A that lie below one another, as the blocks do. Block
// m belongs to member which[m], or to the first. A warp takes a few rows, and its threads share out
// their entries, so even a small A fills the device. Traffic: A once per tile of columns.
template <int Tile>
__global__ void __launch_bounds__(kThreads)
    multiply_dense(Matrix<float> A, const Index *which, Matrix<float> B, Matrix<float> out) {
  constexpr int pitch = Tile + 1; // puts the rows that a warp reads at once in different banks
  SUBEIG_SHARED(float, b, kDenseDepth *pitch);
  const Index n = A.cols, tiles = ceil_div(n, kDenseBlockRows), m = blockIdx.x / tiles;
  const Index top = blockIdx.x % tiles * kDenseBlockRows + threadIdx.x / kWarp * kDenseRows;
  const Index left = Index(blockIdx.y) * Tile;
  const float *a = A.row(which ? which[m] * n : 0);
  const int lane = threadIdx.x % kWarp;
  float sum[kDenseRows][Tile] = {};
  for (Index depth = 0; depth < n; depth += kDenseDepth) {
    load_tile<kDenseDepth, Tile, pitch>(B, m * n + depth, (m + 1) * n, left, b);
    __syncthreads(); // the tile of B is loaded
#pragma unroll 2
    for (int l = lane; l < kDenseDepth && depth + l < n; l += kWarp)
#pragma unroll
      for (int r = 0; r < kDenseRows; ++r) {
        const float factor = __ldg(a + lesser(top + r, n - 1) * A.stride + depth + l);
#pragma unroll
        for (int j = 0; j < Tile; ++j)
          sum[r][j] += factor * b[l * pitch + j];
      }
    __syncthreads(); // and spent
  }
#pragma unroll
  for (int r = 0; r < kDenseRows; ++r) {
    // Each exchange halves the columns that a thread holds, until it has its own.
#pragma unroll
    for (int half = Tile / 2; half; half /= 2)
#pragma unroll
      for (int j = 0; j < Tile / 2; ++j)
        if (j < half) {
          const float low = sum[r][j], high = sum[r][j + half];
          sum[r][j] = (lane & half ? high : low) +
                      __shfl_xor_sync(kWholeWarp, lane & half ? low : high, half);
        }
    for (int distance = Tile; distance < kWarp; distance *= 2)
      sum[r][0] += __shfl_xor_sync(kWholeWarp, sum[r][0], distance);
    if (lane < Tile && top + r < n && left + lane < out.cols)
      out.row(m * n + top + r)[left + lane] = sum[r][0];
  }
}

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
