// The three kinds of derivative of the sum of U[left, j] V[right, j] W[owner, j, c] G[p, c] over j,
// c and the terms p. The rows of `terms` hold left, right and owner; a negative owner means no
// term. A thread takes the terms that add into its own rows, which fixes the order of the sums.
#pragma once

#include "products.h"

namespace subeig::SUBEIG_ISA {

// Calls put(strip, v, x) with each vector of sum_i factor(i) M[i, :], for a contiguous M.
template <class T, class Factor, class Put>
SUBEIG_INLINE void combine_rows(const T *M, Index rows, Index cols, Factor factor, Put put) {
  for_strips<T, 2>(0, cols, [&](auto strip) __attribute__((always_inline)) {
    typename decltype(strip)::Vector sum[strip.count] = {};
    for (Index i = 0; i < rows; ++i)
      for (int v = 0; v < strip.count; ++v)
        sum[v] += factor(i) * strip.load(M + i * cols, v);
    for (int v = 0; v < strip.count; ++v)
      put(strip, v, sum[v]);
  });
}

// In G, which comes zeroed.
template <class T>
void entries_of(Matrix<Index> terms, Matrix<T> U, Matrix<T> V, Matrix<T> W, Matrix<T> G,
                int threads) {
  in_parallel(useful_threads(threads, terms.cols * W.cols / 4), [=](Team team) {
    const Range mine = team.share(terms.cols);
    for (Index p = mine.first; p < mine.last; ++p)
      if (const Index owner = terms.row(2)[p]; owner >= 0) {
        const T *u = U.row(terms.row(0)[p]), *v = V.row(terms.row(1)[p]);
        combine_rows(
            W.row(owner), U.cols, G.cols, [=](Index j) { return u[j] * v[j]; },
            [=](auto strip, int part, auto sum) { strip.store(G.row(p), part, sum); });
      }
  });
}

// In U, or in V if `side` is one. `out` comes zeroed, and each row of W is held as [c, j].
template <class T>
void entries_to_rows(Matrix<Index> terms, int side, Matrix<T> other, Matrix<T> W, Matrix<T> G,
                     Matrix<T> out, int threads) {
  in_parallel(useful_threads(threads, terms.cols * W.cols / 4), [=](Team team) {
    const Range mine = team.share(out.rows);
    Scratch<T> sums(padded<T>(out.cols));
    for (Index p = 0; p < terms.cols; ++p) {
      const Index owner = terms.row(2)[p], row = terms.row(side)[p];
      if (owner < 0 || row < mine.first || row >= mine.last)
        continue;
      const T *g = G.row(p), *x = other.row(terms.row(1 - side)[p]);
      combine_rows(
          W.row(owner), G.cols, out.cols, [=](Index c) { return g[c]; },
          [&](auto strip, int part, auto sum) {
            sum *= strip.load(x, part);
            std::memcpy(&sums[strip.first + part * strip.lanes], &sum, sizeof sum);
          });
#pragma omp simd
      for (Index j = 0; j < out.cols; ++j)
        out.row(row)[j] += sums[j];
    }
  });
}

// In W, which comes zeroed. One owner may have millions of terms, so it is summed in double.
template <class T>
void entries_to_weights(Matrix<Index> terms, Matrix<T> U, Matrix<T> V, Matrix<T> G,
                        Matrix<double> W, int threads) {
  const Index *owners = terms.row(2), k = U.cols;
  in_parallel(useful_threads(threads, terms.cols * W.cols / 4), [=](Team team) {
    const Range mine = team.share(W.rows);
    Scratch<T> products(kChunkRows * k);
    for (Index first = 0, last; first < terms.cols; first = last) {
      last = first + 1;
      while (last < lesser(first + kChunkRows, terms.cols) && owners[last] == owners[first])
        ++last;
      if (owners[first] < mine.first || owners[first] >= mine.last)
        continue;
      for (Index p = first; p < last; ++p) {
        const T *u = U.row(terms.row(0)[p]), *v = V.row(terms.row(1)[p]);
#pragma omp simd
        for (Index j = 0; j < k; ++j)
          products[(p - first) * k + j] = u[j] * v[j];
      }
      const Index count = last - first;
      add_gram(Matrix<T>{products.get(), count, k, k},
               Matrix<T>{G.row(first), count, G.cols, G.stride}, false, {0, count},
               W.row(owners[first]));
    }
  });
}

} // namespace subeig::SUBEIG_ISA
