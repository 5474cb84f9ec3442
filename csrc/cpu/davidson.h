// The sweeps of a block Davidson pass over its basis V = [X, N, Z]. X is float64, and the other
// blocks have the filter's type F. Each sweep copies a chunk of rows into panels.
#pragma once

#include "../recurrence.h"
#include "panels.h"

namespace subeig::SUBEIG_ISA {

template <class F> struct DavidsonBasis {
  Matrix<double> X;
  Matrix<F> N, Z;
  Index width() const { return X.cols + N.cols + Z.cols; }

  SUBEIG_INLINE void pack_rows(Range rows, Matrix<F> panel) const {
    pack(X, rows, panel, 0);
    pack(N, rows, panel, X.cols);
    pack(Z, rows, panel, X.cols + N.cols);
  }
};

template <class F>
void pack_images(Matrix<F> B, Matrix<F> AB, F center, F unit, Range rows, Matrix<F> panel,
                 Index left) {
  for_entries(rows, B.cols, [=](Index i, Index j) {
    panel.row(i - rows.first)[left + j] = unit * (AB.row(i)[j] - center * B.row(i)[j]);
  });
}

// out = [V^T V; unit [R, AN - center N, AZ - center Z]^T V]. Only X^T X is summed in float64.
// Traffic: the six blocks, once.
template <class F>
void basis_grams(DavidsonBasis<F> V, Matrix<F> R, Matrix<F> AN, Matrix<F> AZ, F center, F unit,
                 Matrix<double> out, int threads) {
  const Index k = V.X.cols, width = V.width(), pitch = panel_width<F>(width), area = pitch * pitch;
  const Index exact_pitch = panel_width<double>(k), size = 2 * area + exact_pitch * exact_pitch;
  threads = useful_threads(threads, V.X.rows * width * width / 64);
  const Panel<F> panels(2 * threads * kChunkRows, width);
  const Panel<double> exact_panels(threads * kChunkRows, k);
  Scratch<double> total(size);
  sum_rows(V.X.rows, size, total.get(), threads, [&](Range rows, double *partial, int thread) {
    const Index height = rows.last - rows.first;
    const Matrix<F> vectors = panels.part(height, width, 2 * thread * kChunkRows),
                    images = panels.part(height, width, (2 * thread + 1) * kChunkRows);
    const Matrix<double> exact = exact_panels.part(height, k, thread * kChunkRows);
    V.pack_rows(rows, vectors);
    pack(V.X, rows, exact, 0);
    pack_images(R, R, F(0), unit, rows, images, 0);
    pack_images(V.N, AN, center, unit, rows, images, k);
    pack_images(V.Z, AZ, center, unit, rows, images, k + V.N.cols);
    add_panel_gram(vectors, vectors, Matrix<double>{partial, pitch, pitch, pitch},
                   [&](Index i) { return greater(i, k); });
    add_panel_gram(images, vectors, Matrix<double>{partial + area, pitch, pitch, pitch},
                   [&](Index i) { return i < k ? 0 : i; });
    add_panel_gram(exact, exact, Matrix<double>{partial + 2 * area, k, k, exact_pitch},
                   [](Index i) { return i; });
  });
  for (Index i = 0; i < width; ++i)
    for (Index j = 0; j < width; ++j) {
      const Index low = lesser(i, j), high = greater(i, j), upper = low * pitch + high;
      out.row(i)[j] = high < k ? total[2 * area + low * exact_pitch + high] : total[upper];
      out.row(width + i)[j] = i < k ? total[area + i * pitch + j] : j < k ? 0 : total[area + upper];
    }
}

// [X, N] = V S, in place. Only X's own share is formed in float64. S may have rows for only N's
// first columns. Traffic: the three blocks are read, and two are written.
template <class F> void rotate_basis(DavidsonBasis<F> V, Matrix<double> S, int threads) {
  constexpr Index chunk = 4 * 12; // whole tiles for every instruction set
  const Index k = V.X.cols, m = V.N.cols, width = S.rows;
  V.N.cols = width - k - V.Z.cols;
  const Panel<double> own(k, k);
  const Panel<F> into_X(width - k, k), into_N(width, m);
  pack(Matrix<double>{S.data, k, k, S.stride}, Range{0, k}, own.all(), 0);
  pack(Matrix<double>{S.data, width, k, S.stride}, Range{k, width}, into_X.all(), 0);
  pack(Matrix<double>{S.data + k, width, m, S.stride}, Range{0, width}, into_N.all(), 0);
  in_parallel(useful_threads(threads, V.X.rows * width * width / 64), [&](Team team) {
    const Panel<F> vectors(chunk, width), correction(chunk, k), neighbours(chunk, m);
    const Panel<double> exact(chunk, k), turned(chunk, k);
    const Range mine = team.share(V.X.rows);
    // The last rows go first, since the sweep before this has left those in cache.
    for (Index end = mine.last; end > mine.first; end -= kStretchRows)
      for (Index first = greater(mine.first, end - kStretchRows); first < end; first += chunk) {
        const Range rows{first, lesser(first + chunk, end)};
        const Index height = rows.last - first;
        V.pack_rows(rows, vectors.all());
        pack(V.X, rows, exact.all(), 0);
        multiply_panels(exact.part(height, k), own.all(), turned.all());
        multiply_panels(vectors.part(height, width - k, 0, k), into_X.all(), correction.all());
        multiply_panels(vectors.part(height, width), into_N.all(), neighbours.all());
        for_entries(rows, k, [=, x = turned.all(), z = correction.all()](Index i, Index j) {
          V.X.row(i)[j] = x.row(i - first)[j] + z.row(i - first)[j];
        });
        pack(neighbours.all(), Range{0, height}, Matrix<F>{V.N.row(first), height, m, V.N.stride},
             0);
      }
  });
}

// Z = R diag(weights) and previous = 0. Traffic: each block once.
template <class F>
void first_terms(Matrix<F> R, const F *weights, Matrix<F> Z, Matrix<F> previous, int threads) {
  in_parallel(useful_threads(threads, R.rows * R.cols / 4), [=](Team team) {
    for_entries(team.share(R.rows), R.cols, [=](Index i, Index j) {
      Z.row(i)[j] = weights[j] * R.row(i)[j], previous.row(i)[j] = 0;
    });
  });
}

// R = kResidualScale (W - X diag(values)), and the squared norms without that factor.
// Traffic: each block once.
template <class F>
void basis_residuals(Matrix<double> X, Matrix<double> W, const double *values, Matrix<F> R,
                     double *squares, int threads) {
  threads = useful_threads(threads, X.rows * X.cols / 4);
  sum_rows(X.rows, X.cols, squares, threads, [=](Range rows, double *partial, int) {
    for_entries(rows, X.cols, [=](Index i, Index j) {
      const double residual = W.row(i)[j] - values[j] * X.row(i)[j];
      R.row(i)[j] = F(kResidualScale * residual), partial[j] += residual * residual;
    });
  });
}

} // namespace subeig::SUBEIG_ISA
