// Passes over a basis that is held as separate blocks.
#pragma once

#include "products.h"

namespace subeig::SUBEIG_ISA {

// out[i + m, strip] = [B1 B2 ...][i + m, :] S[:, strip] for m < M.
template <int M, class T, class P>
SUBEIG_INLINE void combine_tile(Blocks blocks, Matrix<T> S, Matrix<T> out, Index i, P strip) {
  typename P::Vector sum[M][P::count] = {};
  for (const Block &block : blocks) {
    const Matrix<T> B = block.as<T>();
    for (int m = 0; m < M && !strip.first; ++m)
      for (Index j = 0; j < B.cols; j += 64 / sizeof(T))
        prefetch(B.row(i + m) + j, 2 * M * B.stride);
    add_tile<M>(B.row(i), B.stride, Matrix<T>{S.data, B.cols, S.cols, S.stride}, strip, sum);
    S.data = S.row(B.cols);
  }
#pragma GCC unroll 8
  for (int m = 0; m < M; ++m)
    for (int v = 0; v < P::count; ++v)
      strip.store(out.row(i + m), v, sum[m][v]);
}

// out = [B1 B2 ...] S, and gram = out^T out. Traffic: the blocks are read and out is written, once.
template <class T>
void basis_combine(Blocks blocks, Matrix<T> S, Matrix<T> out, double *gram, int threads) {
  threads = useful_threads(threads, out.rows * S.rows * S.cols / 4);
  sum_rows(out.rows, S.cols * S.cols, gram, threads, [&](Range rows, double *partial, int) {
    // The strips take turns on as many rows as stay in the first cache.
    const Index height = kTileRows * greater(1, 16384 / (kTileRows * S.rows * Index(sizeof(T))));
    for (Index top = rows.first; top < rows.last; top += height)
      for_strips<T, 2>(0, S.cols, [&](auto strip) {
        Index i = top;
        for (; i + kTileRows <= lesser(top + height, rows.last); i += kTileRows)
          combine_tile<kTileRows>(blocks, S, out, i, strip);
        for (; i < lesser(top + height, rows.last); ++i)
          combine_tile<1>(blocks, S, out, i, strip);
      });
    add_gram(out, out, true, rows, partial);
  });
  mirror_upper(gram, S.cols);
}

} // namespace subeig::SUBEIG_ISA
