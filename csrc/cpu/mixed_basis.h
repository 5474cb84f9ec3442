// The two passes of Rayleigh-Ritz on a basis V = [X, Y1, Y2, ...], where X is float64 and the other
// blocks are float32. Each chunk of rows is packed side by side in float32, and stays in the cache.
#pragma once

#include "basis.h"

namespace subeig::SUBEIG_ISA {

// to[:, :from.cols] = from[rows] - shift less[rows], where `less` may be absent.
template <class T>
SUBEIG_INLINE void pack_rows(Matrix<T> from, Range rows, float *to, Index pitch,
                             Matrix<float> less = {}, float shift = 0) {
  for (Index i = rows.first; i < rows.last; ++i, to += pitch) {
    const T *x = from.row(i);
    if (less.data) {
      const float *y = less.row(i);
#pragma omp simd
      for (Index j = 0; j < from.cols; ++j)
        to[j] = float(x[j]) - shift * y[j];
    } else {
#pragma omp simd
      for (Index j = 0; j < from.cols; ++j)
        to[j] = float(x[j]);
    }
  }
}

inline void pack_basis(Matrix<double> X, Blocks others, Range rows, Matrix<float> V) {
  pack_rows(X, rows, V.data, V.stride);
  Index first = X.cols;
  for (const Block &block : others) {
    pack_rows(block.as<float>(), rows, V.data + first, V.stride);
    first += block.cols;
  }
}

// The upper triangles of V^T V and of U^T V, where U = [R, images - center Y]. Only X^T X is summed
// in float64. Traffic: all blocks, once.
inline void mixed_grams(Matrix<double> X, Matrix<float> R, Blocks others, Blocks images,
                        float center, double *out, int threads) {
  const Index k = X.cols, width = k + total_columns(others), area = width * width;
  threads = useful_threads(threads, X.rows * area / 4);
  Scratch<float> room(threads * 2 * kChunkRows * width);
  Scratch<double> total(2 * area + k * k);
  sum_rows(X.rows, 2 * area + k * k, total.get(), threads, [&](Range rows, double *sums, int t) {
    const Range own{0, rows.last - rows.first};
    const Matrix<float> V{&room[2 * t * kChunkRows * width], own.last, width, width};
    const Matrix<float> U{V.row(kChunkRows), own.last, width, width};
    add_gram(X, X, true, rows, sums + 2 * area);
    pack_basis(X, others, rows, V);
    pack_rows(R, rows, U.data, width);
    Index first = k;
    for (const Block *Y = others.first, *image = images.first; Y < others.last; ++Y, ++image) {
      pack_rows(image->as<float>(), rows, U.data + first, width, Y->as<float>(), center);
      first += Y->cols;
    }
    add_gram<false>(V, V, true, own, sums, k);
    add_gram<false>(U, V, true, own, sums + area);
  });
  for (Index i = 0; i < width; ++i)
    for (Index j = 0; j < width; ++j) {
      const Index place = i * width + j;
      out[place] = j < i ? 0 : j < k ? total[2 * area + i * k + j] : total[place];
      out[area + place] = j < i ? 0 : total[area + place];
    }
}

// [exact, rough] = V S. Only X's share of `exact` is formed in float64. The results may be X and
// one of the other blocks. Traffic: V is read and the results are written, once.
inline void mixed_rotate(Matrix<double> X, Blocks others, Matrix<double> S, Matrix<double> exact,
                         Matrix<float> rough, int threads) {
  const Index k = X.cols, width = S.rows, a = exact.cols, b = rough.cols;
  threads = useful_threads(threads, X.rows * width * S.cols / 4);
  Scratch<double> head(k * a + 1), wide(threads * (kChunkRows * a + saved_pitch(k)));
  Scratch<float> tail(width * (a + b)), room(threads * kChunkRows * (width + a));
  const Matrix<float> to_exact{&tail[0], width - k, a, a}, to_rough{&tail[width * a], width, b, b};
  for (Index i = 0; i < width; ++i) {
    for (Index j = 0; j < a; ++j)
      if (i < k)
        head[i * a + j] = S.row(i)[j];
      else
        to_exact.row(i - k)[j] = float(S.row(i)[j]);
    for (Index j = 0; j < b; ++j)
      to_rough.row(i)[j] = float(S.row(i)[a + j]);
  }
  in_parallel(threads, [&](Team team) {
    const Range mine = team.share(X.rows);
    float *packed = &room[team.member * kChunkRows * (width + a)];
    double *sums = &wide[team.member * (kChunkRows * a + saved_pitch(k))];
    for (Index i = mine.first; i < mine.last; i += kChunkRows) {
      const Range own{0, lesser(kChunkRows, mine.last - i)};
      const Matrix<float> V{packed, own.last, width, width},
          Y{packed + k, own.last, width - k, width};
      const Matrix<float> part{V.row(kChunkRows), own.last, a, a};
      pack_basis(X, others, {i, i + own.last}, V);
      multiply_cached(V, to_rough, Matrix<float>{rough.row(i), own.last, b, rough.stride});
      multiply_cached(Y, to_exact, part);
#pragma omp simd
      for (Index e = 0; e < own.last * a; ++e)
        sums[e] = part.data[e];
      multiply_rows(Matrix<double>{X.row(i), own.last, k, X.stride}, {head.get(), k, a, a},
                    {sums, own.last, a, a}, {exact.row(i), own.last, a, exact.stride}, own,
                    sums + kChunkRows * a);
    }
  });
}

} // namespace subeig::SUBEIG_ISA
