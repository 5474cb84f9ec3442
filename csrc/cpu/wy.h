// The paper's step in two sweeps: the product with its sums, and the update. See ../wy_head.h.
#pragma once

#include "../wy_head.h"
#include "columns.h"
#include "dense.h"
#include "products.h"
#include "sparse.h"

namespace subeig::SUBEIG_ISA {

struct Alone {
  static constexpr Index member = 0, size = 1;
  void wait() const {}
};

inline int wy_threads(int threads, Matrix<double> X) {
  return useful_threads(threads, X.rows * X.cols * greater(X.cols, 8) / 2);
}

// Adds rows top .. top + M of X^T X and of X^T R to the sums, and with the first of them r.r.
template <int M, class P>
void wy_sum_tile(Matrix<double> X, Matrix<double> W, const double *shifts, Range rows, Index top,
                 P strip, double *sums) {
  typename P::Vector gram[M][P::count] = {}, coupling[M][P::count] = {}, squares[P::count] = {};
  for (Index i = rows.first; i < rows.last; ++i)
#pragma GCC unroll 2
    for (int v = 0; v < P::count; ++v) {
      const auto x = strip.load(X.row(i), v);
      const auto r = strip.load(W.row(i), v) - strip.load(shifts, v) * x;
      squares[v] += r * r;
#pragma GCC unroll 8
      for (int m = 0; m < M; ++m) {
        gram[m][v] += X.row(i)[top + m] * x;
        coupling[m][v] += X.row(i)[top + m] * r;
      }
    }
  const Index k = X.cols;
  const auto add = [&](Index row, int v, auto sum) __attribute__((always_inline)) {
    strip.store(sums + row * k, v, strip.load(sums + row * k, v) + sum);
  };
#pragma GCC unroll 2
  for (int v = 0; v < P::count; ++v) {
#pragma GCC unroll 8
    for (int m = 0; m < M; ++m)
      add(top + m, v, gram[m][v]), add(k + top + m, v, coupling[m][v]);
    if (!top)
      add(2 * k, v, squares[v]);
  }
}

template <int M = kRegisters / 6, class P>
void wy_sum_tiles(Matrix<double> X, Matrix<double> W, const double *shifts, Range rows, Index top,
                  P strip, double *sums) {
  for (; top + M <= X.cols; top += M)
    wy_sum_tile<M>(X, W, shifts, rows, top, strip, sums);
  if constexpr (M > 1)
    wy_sum_tiles<M - 1>(X, W, shifts, rows, top, strip, sums);
}

// sums = [X^T X; X^T R; r.r] with R = W - X diag(shifts), where `produce` first writes each chunk
// of W. Traffic: X once; W is used while it is in cache.
template <class Produce>
void wy_sums(Matrix<double> X, Matrix<double> W, const double *shifts, double *sums, int threads,
             Produce produce) {
  sum_rows(X.rows, (2 * X.cols + 1) * X.cols, sums, threads, [&](Range rows, double *partial, int) {
    produce(rows);
    for_strips<double, 2>(0, X.cols,
                          [&](auto strip) { wy_sum_tiles(X, W, shifts, rows, 0, strip, partial); });
  });
}

template <int M, class P>
SUBEIG_INLINE void update_tile(const double *x, Index stride, Matrix<double> X, Matrix<double> B,
                               Index i, WyState state, P strip) {
  typename P::Vector sum[M][P::count] = {};
  add_tile<M>(x, stride, Matrix<double>{state.S(), state.k, state.k, state.k}, strip, sum);
  // All are read before any is written: a masked store would stall the load of the next row.
#pragma GCC unroll 8
  for (int m = 0; m < M; ++m)
    for (int v = 0; v < P::count; ++v) {
      const auto old = strip.load(x + m * stride, v);
      const auto r = strip.load(B.row(i + m), v) - strip.load(state.shifts(), v) * old;
      sum[m][v] = old + (sum[m][v] + strip.load(state.scales(), v) * r);
    }
#pragma GCC unroll 8
  for (int m = 0; m < M; ++m)
    for (int v = 0; v < P::count; ++v)
      strip.store(X.row(i + m), v, sum[m][v]);
}

// X += H E, in place. Traffic: X and B are read once, and X is written once.
inline void wy_update(Matrix<double> X, Matrix<double> B, WyState state, int threads) {
  const Index k = X.cols;
  Scratch<double> saved(threads * saved_pitch(k));
  in_parallel(threads, [&](Team team) {
    const Range mine = team.share(X.rows);
    for (Index i = mine.first; i < mine.last; i += kTileRows) {
      Matrix<double> x{X.row(i), lesser(kTileRows, mine.last - i), k, X.stride};
      if (k > Index(2 * kVectorBytes / sizeof(double))) { // a later strip needs the old rows
        x = {&saved[team.member * saved_pitch(k)], x.rows, k, k};
        for (Index r = 0; r < x.rows; ++r)
          std::memcpy(x.row(r), X.row(i + r), k * sizeof(double));
      }
      for_strips<double, 2>(0, k, [&](auto strip) {
        if (x.rows == kTileRows)
          update_tile<kTileRows>(x.data, x.stride, X, B, i, state, strip);
        else
          for (Index r = 0; r < x.rows; ++r)
            update_tile<1>(x.row(r), x.stride, X, B, i + r, state, strip);
      });
    }
  });
  for (Index i = 0; i < k; ++i)
    for (Index j = 0; j < k; ++j)
      X.row(i)[j] += state.F()[i * k + j];
}

template <class Produce>
void wy_step(Matrix<double> X, Matrix<double> W, Matrix<double> tail, WyState state, int threads,
             Produce produce) {
  wy_sums(X, W, state.columns, state.sums, threads, produce);
  if (tail.data)
    wy_sums(X, tail, Scratch<double>(state.k).get(), state.tail_sums(), threads, [](Range) {});
  wy_head(X, tail.data ? tail : W, tail.data, state, Alone{});
  if (!state.control->stopped)
    wy_update(X, tail.data ? tail : W, state, threads);
}

// Steps until `stopped`, with W = A X before and after. Without offsets, `values` is a dense A.
template <class V>
void wy_steps(Pattern A, Matrix<V> values, Matrix<double> X, Matrix<double> W, WyState state,
              int threads) {
  const int on_block = wy_threads(threads, X);
  wy_step(X, W, {}, state, on_block, [](Range) {});
  for (bool backward = false; !state.control->stopped; backward = !backward)
    if (A.offsets) {
      wy_step(X, W, {}, state, sparse_threads(threads, A, X.cols), [&](Range rows) {
        for_strips<double, 4>(
            0, X.cols, [&](auto strip) { matmul_rows<false>(A, values.data, X, W, rows, strip); });
      });
    } else if constexpr (std::is_same_v<V, double>) {
      dense_matmul(values, X, W, backward, threads);
      wy_step(X, W, {}, state, on_block, [](Range) {});
    }
}

} // namespace subeig::SUBEIG_ISA
