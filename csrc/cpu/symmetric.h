// A symmetric matrix, or a Gram matrix, times a narrow block. Each entry that is read is used
// twice, which halves the traffic.
#pragma once

#include "dense.h"
#include "tiles.h"

namespace subeig::SUBEIG_ISA {

// sums[c, :] += the sum of weights[c, i + m] A[i + m, :] over m < M, for c from j to j + C.
// Meanwhile it asks for the rows that lie `ahead` elements further on.
template <int M, int C, class T>
void add_row_tile(const Matrix<T> &A, const Matrix<T> &weights, const Matrix<T> &sums, Index i,
                  Index j, Index ahead) {
  T factors[C][M];
  for (int e = 0; e < C * M; ++e)
    factors[e / M][e % M] = weights.row(j + e / M)[i + e % M];
  const T *const top = A.row(i);
  T *const first = sums.row(j);
  const Index down = A.stride, next = sums.stride;
  for_strips<T, 2>(0, A.cols, [&](auto strip) __attribute__((always_inline)) {
    for (int m = 0; m < M && ahead; ++m)
      prefetch<2>(top + m * down + strip.first, ahead);
#pragma GCC unroll 2
    for (int v = 0; v < strip.count; ++v) {
      typename decltype(strip)::Vector a[M];
#pragma GCC unroll 4
      for (int m = 0; m < M; ++m)
        a[m] = in_register(strip.load(top + m * down, v));
#pragma GCC unroll 4
      for (int c = 0; c < C; ++c) {
        auto sum = factors[c][0] * a[0]; // apart from the running sum, which so rounds less often
#pragma GCC unroll 4
        for (int m = 1; m < M; ++m)
          sum += factors[c][m] * a[m];
        strip.store(first + c * next, v, strip.load(first + c * next, v) + sum);
      }
    }
  });
}

// sums += weights A, where the rows of both are the columns of blocks.
template <int M = 4, class T>
void add_rows(Matrix<T> A, Matrix<T> weights, Matrix<T> sums, Index ahead, Index i = 0) {
  constexpr int C = kRegisters / 8;
  for (; i + M <= A.rows; i += M) {
    Index j = 0;
    for (; j + C <= sums.rows; j += C)
      add_row_tile<M, C>(A, weights, sums, i, j, j ? 0 : ahead);
    for (; j < sums.rows; ++j)
      add_row_tile<M, 1>(A, weights, sums, i, j, j ? 0 : ahead);
  }
  if constexpr (M > 1)
    add_rows<1>(A, weights, sums, ahead, i);
}

template <class T> SUBEIG_INLINE Matrix<T> columns_of(Matrix<T> B, Index first, Index count) {
  return {B.data + first, B.rows, count, B.stride};
}

// out = the sum over the threads of what body(team, sums) adds to the transposed block `sums`.
template <class T, class Body> void sum_over_threads(Matrix<T> out, int threads, Body body) {
  const Index pitch = padded<T>(out.rows) | padded<T>(1), size = out.cols * pitch;
  Scratch<T> sums(threads * size);
  in_parallel(threads, [&](Team team) {
    body(team, Matrix<T>{&sums[team.member * size], out.cols, out.rows, pitch});
    team.wait();
    const Range mine = team.share(out.rows);
    for (Index i = mine.first; i < mine.last; ++i)
      for (Index j = 0; j < out.cols; ++j) {
        T sum = 0;
        for (int t = 0; t < team.size; ++t)
          sum += sums[t * size + j * pitch + i];
        out.row(i)[j] = sum;
      }
  });
}

// A tile of A in the type T, or if `mirrored` one of (A + A^T) / 2, written to `room`.
template <class T, class Entry>
void stage_tile(Matrix<Entry> A, bool mirrored, Index top, Index left, Matrix<T> room) {
  for (Index r = 0; !mirrored && r < room.rows; ++r) {
#pragma omp simd
    for (Index c = 0; c < room.cols; ++c)
      room.row(r)[c] = T(A.row(top + r)[left + c]);
  }
  for (Index c = 0; mirrored && c < room.cols; c += kPanelRows)
    for (Index r = 0; r < room.rows; r += kPanelRows) {
      const Index height = lesser(kPanelRows, room.rows - r),
                  width = lesser(kPanelRows, room.cols - c);
      const MirroredTile<Entry> tile(A, top + r, left + c, height, width);
      for (Index m = 0; m < height; ++m) {
        const Entry *a = A.row(top + r + m) + left + c;
        prefetch(a, 2 * kPanelRows);
#pragma omp simd
        for (Index l = 0; l < width; ++l)
          room.row(r + m)[c + l] = (T(a[l]) + T(tile.at[m][l])) / 2;
      }
    }
}

// out = (A + A^T) B / 2, in B's type. If not `mirrored`, A counts as symmetric.
// Traffic: half of A, or all of it if it is mirrored.
template <class Entry, class T>
void symmetric_matmul(Matrix<Entry> A, bool mirrored, Matrix<T> B, Matrix<T> out, int threads) {
  // A tile stays in the second cache between its two uses. One that is mirrored is nearly square,
  // so that it is read in long runs both ways.
  const bool staged = mirrored || !std::is_same_v<Entry, T>;
  const Index n = A.rows, height = mirrored ? 96 : staged ? 48 : 12;
  const Index width = mirrored ? 192 : 4096 / sizeof(T);
  const Index pitch = width + padded<T>(1);
  const Columns<T> columns(B);
  threads = useful_threads(threads, n * n);
  Scratch<T> room(staged * threads * height * pitch);
  sum_over_threads(out, threads, [&](Team team, Matrix<T> sums) {
    for (Index top = team.member * height; top < n; top += team.size * height) {
      const Index rows = lesser(height, n - top), end = top + rows;
      for (Index left = 0; left < end; left += width) {
        Matrix<T> tile{&room[team.member * height * pitch * staged], rows,
                       lesser(width, end - left), pitch};
        Index ahead = 0;
        if constexpr (std::is_same_v<Entry, T>)
          if (!staged) {
            tile.data = A.row(top) + left, tile.stride = A.stride;
            ahead = left + width < end ? width : team.size * height * A.stride - left;
          }
        if (staged)
          stage_tile(A, mirrored, top, left, tile);
        dots(tile, columns_of(columns.view, left, tile.cols), false, Team{0, 1},
             [=](Index i, Index j, T sum) { sums.row(j)[top + i] += sum; });
        if ((tile.cols = lesser(tile.cols, top - left)) > 0) // without the diagonal block
          add_rows(tile, columns_of(columns.view, top, rows), columns_of(sums, left, tile.cols),
                   ahead);
      }
    }
  });
}

// out = A^T (A B), in B's type. Traffic: A once.
template <class Entry, class T>
void gram_matmul(Matrix<Entry> A, Matrix<T> B, Matrix<T> out, int threads) {
  constexpr bool staged = !std::is_same_v<Entry, T>;
  constexpr Index height = 12;
  const Index pitch = padded<T>(A.cols) | padded<T>(1),
              own = padded<T>(height) * B.cols + staged * height * pitch;
  const Columns<T> columns(B);
  threads = useful_threads(threads, A.rows * A.cols);
  Scratch<T> room(threads * own);
  sum_over_threads(out, threads, [&](Team team, Matrix<T> sums) {
    const Matrix<T> images{&room[team.member * own], B.cols, height, padded<T>(height)};
    const Range mine = team.share(A.rows);
    for (Index top = mine.first; top < mine.last; top += height) {
      Matrix<T> panel{images.row(B.cols), lesser(height, mine.last - top), A.cols, pitch};
      if constexpr (staged)
        stage_tile(A, false, top, 0, panel);
      else
        panel.data = A.row(top), panel.stride = A.stride;
      dots(panel, columns.view, false, Team{0, 1},
           [=](Index i, Index j, T sum) { images.row(j)[i] = sum; });
      add_rows(panel, images, sums, staged ? 0 : height * A.stride);
    }
  });
}

// Calls body(A's entry, B's entry). B's type is at least as wide.
template <class Body> void with_types(const Block &A, const Block &B, Body body) {
  if (B.itemsize == sizeof(float))
    return body(float{}, float{});
  with_type(A, [&](auto entry) { body(entry, double{}); });
}

} // namespace subeig::SUBEIG_ISA
