// Tall-skinny products through shared-memory tiles. Tensor cores are not used, so TF32 cannot
// enter. A thread holds a few rows of four adjacent sums, and reads `Vec` entries at a time.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

// A block of either type; or scale (block - center minus), where `minus` has the product's type.
struct Part {
  Block block, minus;
  double scale, center;
};

// Some parts side by side, which one launch reads as one matrix.
struct Columns {
  Part parts[kMostParts] = {};
  int count = 0;
  Index rows = 0, cols = 0;
  bool packed = true;

  Columns() = default;
  Columns(std::initializer_list<Block> blocks) {
    for (const Block &block : blocks)
      append({block, {}, 0, 0});
  }

  void append(Part part) {
    if (count == kMostParts)
      throw std::logic_error("a product was given too many blocks");
    parts[count++] = part;
    rows = part.block.rows, cols += part.block.cols;
    packed = packed && in_packs({part.block, part.minus});
  }
};

// One thread's share of the tiles of `Rows` x `Cols` that begin at a column of a matrix.
template <int Rows, int Cols, int Vec, class T> struct TileReader {
  using Other = std::conditional_t<sizeof(T) == 4, double, float>;
  static constexpr int lanes = Cols / Vec, sweep = kThreads / lanes, count = Rows / sweep;
  const void *data = nullptr;
  const T *minus = nullptr;
  Index stride = 0, minus_stride = 0;
  T scale = 0, center = 0;
  bool converts = false;
  Pack<T, Vec> held[count];

  __device__ TileReader(const Columns &A, Index left) {
    Index j = left + threadIdx.x % lanes * Vec;
#pragma unroll
    for (int p = 0; p < kMostParts; j -= A.parts[p++].block.cols)
      if (const Part &part = A.parts[p]; j >= 0 && j < part.block.cols) {
        data = part.block.elements<char>() + j * part.block.itemsize, stride = part.block.stride;
        minus = part.minus.data ? part.minus.elements<T>() + j : nullptr;
        minus_stride = part.minus.stride, scale = T(part.scale), center = T(part.center);
        converts = part.block.itemsize != sizeof(T);
      }
  }

  // Into registers. Beyond `bottom` or the matrix's edge, the tile is zero.
  __device__ void fetch(Index top, Index bottom) {
    const Index first = top + threadIdx.x / lanes;
    const int left = data ? int(greater(lesser(bottom - first, Rows), 0)) : 0;
    if (converts)
      read(static_cast<const Other *>(data) + first * stride, left);
    else
      read(static_cast<const T *>(data) + first * stride, left);
    if (minus)
#pragma unroll
      for (int c = 0; c < count; ++c)
        if (c * sweep < left) {
          const auto own = load<T, Vec>(minus + (first + c * sweep) * minus_stride);
          SUBEIG_UNROLLED(v, Vec) { held[c][v] = scale * (held[c][v] - center * own[v]); }
        }
  }

  template <class Source> __device__ void read(const Source *from, int left) {
    SUBEIG_UNROLLED(c, count) {
      held[c] = c * sweep < left ? load<T, Vec>(from + c * sweep * stride) : Pack<T, Vec>{};
    }
  }

  __device__ void put(T *tile, int pitch) const {
    tile += threadIdx.x / lanes * pitch + threadIdx.x % lanes * Vec;
    SUBEIG_UNROLLED(c, count) { store(tile + c * sweep * pitch, held[c]); }
  }
};

// The entries of a product that count: all, if `order` is zero. Otherwise it is one or two squares
// of that order, of which only the upper triangles count, and the first `whole` rows of the second.
struct Needed {
  Index order = 0, whole = 0;
  // Whether any does, in the square of this side from (top, left).
  __device__ bool any(Index top, Index left, int side) const {
    const Index right = left + side - 1;
    if (!order || top + side <= order)
      return !order || top <= right;
    return top - order < whole || top - order <= right;
  }
};

// A block forms one tile of X^T Y over one segment of the rows, and each thread 4 x 4 sums over a
// slice of those. The tiles of a segment run together, so they share its rows in the cache.
template <int Tile, int Vec, class T>
__global__ void __launch_bounds__(kThreads, sizeof(T) == 4 && Vec > 1 && Tile > 8 ? 2 : 1)
    gram_segments(Columns X, Columns Y, Needed needed, Matrix<double> partial) {
  constexpr int side = Tile / 4, slices = kThreads / (side * side), rows = 2048 / Tile;
  SUBEIG_SHARED(T, shared, 2 * rows * Tile);
  static_assert(2 * rows * Tile == slices * Tile * Tile,
                "the slices' sums reuse the tiles' memory");
  T *x = shared, *y = shared + rows * Tile;
  const int slice = threadIdx.x / (side * side), p = threadIdx.x / side % side * 4,
            q = threadIdx.x % side * 4;
  const unsigned across = unsigned(ceil_div(Y.cols, Tile)),
                 tiles = gridDim.x / unsigned(partial.rows);
  const int left_x = blockIdx.x % tiles / across * Tile, left_y = blockIdx.x % across * Tile;
  const Index segment = blockIdx.x / tiles, first = X.rows * segment / partial.rows;
  const Index last = needed.any(left_x, left_y, Tile) ? X.rows * (segment + 1) / partial.rows : 0;
  const bool counts =
      left_x + p < X.cols && left_y + q < Y.cols && needed.any(left_x + p, left_y + q, 4);
  TileReader<rows, Tile, Vec, T> of_x(X, left_x), of_y(Y, left_y);
  Pack<T, 4> sum[4] = {};
  of_x.fetch(first, last), of_y.fetch(first, last);
  for (Index top = first; top < last; top += rows) {
    of_x.put(x, Tile), of_y.put(y, Tile);
    __syncthreads(); // the tiles are loaded, and the next ones may travel during the sums
    of_x.fetch(top + rows, last), of_y.fetch(top + rows, last);
    if (counts)
#pragma unroll 4
      for (int r = 0; r < rows; r += slices) {
        const auto u = load<T, 4>(x + (r + slice) * Tile + p),
                   v = load<T, 4>(y + (r + slice) * Tile + q);
        SUBEIG_UNROLLED(a, 4) { sum[a].add(u[a], v); }
      }
    __syncthreads(); // the tiles are free
  }
  SUBEIG_UNROLLED(a, 4) { store(shared + (slice * Tile + p + a) * Tile + q, sum[a]); }
  __syncthreads(); // the slices' sums are written
  for (int e = threadIdx.x; e < Tile * Tile; e += kThreads) {
    double total = 0;
    for (int s = 0; s < slices; ++s)
      total += shared[s * Tile * Tile + e];
    const Index i = left_x + e / Tile, j = left_y + e % Tile;
    if (i < X.cols && j < Y.cols)
      partial.row(segment)[i * Y.cols + j] = total;
  }
}

