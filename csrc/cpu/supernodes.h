// Solving with U^T diag(pivots) U, from the rows of U alone. They are sorted, and begin on the
// diagonal. Most of a factor's entries lie in runs of rows with one pattern, which are taken
// together.
#pragma once

#include "sparse.h"

namespace subeig::SUBEIG_ISA {

constexpr int kLongestRun = 4, kPanelColumns = 8;

// Where each run begins, and where the last one ends. Returns their number.
inline Index find_runs(Pattern U, Index *starts) {
  const auto continues = [&](Index i) {
    const Index length = U.offsets[i + 1] - U.offsets[i];
    return length + 1 == U.offsets[i] - U.offsets[i - 1] &&
           !std::memcmp(U.columns + U.offsets[i - 1] + 1, U.columns + U.offsets[i],
                        length * sizeof *U.columns);
  };
  Index count = 0;
  for (Index i = 0; i < U.rows; ++i)
    if (!i || i - starts[count - 1] == kLongestRun || !continues(i))
      starts[count++] = i;
  starts[count] = U.rows;
  return count;
}

// `Rows` rows of U from row `first`, and a contiguous panel of the block that is one strip wide.
template <int Rows, class S> struct Run {
  using Vector = typename S::Vector;
  static constexpr int width = S::count * S::lanes;
  static constexpr S strip{0, S::lanes};
  const double *row[Rows]; // row[r][e] is in column columns[e], from e = r - Rows on
  const std::int32_t *columns;
  Index length;
  double *own, *panel;

  SUBEIG_INLINE Run(Pattern U, const double *values, Index first, double *X)
      : columns(U.columns + U.offsets[first] + Rows),
        length(U.offsets[first + 1] - U.offsets[first] - Rows), own(X + first * width), panel(X) {
    for (int r = 0; r < Rows; ++r)
      row[r] = values + U.offsets[first + r] + Rows - r;
  }

  // With U^T, and then with the pivots.
  SUBEIG_INLINE void forward(const double *pivots) const {
    Vector y[Rows][S::count];
#pragma GCC unroll 4
    for (int r = 0; r < Rows; ++r) {
      const double inverse = 1 / row[r][r - Rows], scale = 1 / pivots[r];
      for (int v = 0; v < S::count; ++v) {
        y[r][v] = strip.load(own + r * width, v);
        for (int q = 0; q < r; ++q)
          y[r][v] -= row[q][r - Rows] * y[q][v];
        y[r][v] *= inverse;
        strip.store(own + r * width, v, y[r][v] * scale);
      }
    }
    for (Index e = 0; e < length; ++e) {
      double *x = panel + Index(columns[e]) * width;
      Vector sum[S::count];
      for (int v = 0; v < S::count; ++v)
        sum[v] = strip.load(x, v);
#pragma GCC unroll 4
      for (int r = 0; r < Rows; ++r)
        for (int v = 0; v < S::count; ++v)
          sum[v] -= row[r][e] * y[r][v];
      for (int v = 0; v < S::count; ++v)
        strip.store(x, v, sum[v]);
    }
  }

  SUBEIG_INLINE void backward() const {
    Vector sum[Rows][S::count];
#pragma GCC unroll 4
    for (int r = 0; r < Rows; ++r)
      for (int v = 0; v < S::count; ++v)
        sum[r][v] = strip.load(own + r * width, v);
    for (Index e = length; e--;) {
      Vector x[S::count];
      for (int v = 0; v < S::count; ++v)
        x[v] = in_register(strip.load(panel + Index(columns[e]) * width, v));
#pragma GCC unroll 4
      for (int r = 0; r < Rows; ++r)
        for (int v = 0; v < S::count; ++v)
          sum[r][v] -= row[r][e] * x[v];
    }
#pragma GCC unroll 4
    for (int r = Rows - 1; r >= 0; --r) {
      const double inverse = 1 / row[r][r - Rows];
      for (int v = 0; v < S::count; ++v) {
        for (int q = r + 1; q < Rows; ++q)
          sum[r][v] -= row[r][q - Rows] * sum[q][v];
        strip.store(own + r * width, v, sum[r][v] *= inverse);
      }
    }
  }
};

template <class S, class Body>
SUBEIG_INLINE void with_run(Pattern U, const double *values, const Index *start, double *X,
                            Body body) {
  static_assert(kLongestRun == 4);
  switch (start[1] - start[0]) {
  case 1:
    return body(Run<1, S>(U, values, *start, X));
  case 2:
    return body(Run<2, S>(U, values, *start, X));
  case 3:
    return body(Run<3, S>(U, values, *start, X));
  default:
    return body(Run<4, S>(U, values, *start, X));
  }
}

struct SymmetricFactor {
  Pattern U;
  const double *values, *pivots;
  const Index *starts, *order;
  Index runs;
};

template <class S>
void solve_panel(SymmetricFactor F, bool forward, bool backward, Matrix<double> B,
                 Matrix<double> out, Range columns, double *X) {
  constexpr int width = S::count * S::lanes, ahead = 12;
  const Index n = F.U.rows, count = columns.last - columns.first;
  for (Index i = 0; i < n; ++i) {
    const double *b = B.row(forward ? F.order[i] : i) + columns.first;
    prefetch(B.row(F.order[lesser(i + ahead, n - 1)]) + columns.first);
    if (count == width)
      std::memcpy(X + i * width, b, width * sizeof *b);
    else
      for (int j = 0; j < width; ++j)
        X[i * width + j] = j < count ? b[j] : 0;
  }
  for (Index s = 0; forward && s < F.runs; ++s)
    with_run<S>(F.U, F.values, F.starts + s, X,
                [&](const auto &run)
                    __attribute__((always_inline)) { run.forward(F.pivots + F.starts[s]); });
  for (Index s = F.runs; backward && s--;)
    with_run<S>(F.U, F.values, F.starts + s, X,
                [](const auto &run) __attribute__((always_inline)) { run.backward(); });
  for (Index i = 0; i < n; ++i) {
    double *z = out.row(backward ? F.order[i] : i) + columns.first;
    prefetch(out.row(F.order[lesser(i + ahead, n - 1)]) + columns.first);
    if (count == width)
      std::memcpy(z, X + i * width, width * sizeof *z);
    else
      for (int j = 0; j < count; ++j)
        z[j] = X[i * width + j];
  }
}

// `panels` has a row of kPanelColumns * n elements for each thread. The threads take separate
// columns.
inline void symmetric_solve(SymmetricFactor F, bool forward, bool backward, Matrix<double> B,
                            Matrix<double> out, Matrix<double> panels) {
  constexpr int lanes = kVectorBytes / sizeof(double), half = kPanelColumns / 2;
  using Whole = Strip<double, kPanelColumns / lanes, false>;
  using Half = Strip<double, (half + lanes - 1) / lanes, false, (lanes > half ? 32 : kVectorBytes)>;
  in_parallel(int(panels.rows), [&](Team team) {
    const Range mine = team.share(ceil_div(B.cols, half));
    const Index last = lesser(mine.last * half, B.cols);
    for (Index j = mine.first * half; j < last; j += kPanelColumns) {
      auto *solve = last - j > half ? solve_panel<Whole> : solve_panel<Half>;
      solve(F, forward, backward, B, out, {j, lesser(j + kPanelColumns, last)},
            panels.row(team.member));
    }
  });
}

} // namespace subeig::SUBEIG_ISA
