// Products with a symmetric part, and with the members of a batch, which lie one below another.
#pragma once

#include "dense.h"
#include "tiles.h"

namespace subeig::SUBEIG_ISA {

template <class T> SUBEIG_INLINE Matrix<T> rows_of(Matrix<T> B, Index first, Index count) {
  return {B.row(first), count, B.cols, B.stride};
}

// Calls body(member, threads). A thread takes whole members; if they are too few for the threads,
// each in turn has them all.
template <class Body> void for_members(Index count, int threads, Body body) {
  if (count >= threads)
    return for_each(count, threads, [&](Index member, int) { body(member, 1); });
  for (Index member = 0; member < count; ++member)
    body(member, threads);
}

template <class T> void members_matmul(Matrix<T> A, Matrix<T> B, Matrix<T> out, int threads) {
  const Index n = A.cols;
  for_members(A.rows / n, threads, [&](Index member, int team) {
    const auto own = [=](Matrix<T> C) { return rows_of(C, member * n, n); };
    dense_matmul(own(A), own(B), own(out), false, team);
  });
}

// out = (A + A^T) B / 2, in double. If not `mirrored`, A counts as symmetric.
template <class T>
void symmetric_matmul(Matrix<T> A, bool mirrored, Matrix<double> B, Matrix<double> out,
                      int threads) {
  if constexpr (std::is_same_v<T, double>)
    if (!mirrored)
      return dense_matmul(A, B, out, false, threads);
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

} // namespace subeig::SUBEIG_ISA
