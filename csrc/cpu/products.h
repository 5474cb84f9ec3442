// Tall-skinny products: X^T Y, and B + X S.
#pragma once

#include "parallel.h"

namespace subeig::SUBEIG_ISA {

// total[top + m, strip] += X[rows, top + m]^T Y[rows, strip] for m < M, in registers.
template <int M, class T, class S>
void gram_tile(Matrix<T> X, Matrix<T> Y, Range rows, Index top, S strip, double *total) {
  typename S::Vector sum[M][S::count] = {};
  for (Index i = rows.first; i < rows.last; ++i) {
    typename S::Vector y[S::count];
    for (int v = 0; v < S::count; ++v)
      y[v] = strip.load(Y.row(i), v);
    for (int m = 0; m < M; ++m)
      for (int v = 0; v < S::count; ++v)
        sum[m][v] += X.row(i)[top + m] * y[v];
  }
#pragma GCC unroll 8
  for (int m = 0; m < M; ++m) {
    double *line = total + (top + m) * Y.cols;
    for (int v = 0; v < S::count; ++v) {
      if constexpr (std::is_same_v<T, double>) {
        strip.store(line, v, strip.load(line, v) + sum[m][v]);
      } else {
        T lane[S::lanes];
        std::memcpy(lane, &sum[m][v], sizeof lane);
        for (int l = 0; l < (v == S::count - 1 ? strip.tail : S::lanes); ++l)
          line[strip.first + v * S::lanes + l] += lane[l];
      }
    }
  }
}

// total = X^T Y, contiguous. If it is known to be symmetric, the upper triangle is mirrored.
// Traffic: X and Y are read once; a chunk stays in cache while its tiles are formed.
template <class T> void gram(Matrix<T> X, Matrix<T> Y, bool symmetric, double *total, int threads) {
  constexpr int M = kRegisters / 4;
  const Index p = X.cols, q = Y.cols;
  threads = useful_threads(threads, X.rows * p * q / 4);
  sum_rows(X.rows, p * q, total, threads, [&](Range rows, double *partial) {
    for_strips<T, 2>(0, q, [&](auto strip) {
      const Index height = symmetric ? lesser(p, strip.first + strip.count * strip.lanes) : p;
      Index top = 0;
      for (; top + M <= height; top += M)
        gram_tile<M>(X, Y, rows, top, strip, partial);
      for (; top + 2 <= height; top += 2)
        gram_tile<2>(X, Y, rows, top, strip, partial);
      if (top < height)
        gram_tile<1>(X, Y, rows, top, strip, partial);
    });
  });
  if (symmetric)
    for (Index i = 0; i < p; ++i)
      for (Index j = 0; j < i; ++j)
        total[i * q + j] = total[j * q + i];
}

// out[i + m, strip] = B[i + m, strip] + x[m, :] S[:, strip] for m < M.
template <int M, class T, class P>
SUBEIG_INLINE void multiply_tile(const T *x, Index stride, Matrix<T> S, Matrix<T> B, Matrix<T> out,
                                 Index i, P strip) {
  typename P::Vector sum[M][P::count] = {};
  for (Index l = 0; l < S.rows; ++l) {
    typename P::Vector s[P::count];
    for (int v = 0; v < P::count; ++v)
      s[v] = strip.load(S.row(l), v);
    for (int m = 0; m < M; ++m)
      for (int v = 0; v < P::count; ++v)
        sum[m][v] += x[m * stride + l] * s[v];
  }
#pragma GCC unroll 8
  for (int m = 0; m < M; ++m)
    for (int v = 0; v < P::count; ++v)
      strip.store(out.row(i + m), v, B.data ? strip.load(B.row(i + m), v) + sum[m][v] : sum[m][v]);
}

// out = B + X S, or X S if B is absent. `out` may be B or X.
// Traffic: X and B are read once and out is written once.
template <class T>
void multiply_add(Matrix<T> X, Matrix<T> S, Matrix<T> B, Matrix<T> out, int threads) {
  constexpr int M = kRegisters / 4;
  constexpr Index chunk = 2 * M, strip_columns = 2 * kVectorBytes / sizeof(T);
  const bool overwrites = X.data == out.data && S.cols > strip_columns;
  threads = useful_threads(threads, X.rows * S.rows * S.cols / 4);
  const Index pitch = chunk * X.cols + 32;
  Scratch<T> saved(overwrites ? threads * pitch : 0);
  in_parallel(threads, [&](Team team) {
    const Range rows = team.share(X.rows);
    for (Index i = rows.first; i < rows.last; i += chunk) {
      const Index count = lesser(chunk, rows.last - i);
      Matrix<T> x{X.row(i), count, X.cols, X.stride};
      if (overwrites) {
        x = {&saved[team.member * pitch], count, X.cols, X.cols};
        for (Index r = 0; r < count; ++r)
          for (Index j = 0; j < X.cols; ++j)
            x.row(r)[j] = X.row(i + r)[j];
      }
      for_strips<T, 2>(0, S.cols, [&](auto strip) {
        Index r = 0;
        for (; r + M <= count; r += M)
          multiply_tile<M>(x.row(r), x.stride, S, B, out, i + r, strip);
        for (; r < count; ++r)
          multiply_tile<1>(x.row(r), x.stride, S, B, out, i + r, strip);
      });
    }
  });
}

} // namespace subeig::SUBEIG_ISA
