// Products with some members of a batch, which are square and lie one below another in A. A thread
// keeps to one member, which then stays in its cache from step to step.
#pragma once

#include "dense.h"
#include "tiles.h"

namespace subeig::SUBEIG_ISA {

template <class T> SUBEIG_INLINE Matrix<T> rows_of(Matrix<T> B, Index first, Index count) {
  return {B.row(first), count, B.cols, B.stride};
}

// Calls body(job, threads). Too few jobs for the threads go in turn, and each has them all.
template <class Body> void for_members(Index jobs, int threads, Body body) {
  if (jobs >= threads)
    return for_each(jobs, threads, [&](Index job, int) { body(job, 1); });
  for (Index job = 0; job < jobs; ++job)
    body(job, threads);
}

// out = (A + A^T) B / 2, in double. If not `mirrored`, A counts as symmetric.
template <class T>
void widened_matmul(Matrix<T> A, bool mirrored, Matrix<double> B, Matrix<double> out, int threads) {
  constexpr Index height = 3 * kPanelRows;
  const Index n = A.rows, pitch = padded<double>(n) + kLineBytes / sizeof(double);
  const Columns<double> columns(B);
  Scratch<double> room(threads * height * pitch);
  for_each(ceil_div(n, height), threads, [&](Index job, int thread) {
    const Index top = job * height, rows = lesser(height, n - top);
    const Matrix<double> panel{&room[thread * height * pitch], rows, n, pitch};
    for (Index first = top; mirrored && first < top + rows; first += kPanelRows)
      symmetric_panel(
          A, 1, first, [=](Index) { return n; }, [=](Index i) { return panel.row(i - top); });
    for (Index i = 0; !mirrored && i < rows; ++i) {
#pragma omp simd
      for (Index j = 0; j < n; ++j)
        panel.row(i)[j] = A.row(top + i)[j];
    }
    dots(panel, columns.view, false, Team{0, 1},
         [=](Index i, Index j, double sum) { out.row(top + i)[j] = sum; });
  });
}

template <class T, class U>
void members_matmul(Matrix<T> A, const Index *which, bool mirrored, Matrix<U> B, Matrix<U> out,
                    int threads) {
  const Index n = A.cols;
  for_members(B.rows / n, threads, [&](Index job, int own) {
    const Matrix<T> member = rows_of(A, which[job] * n, n);
    const Matrix<U> from = rows_of(B, job * n, n), to = rows_of(out, job * n, n);
    if constexpr (std::is_same_v<T, U>)
      if (!mirrored || std::is_same_v<U, float>)
        return dense_matmul(member, from, to, false, own);
    if constexpr (std::is_same_v<U, double>)
      widened_matmul(member, mirrored, from, to, own);
  });
}

// Each member's z_degree of the Chebyshev recurrence. Each row of `weights` holds one member's.
inline void members_filter(Matrix<float> A, const Index *which, Matrix<float> R,
                           Matrix<float> weights, const double *centers, const Index *degrees,
                           Matrix<float> Z, int threads) {
  const Index n = A.cols, k = R.cols;
  for_members(weights.rows, threads, [&](Index job, int own) {
    const Index steps = degrees[job] - 1;
    const Matrix<float> load = rows_of(R, job * n, n), out = rows_of(Z, job * n, n);
    Scratch<float> room(n * k);
    const Matrix<float> other{room.get(), n, k, k}, now = steps % 2 ? other : out,
                                                    before = steps % 2 ? out : other;
    for (Index i = 0; i < n; ++i)
      for (Index j = 0; j < k; ++j)
        now.row(i)[j] = weights.row(job)[j] * load.row(i)[j], before.row(i)[j] = 0;
    dense_chebyshev_steps(rows_of(A, which[job] * n, n), load, now, before,
                          {weights.row(job) + 2 * k, 2 * steps, k, k}, float(centers[job]), own);
  });
}

} // namespace subeig::SUBEIG_ISA
