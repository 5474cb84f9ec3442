// Tall-skinny products: X^T Y, and B + X S.
#pragma once

#include <initializer_list>

#include "parallel.h"

namespace subeig::SUBEIG_ISA {

// total += x, for a vector of floats.
template <class Vector> SUBEIG_INLINE void add_widened(double *total, Vector x) {
#if defined(__AVX2__)
  if constexpr (sizeof x == 32) { // GCC would pass the halves through the stack
    const __m256d low = _mm256_cvtps_pd(_mm256_castps256_ps128(x)),
                  high = _mm256_cvtps_pd(_mm256_extractf128_ps(x, 1));
    _mm256_storeu_pd(total, _mm256_loadu_pd(total) + low);
    return _mm256_storeu_pd(total + 4, _mm256_loadu_pd(total + 4) + high);
  }
#endif
#pragma omp simd
  for (unsigned l = 0; l < sizeof x / sizeof(float); ++l)
    total[l] += x[l];
}

// total[top + m, strip] += X[rows, top + m]^T Y[rows, strip] for m < M, in registers.
template <int M, class T, class S>
void gram_tile(Matrix<T> X, Matrix<T> Y, Range rows, Index top, S strip, double *total) {
  typename S::Vector sum[M][S::count] = {};
  for (Index i = rows.first; i < rows.last; ++i) {
    typename S::Vector y[S::count];
    for (int v = 0; v < S::count; ++v)
      y[v] = strip.load(Y.row(i), v);
    // The next chunk arrives meanwhile: each tile asks for the line below one that it reads.
    prefetch(X.row(i) + top, kChunkRows * X.stride);
    prefetch(Y.row(i) + strip.first + top % (S::count * S::lanes), kChunkRows * Y.stride);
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
      } else if (strip.columns_in(v) == S::lanes) {
        add_widened(line + strip.first + v * S::lanes, sum[m][v]);
      } else {
        T lane[S::lanes];
        std::memcpy(lane, &sum[m][v], sizeof lane);
        for (int l = 0; l < strip.columns_in(v); ++l)
          line[strip.first + v * S::lanes + l] += lane[l];
      }
    }
  }
}

// partial += X[rows]^T Y[rows], contiguous; if `symmetric`, at least its upper triangle.
template <class T>
void add_gram(Matrix<T> X, Matrix<T> Y, bool symmetric, Range rows, double *partial) {
  constexpr int M = kRegisters / 4;
  for_strips<T, 2>(0, Y.cols, [&](auto strip) {
    const Index end = strip.first + strip.count * strip.lanes;
    const Index height = symmetric ? lesser(X.cols, end) : X.cols;
    Index top = 0;
    for (; top + M <= height; top += M)
      gram_tile<M>(X, Y, rows, top, strip, partial);
    for (; top + 2 <= height; top += 2)
      gram_tile<2>(X, Y, rows, top, strip, partial);
    if (top < height)
      gram_tile<1>(X, Y, rows, top, strip, partial);
  });
}

inline void mirror_upper(double *square, Index order) {
  for (Index i = 0; i < order; ++i)
    for (Index j = 0; j < i; ++j)
      square[i * order + j] = square[j * order + i];
}

// total = X^T Y, contiguous. If it is known to be symmetric, the upper triangle is mirrored.
// Traffic: X and Y are read once; a chunk stays in cache while its tiles are formed.
template <class T> void gram(Matrix<T> X, Matrix<T> Y, bool symmetric, double *total, int threads) {
  threads = useful_threads(threads, X.rows * X.cols * Y.cols / 4);
  sum_rows(X.rows, X.cols * Y.cols, total, threads,
           [&](Range rows, double *partial, int) { add_gram(X, Y, symmetric, rows, partial); });
  if (symmetric)
    mirror_upper(total, X.cols);
}

// sum[m] += x[m, :] S[:, strip] for m < M.
template <int M, class T, class P>
SUBEIG_INLINE void add_tile(const T *x, Index stride, Matrix<T> S, P strip,
                            typename P::Vector (&sum)[M][P::count]) {
  const auto add = [&](Index pitch) __attribute__((always_inline)) {
#pragma GCC unroll 2
    for (Index l = 0; l < S.rows; ++l, ++x) {
      typename P::Vector s[P::count];
      for (int v = 0; v < P::count; ++v)
        s[v] = strip.load(S.row(l), v);
      for (int m = 0; m < M; ++m)
        for (int v = 0; v < P::count; ++v)
          sum[m][v] += x[m * pitch] * s[v];
    }
  };
  // With a constant stride, the loads fold into the multiplications.
  if (M > 1 && !P::ragged && stride == P::count * P::lanes)
    add(P::count * P::lanes);
  else
    add(stride);
}

// out[i + m, strip] = B[i + m, strip] + x[m, :] S[:, strip] for m < M.
template <int M, class T, class P>
SUBEIG_INLINE void multiply_tile(const T *x, Index stride, Matrix<T> S, Matrix<T> B, Matrix<T> out,
                                 Index i, P strip) {
  typename P::Vector sum[M][P::count] = {};
  add_tile<M>(x, stride, S, strip, sum);
#pragma GCC unroll 8
  for (int m = 0; m < M; ++m)
    for (int v = 0; v < P::count; ++v)
      strip.store(out.row(i + m), v, B.data ? strip.load(B.row(i + m), v) + sum[m][v] : sum[m][v]);
}

