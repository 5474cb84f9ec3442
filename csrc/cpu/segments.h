// Small products on each segment of the rows of tall blocks.
#pragma once

#include "dense.h"
#include "products.h"

namespace subeig::SUBEIG_ISA {

// out[s] = U[segment s]^T V[segment s], summed in double. Each row of `out` is one such matrix.
template <class T>
void segment_gram(const Index *offsets, Matrix<T> U, Matrix<T> V, Matrix<T> out, int threads) {
  threads = useful_threads(threads, U.rows * U.cols * V.cols);
  const Index own = padded<double>(out.cols);
  Scratch<double> room(threads * own);
  for_each(out.rows, threads, [&](Index s, int thread) {
    double *sums = room.get() + thread * own;
    for (Index i = offsets[s]; i < offsets[s + 1]; i += kChunkRows)
      add_gram(U, V, false, {i, lesser(i + kChunkRows, offsets[s + 1])}, sums);
    for (Index e = 0; e < out.cols; ++e)
      out.row(s)[e] = T(sums[e]), sums[e] = 0;
  });
}

// out[segment s] = B[segment s] + X[segment s] S[s]. B may be absent; `out` may be B, but not X.
template <class T>
void segment_rotate(const Index *offsets, Matrix<T> X, Matrix<T> S, Matrix<T> B, Matrix<T> out,
                    int threads) {
  for_each(S.rows, useful_threads(threads, X.rows * S.cols), [&](Index s, int) {
    multiply_rows<false, T>(X, {S.row(s), X.cols, out.cols, out.cols}, B, out,
                            {offsets[s], offsets[s + 1]}, nullptr);
  });
}

// (U V^T + V U^T) / 2 for each n x n member of `out`, formed in the blocks' type and symmetric to
// the bit.
template <class F, class T>
void symmetric_outer(Matrix<F> U, Matrix<F> V, Matrix<T> out, int threads) {
  const Index n = out.cols, k = U.cols, count = out.rows / n, pitch = padded<F>(n);
  threads = useful_threads(threads, out.rows * n * k);
  const Index pieces = count < threads ? threads : 1, own = 2 * (k + kTileRows) * pitch;
  Scratch<F> room(threads * own);
  for_each(count * pieces, threads, [&](Index job, int thread) {
    const Index first = job / pieces * n;
    const auto block = [&](Index row, Index rows) {
      return Matrix<F>{&room[thread * own + row * pitch], rows, pitch, pitch};
    };
    const Matrix<F> Ut = block(0, k), Vt = block(k, k), one = block(2 * k, kTileRows),
                    other = block(2 * k + kTileRows, kTileRows);
    for (Index i = 0; i < n; ++i)
      for (Index j = 0; j < k; ++j)
        Ut.row(j)[i] = U.row(first + i)[j] / 2, Vt.row(j)[i] = V.row(first + i)[j] / 2;
    const Range mine = share(n, job % pieces, pieces);
    for (Index top = first + mine.first; top < first + mine.last; top += kTileRows) {
      const Index rows = lesser(kTileRows, first + mine.last - top);
      multiply_rows<false, F>({U.row(top), rows, k, U.stride}, Vt, {}, one, {0, rows}, nullptr);
      multiply_rows<false, F>({V.row(top), rows, k, V.stride}, Ut, {}, other, {0, rows}, nullptr);
      for (Index r = 0; r < rows; ++r) {
        T *y = out.row(top + r);
        const F *a = one.row(r), *b = other.row(r);
#pragma omp simd
        for (Index j = 0; j < n; ++j)
          y[j] = T(a[j] + b[j]);
      }
    }
  });
}

} // namespace subeig::SUBEIG_ISA
