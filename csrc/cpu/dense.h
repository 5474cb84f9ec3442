// A dense matrix times a narrow block. The vectors run along the matrix's rows, so that no lane is
// idle however few the columns are, and each entry is the sum of several partial sums.
#pragma once

#include "columns.h"

namespace subeig::SUBEIG_ISA {

constexpr int kDotRows = kRegisters / 8, kDotColumns = 5;

// out[i + m, j + c] = A[i + m, :] . B[j + c, :], where B is the transposed block.
template <int M, int C, class T>
void dot_tile(Matrix<T> A, Matrix<T> B, Matrix<T> out, Index i, Index j) {
  typename Strip<T, 1, false>::Vector sum[M][C] = {};
  const auto add = [&](auto strip) __attribute__((always_inline)) {
    typename Strip<T, 1, false>::Vector a[M];
#pragma GCC unroll 4
    for (int m = 0; m < M; ++m)
      a[m] = strip.load(A.row(i + m), 0);
#pragma GCC unroll 5
    for (int c = 0; c < C; ++c) {
      const auto b = strip.load(B.row(j + c), 0);
#pragma GCC unroll 4
      for (int m = 0; m < M; ++m)
        sum[m][c] += a[m] * b;
    }
  };
  constexpr int lanes = Strip<T, 1, false>::lanes;
  Index l = 0;
  for (; l + lanes <= A.cols; l += lanes)
    add(Strip<T, 1, false>{l, lanes});
  if (l < A.cols)
    add(Strip<T, 1, true>{l, int(A.cols - l)});
  // Taking the sums apart where they are would make GCC keep them in memory throughout.
  volatile typename Strip<T, 1, false>::Vector finished[M * C];
#pragma GCC unroll 20
  for (int e = 0; e < M * C; ++e)
    finished[e] = sum[e / C][e % C];
  for (int e = 0; e < M * C; ++e)
    out.row(i + e / C)[j + e % C] = sum_of_lanes<T>(finished[e]);
}

template <int M, int C = kDotColumns, class T>
void dot_rows(Matrix<T> A, Matrix<T> B, Matrix<T> out, Index i, Index j = 0) {
  for (; j + C <= out.cols; j += C)
    dot_tile<M, C>(A, B, out, i, j);
  if constexpr (C > 1)
    dot_rows<M, C - 1>(A, B, out, i, j);
}

// out = A B. Traffic: A once. Calls that go `backward` in turn find their first rows in cache.
template <class T>
void dense_matmul(Matrix<T> A, Matrix<T> B, Matrix<T> out, bool backward, int threads) {
  constexpr Index line = 64 / sizeof(T);
  const Index pitch = ceil_div(B.rows, line) * line;
  Scratch<T> storage(B.cols * pitch + line);
  T *aligned = storage.get() + (line - std::uintptr_t(storage.get()) / sizeof(T) % line) % line;
  const Matrix<T> transposed{aligned, B.cols, B.rows, pitch};
  for (Index l = 0; l < B.rows; ++l)
    for (Index j = 0; j < B.cols; ++j)
      transposed.row(j)[l] = B.row(l)[j];
  in_parallel(useful_threads(threads, A.rows * A.cols), [&](Team team) {
    const Range mine = team.share(ceil_div(A.rows, kDotRows));
    for (Index t = mine.first; t < mine.last; ++t) {
      const Index i = kDotRows * (backward ? mine.first + mine.last - 1 - t : t);
      if (i + kDotRows <= A.rows)
        dot_rows<kDotRows>(A, transposed, out, i);
      else
        for (Index r = i; r < A.rows; ++r)
          dot_rows<1>(A, transposed, out, r);
    }
  });
}

// As `chebyshev_steps` in slices.h.
template <class T>
void dense_chebyshev_steps(Matrix<T> A, Matrix<T> R, Matrix<T> Z, Matrix<T> previous,
                           Matrix<T> weights, T center, int threads) {
  Scratch<T> storage(R.rows * R.cols);
  const Matrix<T> product{storage.get(), R.rows, R.cols, R.cols};
  for (Index step = 0; 2 * step < weights.rows; ++step) {
    const Matrix<T> from = step % 2 ? previous : Z, to = step % 2 ? Z : previous;
    dense_matmul(A, from, product, step % 2, threads);
    chebyshev_update(product, R, from, to, {weights.row(2 * step), 2, R.cols, weights.stride},
                     center, threads);
  }
}

} // namespace subeig::SUBEIG_ISA
