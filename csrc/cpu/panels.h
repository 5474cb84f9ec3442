// Products of small panels that lie in the first cache. Their rows are padded with zeros to whole
// vectors, so a tile has no edges, and holds twelve sums or more to hide the FMA's latency.
#pragma once

#include "products.h"

namespace subeig::SUBEIG_ISA {

template <class T> constexpr int kLanesOf = kVectorBytes / sizeof(T);

// The least width that holds so many columns, and is whole vectors and whole tiles.
template <class T> constexpr Index panel_width(Index columns) {
  constexpr Index step = kLanesOf<T> > 8 ? kLanesOf<T> : 8;
  return (columns + step - 1) / step * step;
}

// Calls body(i, j) for these rows and so many columns. The usual widths become whole vectors.
template <class Body> SUBEIG_INLINE void for_entries(Range rows, Index columns, Body body) {
  const auto run = [&](Index count) __attribute__((always_inline)) {
    for (Index i = rows.first; i < rows.last; ++i) {
#pragma omp simd
      for (Index j = 0; j < count; ++j)
        body(i, j);
    }
  };
  columns == 16 ? run(16) : columns == 8 ? run(8) : run(columns);
}

// Copies these rows of B to the panel, from its column `left` on.
template <class T, class F> void pack(Matrix<T> B, Range rows, Matrix<F> panel, Index left) {
  for_entries(rows, B.cols,
              [=](Index i, Index j) { panel.row(i - rows.first)[left + j] = F(B.row(i)[j]); });
}

// sum[m] = the sum over l < depth of a[m * down + l * across] times row l of B.
template <int M, int C, class T, class Take>
SUBEIG_INLINE void panel_tile(const T *a, Index down, Index across, const T *B, Index pitch,
                              Index depth, Take take) {
  const Strip<T, C, false> strip{0, kLanesOf<T>};
  typename Strip<T, C, false>::Vector sum[M][C] = {};
#pragma GCC unroll 2
  for (Index l = 0; l < depth; ++l, a += across, B += pitch) {
    typename Strip<T, C, false>::Vector b[C];
#pragma GCC unroll 3
    for (int v = 0; v < C; ++v)
      b[v] = in_register(strip.load(B, v));
#pragma GCC unroll 12
    for (int m = 0; m < M; ++m)
#pragma GCC unroll 3
      for (int v = 0; v < C; ++v)
        sum[m][v] += a[m * down] * b[v];
  }
#pragma GCC unroll 12
  for (int m = 0; m < M; ++m)
#pragma GCC unroll 3
    for (int v = 0; v < C; ++v)
      take(m, strip, v, sum[m][v]);
}

constexpr int kGramRows = kRegisters / 4, kGramVectors = 3;

// total[top + m, left : left + C vectors] += U[:, top + m]^T V[:, the same], for m < kGramRows.
template <int C, class T>
void add_gram_tile(Matrix<T> U, Matrix<T> V, Index top, Index left, Matrix<double> total) {
  panel_tile<kGramRows, C>(U.data + top, 1, U.stride, V.data + left, V.stride, U.rows,
                           [&](int m, auto strip, int v, auto sum) __attribute__((always_inline)) {
                             double *line = total.row(top + m) + left;
                             if constexpr (std::is_same_v<T, double>)
                               strip.store(line, v, strip.load(line, v) + sum);
                             else
                               add_widened(line + v * strip.lanes, sum);
                           });
}

// total += U^T V, where row i needs only the columns from first_column(i) on.
template <class T, class First>
void add_panel_gram(Matrix<T> U, Matrix<T> V, Matrix<double> total, First first_column) {
  constexpr Index lanes = kLanesOf<T>;
  for (Index right = V.stride; right > 0; right -= kGramVectors * lanes)
    for (Index top = 0; top < U.cols; top += kGramRows) {
      const Index left = greater(right - kGramVectors * lanes, first_column(top) / lanes * lanes);
      const Index count = (right - left) / lanes;
      if (count > 0)
        (count == 3   ? add_gram_tile<3, T>
         : count == 2 ? add_gram_tile<2, T>
                      : add_gram_tile<1, T>)(U, V, top, left, total);
    }
}

constexpr int kProductRows = 3 * kRegisters / 8;

template <int C, class T>
void multiply_panel_strip(Matrix<T> A, Matrix<T> S, Index left, Matrix<T> out) {
  for (Index i = 0; i < A.rows; i += kProductRows)
    panel_tile<kProductRows, C>(
        A.row(i), A.stride, 1, S.data + left, S.stride, A.cols,
        [&](int m, auto strip, int v, auto sum)
            __attribute__((always_inline)) { strip.store(out.row(i + m) + left, v, sum); });
}

// out = A S. A and `out` have room for whole tiles of rows, and S and `out` for whole vectors.
template <class T> void multiply_panels(Matrix<T> A, Matrix<T> S, Matrix<T> out) {
  Index left = 0;
  for (; left + kLanesOf<T> < S.cols; left += 2 * kLanesOf<T>)
    multiply_panel_strip<2>(A, S, left, out);
  if (left < S.cols)
    multiply_panel_strip<1>(A, S, left, out);
}

// A zeroed panel with that room.
template <class T> class Panel {
public:
  Panel(Index rows, Index cols)
      : storage_(ceil_div(rows, kProductRows) * kProductRows * panel_width<T>(cols)),
        view_{storage_.get(), rows, cols, panel_width<T>(cols)} {}
  T *row(Index i) const { return view_.row(i); }
  Matrix<T> all() const { return view_; }
  Matrix<T> part(Index rows, Index cols, Index top = 0, Index left = 0) const {
    return {view_.row(top) + left, rows, cols, view_.stride};
  }

private:
  Scratch<T> storage_;
  Matrix<T> view_;
};

} // namespace subeig::SUBEIG_ISA
