// Passes that treat each column of a tall block on its own. All are bound by memory traffic.
#pragma once

#include "parallel.h"

namespace subeig::SUBEIG_ISA {

template <class Body> void for_rows(Index rows, Index cols, int threads, Body body) {
  in_parallel(useful_threads(threads, rows * cols), [&](Team team) {
    const Range mine = team.share(rows);
    for (Index i = mine.first; i < mine.last; ++i)
      body(i);
  });
}

// With r = w - shift x for each column: partial += [x.x; x.r; r.r] over these rows.
template <class T>
void add_residual(Matrix<T> X, Matrix<T> W, const T *shifts, Range rows, double *partial) {
  for_strips<T, 2>(0, X.cols, [&](auto strip) {
    using S = decltype(strip);
    typename S::Vector sum[3][S::count] = {};
    for (Index i = rows.first; i < rows.last; ++i)
      for (int v = 0; v < S::count; ++v) {
        const auto x = strip.load(X.row(i), v);
        const auto r = strip.load(W.row(i), v) - strip.load(shifts, v) * x;
        sum[0][v] += x * x;
        sum[1][v] += x * r;
        sum[2][v] += r * r;
      }
    T lane[3][S::count * S::lanes];
    std::memcpy(lane, sum, sizeof lane);
    for (int s = 0; s < 3; ++s)
      for (int l = 0; l < (S::count - 1) * S::lanes + strip.tail; ++l)
        partial[s * X.cols + strip.first + l] += lane[s][l];
  });
}

// Traffic: X and W, once.
template <class T>
void residual(Matrix<T> X, Matrix<T> W, const T *shifts, double *sums, int threads) {
  sum_rows(X.rows, 3 * X.cols, sums, useful_threads(threads, X.rows * X.cols),
           [&](Range rows, double *partial, int) { add_residual(X, W, shifts, rows, partial); });
}

// out = (W - X diag(shifts)) diag(scales), formed in double and rounded to T.
template <class T>
void scaled_residual(Matrix<double> X, Matrix<double> W, const double *shifts, const double *scales,
                     Matrix<T> out, int threads) {
  for_rows(X.rows, X.cols, threads, [=](Index i) {
    const double *x = X.row(i), *w = W.row(i);
    T *r = out.row(i);
#pragma omp simd
    for (Index j = 0; j < X.cols; ++j)
      r[j] = T((w[j] - shifts[j] * x[j]) * scales[j]);
  });
}

// out = X, with Z diag(scales) added from column `first` on; squares = what was added, squared.
template <class T>
void add_correction(Matrix<double> X, Matrix<T> Z, const double *scales, Index first,
                    Matrix<double> out, double *squares, int threads) {
  threads = useful_threads(threads, X.rows * X.cols);
  sum_rows(X.rows, Z.cols, squares, threads, [=](Range rows, double *partial, int) {
    for (Index i = rows.first; i < rows.last; ++i) {
      const double *x = X.row(i);
      const T *z = Z.row(i);
      double *y = out.row(i);
#pragma omp simd
      for (Index j = 0; j < first; ++j)
        y[j] = x[j];
#pragma omp simd
      for (Index j = 0; j < Z.cols; ++j) {
        const double step = scales[j] * z[j];
        y[first + j] = x[first + j] + step;
        partial[j] += step * step;
      }
#pragma omp simd
      for (Index j = first + Z.cols; j < X.cols; ++j)
        y[j] = x[j];
    }
  });
}

// previous = a (product - center Z + R) - b previous, with a and b the two rows of `weights`.
template <class T>
void chebyshev_update(Matrix<T> product, Matrix<T> R, Matrix<T> Z, Matrix<T> previous,
                      Matrix<T> weights, T center, int threads) {
  for_rows(R.rows, R.cols, threads, [=](Index i) {
    const T *a = weights.row(0), *b = weights.row(1);
    const T *w = product.row(i), *r = R.row(i), *z = Z.row(i);
    T *y = previous.row(i);
#pragma omp simd
    for (Index j = 0; j < R.cols; ++j)
      y[j] = a[j] * (w[j] - center * z[j] + r[j]) - b[j] * y[j];
  });
}

inline std::uint32_t scramble(std::uint32_t x) {
  x = (x ^ (x >> 16)) * 0x45d9f3bu;
  x = (x ^ (x >> 16)) * 0x45d9f3bu;
  return x ^ (x >> 16);
}

// Uniform entries in (-1, 1) that depend only on the seed and on their place in the whole block.
template <class T>
void random_block(std::uint32_t seed, Index first_row, Matrix<T> out, int threads) {
  Scratch<std::uint32_t> column_keys(out.cols);
  std::uint32_t *keys = column_keys.get();
  for (Index j = 0; j < out.cols; ++j)
    keys[j] = scramble(scramble(seed) + std::uint32_t(j) + 1);
  for_rows(out.rows, out.cols, threads, [=](Index i) {
    const std::uint32_t key = scramble(std::uint32_t(first_row + i));
    T *y = out.row(i);
#pragma omp simd
    for (Index j = 0; j < out.cols; ++j)
      y[j] = T((std::int32_t(scramble(key + keys[j]) >> 1) + 0.5) * 0x1p-30 - 1);
  });
}

// `peaks` comes zeroed. Magnitudes order as their bits do, and NaN comes last. Traffic: X, once.
inline void column_peaks(Matrix<double> X, double *peaks) {
  Scratch<std::int64_t> bits(X.cols);
  for (Index i = 0; i < X.rows; ++i) {
#pragma omp simd
    for (Index j = 0; j < X.cols; ++j) {
      std::int64_t size;
      std::memcpy(&size, X.row(i) + j, sizeof size);
      bits[j] = greater(bits[j], size & INT64_MAX);
    }
  }
  std::memcpy(peaks, bits.get(), X.cols * sizeof(double));
}

} // namespace subeig::SUBEIG_ISA
