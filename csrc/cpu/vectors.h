// Long vectors that are the rows of a matrix, of either type, with arithmetic in double.
#pragma once

#include "parallel.h"

namespace subeig::SUBEIG_ISA {

// So many entries of each vector are taken at a time; a few such pieces stay in the first cache.
constexpr Index kPiece = 512;

// total = V B^T, contiguous. Traffic: V and B, once.
template <class T, class U> void row_dots(Matrix<T> V, Matrix<U> B, double *total, int threads) {
  constexpr int lanes = 16;
  threads = useful_threads(threads, V.cols * V.rows * B.rows / 2);
  const Index size = V.rows * B.rows, pitch = padded<double>(size);
  // One sum for each thread would lose digits on the longest vectors.
  const Index pieces = ceil_div(V.cols, kPiece), parts = lesser(pieces, kMostSegments);
  Scratch<double> partial(parts * pitch);
  in_parallel(threads, [&](Team team) {
    const Range mine = team.share(parts);
    for (Index part = mine.first; part < mine.last; ++part) {
      const Range own = share(pieces, part, parts);
      for (Index first = own.first * kPiece; first < own.last * kPiece; first += kPiece) {
        const Index length = lesser(kPiece, V.cols - first);
        for (Index j = 0; j < size; ++j) {
          const T *v = V.row(j / B.rows) + first;
          const U *b = B.row(j % B.rows) + first;
          double sums[lanes] = {}, sum = 0;
          Index i = 0;
          for (; i + lanes <= length; i += lanes) {
            prefetch(v + i, kPiece);
#pragma omp simd
            for (int l = 0; l < lanes; ++l)
              sums[l] += double(v[i + l]) * double(b[i + l]);
          }
          for (; i < length; ++i)
            sum += double(v[i]) * double(b[i]);
          for (int l = 0; l < lanes; ++l)
            sum += sums[l];
          partial[part * pitch + j] += sum;
        }
      }
    }
  });
  for (Index j = 0; j < size; ++j) {
    total[j] = 0;
    for (Index part = 0; part < parts; ++part)
      total[j] += partial[part * pitch + j];
  }
}

// out = S V, plus what it held if `add`. It may be rows of V. Traffic: V and out, once.
template <class T, class U>
void row_combine(Matrix<double> S, Matrix<T> V, Matrix<U> out, bool add, int threads) {
  threads = useful_threads(threads, V.cols * S.rows * S.cols / 2);
  Scratch<double> scratch(threads * S.rows * kPiece);
  in_parallel(threads, [&](Team team) {
    const Range own = team.share(ceil_div(V.cols, kPiece));
    double *sums = &scratch[team.member * S.rows * kPiece];
    for (Index first = own.first * kPiece; first < own.last * kPiece; first += kPiece) {
      const Index length = lesser(kPiece, V.cols - first);
      for (Index r = 0; r < S.rows; ++r) {
        double *__restrict sum = sums + r * kPiece;
        const double *s = S.row(r);
        for (Index i = 0; i < length; ++i)
          sum[i] = add ? double(out.row(r)[first + i]) : 0;
        Index j = 0;
        for (; j + 4 <= S.cols; j += 4) {
          const T *a = V.row(j) + first, *b = a + V.stride, *c = b + V.stride, *d = c + V.stride;
          const double sa = s[j], sb = s[j + 1], sc = s[j + 2], sd = s[j + 3];
          for (Index i = 0; i < length; ++i)
            sum[i] += (sa * a[i] + sb * b[i]) + (sc * c[i] + sd * d[i]);
        }
        for (; j < S.cols; ++j)
          for (Index i = 0; i < length; ++i)
            sum[i] += s[j] * V.row(j)[first + i];
      }
      for (Index r = 0; r < S.rows; ++r)
        for (Index i = 0; i < length; ++i)
          out.row(r)[first + i] = U(sums[r * kPiece + i]);
    }
  });
}

// `out` gets w's shares in `recent` and then in V, the size of the first shares in V, and the norm
// of what was left. Traffic: V twice, or four times if those shares exceed `harmless` times that.
template <class T, class U>
void orthonormalize_row(Matrix<U> w, Matrix<T> recent, Matrix<T> V, double harmless, double *out,
                        int threads) {
  Scratch<double> shares(recent.rows + V.rows);
  const auto remove = [&](Matrix<T> B, double *total) {
    double squares = 0;
    row_dots(B, w, shares.get(), threads);
    for (Index j = 0; j < B.rows; ++j)
      total[j] += shares[j], squares += shares[j] * shares[j], shares[j] = -shares[j];
    row_combine(Matrix<double>{shares.get(), 1, B.rows, B.rows}, B, w, true, threads);
    return __builtin_sqrt(squares);
  };
  double &inside = out[recent.rows + V.rows], &size = out[recent.rows + V.rows + 1];
  const auto measure = [&] { row_dots(w, w, &size, threads), size = __builtin_sqrt(size); };
  for (int round = 0; round < 2 && recent.rows; ++round)
    remove(recent, out);
  inside = V.rows ? remove(V, out + recent.rows) : 0;
  measure();
  if (inside > harmless * size)
    remove(V, out + recent.rows), measure();
  double inverse = size > 0 ? 1 / size : 0;
  row_combine(Matrix<double>{&inverse, 1, 1, 1}, w, w, false, threads);
}

} // namespace subeig::SUBEIG_ISA