// `partial` lends its rows, and may be wider than the result.
template <class T>
void sum_products(const Columns &X, const Columns &Y, Needed needed, Block partial, double *out,
                  Stream stream) {
  partial.cols = X.cols * Y.cols;
  with_lanes(greater(X.cols, Y.cols), [&](auto lanes) {
    constexpr int tile = decltype(lanes)::value;
    launch(X.packed && Y.packed ? gram_segments<tile, 4, T> : gram_segments<tile, 1, T>,
           grid_of(partial.rows * ceil_div(X.cols, tile) * ceil_div(Y.cols, tile)), kThreads,
           stream, X, Y, needed, partial.as<double>());
  });
  finish_sums(partial, X.cols == needed.order ? X.cols : 0, out, stream);
}

template <class T> constexpr int kRowsPerThread = 16 / sizeof(T);

// out = B + X S, or X S if B is absent. S and B have either type. A block reads all of its rows of
// X before it writes. Traffic: X, B and out once, since the tiles of some rows run together.
template <int Tile, int Vec, class T>
__global__ void __launch_bounds__(kThreads, Vec > 1 ? 3 : 2)
    multiply_tiles(Columns X, Block S, Block B, Matrix<T> out) {
  constexpr int lanes = Tile / 4, step = kThreads / lanes, own = kRowsPerThread<T>;
  constexpr int rows = step * own, pitch = Tile + own; // adjacent rows begin in different banks
  SUBEIG_SHARED(T, x, rows * pitch);
  SUBEIG_SHARED(T, s, Tile * Tile);
  const int row = threadIdx.x / lanes, column = threadIdx.x % lanes * 4;
  const unsigned across = unsigned(ceil_div(out.cols, Tile));
  const Index top = Index(blockIdx.x / across) * rows, left = blockIdx.x % across * Tile;
  Pack<T, 4> sum[own] = {};
  for (Index depth = 0; depth < X.cols; depth += Tile) {
    TileReader<rows, Tile, Vec, T> of_x(X, depth);
    of_x.fetch(top, X.rows);
    for (int e = threadIdx.x; e < Tile * Tile; e += kThreads) {
      const Index i = depth + e / Tile, j = left + e % Tile;
      s[e] = i < S.rows && j < S.cols ? load_either<T, 1>(S, i, j)[0] : T(0);
    }
    of_x.put(x, pitch);
    __syncthreads(); // the tiles are loaded
    const int filled = left + column < out.cols ? int(lesser(Tile, X.cols - depth)) : 0;
    for (int l = 0; l < filled; l += own) {
      Pack<T, own> factors[own];
      SUBEIG_UNROLLED(r, own) { factors[r] = load<T, own>(x + (row + r * step) * pitch + l); }
      SUBEIG_UNROLLED(d, own) {
        const auto right = load<T, 4>(s + (l + d) * Tile + column);
        SUBEIG_UNROLLED(r, own) { sum[r].add(factors[r][d], right); }
      }
    }
    __syncthreads(); // the tiles are free
  }
  // All of B is read first, since it may be `out`, and a store would hold up the next load.
#pragma unroll
  for (int writes = 0; writes < 2; ++writes)
    SUBEIG_UNROLLED(e, own * 4 / Vec) {
      const int r = e * Vec / 4, c = e * Vec % 4;
      const Index i = top + row + r * step, j = left + column + c;
      if (i >= out.rows || j >= out.cols)
        continue;
      Pack<T, Vec> part = !writes && B.data ? load_either<T, Vec>(B, i, j) : Pack<T, Vec>{};
      SUBEIG_UNROLLED(v, Vec) { part[v] = writes ? sum[r][c + v] : sum[r][c + v] += part[v]; }
      if (writes)
        store(out.row(i) + j, part);
    }
}

inline void multiply_add(const Columns &X, Block S, Block B, Block out, Stream stream) {
  with_type(out, [&](auto zero) {
    using T = decltype(zero);
    with_lanes(out.cols, [&](auto lanes) {
      constexpr int tile = decltype(lanes)::value, rows = 4 * kThreads / tile * kRowsPerThread<T>;
      const bool packed = X.packed && in_packs({B, out});
      launch(packed ? multiply_tiles<tile, 4, T> : multiply_tiles<tile, 1, T>,
             grid_of(ceil_div(out.rows, rows) * ceil_div(out.cols, tile)), kThreads, stream, X, S,
             B, out.as<T>());
    });
  });
}

} // namespace subeig::cuda