constexpr int kTileRows = kRegisters / 4, kAheadBytes = 4096;

// `multiply_rows` for whole tiles of a square S that one strip covers, and rows without padding.
// The requests for later rows are spread among the multiplications: in a burst they would stall
// them. If S is `Upper` triangular, the vectors below its diagonal are skipped.
template <bool Upper, class T, class P>
void multiply_packed_rows(const T *X, const T *S, const T *B, T *out, Range rows, P strip) {
  constexpr Index k = P::count * P::lanes, M = kTileRows, ahead = kAheadBytes / sizeof(T);
  for (Index i = rows.first * k; i < rows.last * k; i += M * k) {
    typename P::Vector sum[M][P::count] = {};
#pragma GCC unroll 2
    for (int band = 0; band < P::count; ++band)
#pragma GCC unroll 4
      for (Index l = band * P::lanes; l < (band + 1) * P::lanes; ++l) {
        if (l * M * sizeof(T) % 64 == 0) {
          prefetch(X + i, ahead + l * M);
          prefetch((B ? B : out) + i, ahead + l * M);
        }
        for (int v = Upper ? band : 0; v < P::count; ++v) {
          const auto s = strip.load(S + l * k, v);
          for (int m = 0; m < M; ++m)
            sum[m][v] += X[i + m * k + l] * s;
        }
      }
#pragma GCC unroll 8
    for (int m = 0; m < M; ++m)
      for (int v = 0; v < P::count; ++v)
        strip.store(out + i + m * k, v, B ? strip.load(B + i + m * k, v) + sum[m][v] : sum[m][v]);
  }
}

// out[rows] = B[rows] + X[rows] S. If `out` is X, `saved` has room for kTileRows of its rows.
template <bool Upper = false, class T>
void multiply_rows(Matrix<T> X, Matrix<T> S, Matrix<T> B, Matrix<T> out, Range rows, T *saved) {
  constexpr Index line = 64 / sizeof(T), ahead = 3 * kTileRows;
  const bool overwrites = X.data == out.data && S.cols > Index(2 * kVectorBytes / sizeof(T));
  constexpr int lanes = kVectorBytes / sizeof(T);
  const Index k = S.cols;
  if (S.rows == 1 && B.data) // one reflector, as for a graph's zero mode
    return for_strips<T, 4>(0, k, [&](auto strip) {
      for (Index i = rows.first; i < rows.last; ++i)
        for (int v = 0; v < strip.count; ++v)
          strip.store(out.row(i), v, strip.load(B.row(i), v) + X.row(i)[0] * strip.load(S.data, v));
    });
  if ((k == lanes || k == 2 * lanes) && S.rows == k && S.stride == k && X.stride == k &&
      out.stride == k && (!B.data || B.stride == k)) {
    const Range tiles{rows.first, rows.last - (rows.last - rows.first) % kTileRows};
    if (k == lanes)
      multiply_packed_rows<Upper>(X.data, S.data, B.data, out.data, tiles,
                                  Strip<T, 1, false>{0, lanes});
    else
      multiply_packed_rows<Upper>(X.data, S.data, B.data, out.data, tiles,
                                  Strip<T, 2, false>{0, lanes});
    rows.first = tiles.last;
  }
  for (Index i = rows.first; i < rows.last; i += kTileRows) {
    const Index count = lesser(kTileRows, rows.last - i);
    Matrix<T> x{X.row(i), count, X.cols, X.stride};
    for (const Matrix<T> &read : {X, B})
      for (Index r = 0; read.data && r < count; ++r)
        for (Index j = 0; j < lesser(read.cols, 16 * line); j += line)
          prefetch(read.row(i + r) + j, ahead * read.stride);
    if (overwrites) {
      x = {saved, count, X.cols, X.cols};
      for (Index r = 0; r < count; ++r)
        std::memcpy(x.row(r), X.row(i + r), X.cols * sizeof(T));
    }
    for_strips<T, 2>(0, S.cols, [&](auto strip) {
      Matrix<T> top = S;
      if (Upper)
        top.rows = lesser(S.rows, strip.first + strip.count * strip.lanes);
      if (count == kTileRows)
        multiply_tile<kTileRows>(x.data, x.stride, top, B, out, i, strip);
      else
        for (Index r = 0; r < count; ++r)
          multiply_tile<1>(x.row(r), x.stride, top, B, out, i + r, strip);
    });
  }
}

// Room for `multiply_rows`, padded so that threads keep off each other's cache lines.
inline Index saved_pitch(Index cols) { return kTileRows * cols + 32; }

constexpr Index kStretchRows = 4096;

// out = B + X S, or X S if B is absent. `out` may be B or X.
// Traffic: X and B are read once and out is written once. The last rows go first, in stretches,
// since an earlier sweep has left those in cache.
template <bool Upper = false, class T>
void multiply_add(Matrix<T> X, Matrix<T> S, Matrix<T> B, Matrix<T> out, int threads) {
  threads = useful_threads(threads, X.rows * S.rows * S.cols / 4);
  Scratch<T> saved(threads * saved_pitch(X.cols));
  in_parallel(threads, [&](Team team) {
    const Range mine = team.share(X.rows);
    for (Index last = mine.last; last > mine.first; last -= kStretchRows)
      multiply_rows<Upper>(X, S, B, out, Range{greater(mine.first, last - kStretchRows), last},
                           &saved[team.member * saved_pitch(X.cols)]);
  });
}

} // namespace subeig::SUBEIG_ISA
