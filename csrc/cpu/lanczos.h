// Lanczos's method on one vector.
#pragma once

#include "products.h"
#include "slices.h"

namespace subeig::SUBEIG_ISA {

// From w = A v. `out` gets alpha and beta, and w becomes the next unit vector.
// Traffic: three passes over the vectors.
template <class T>
void lanczos_vector_step(T *w, const T *v, const T *before, Index n, double beta, double *out,
                         int threads) {
  threads = useful_threads(threads, n / 2);
  sum_rows(n, 1, out, threads, [&](Range rows, double *partial, int) {
    T sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = rows.first; i < rows.last; ++i)
      sum += v[i] * (w[i] -= T(beta) * before[i]);
    *partial += sum;
  });
  const T alpha = T(out[0]);
  sum_rows(n, 1, out + 1, threads, [&](Range rows, double *partial, int) {
    T squares = 0;
#pragma omp simd reduction(+ : squares)
    for (Index i = rows.first; i < rows.last; ++i) {
      w[i] -= alpha * v[i];
      squares += w[i] * w[i];
    }
    *partial += squares;
  });
  out[1] = __builtin_sqrt(out[1]);
  const T inverse = out[1] > 0 ? T(1 / out[1]) : T(0);
  in_parallel(threads, [&](Team team) {
    const Range mine = team.share(n);
    for (Index i = mine.first; i < mine.last; ++i)
      w[i] *= inverse;
  });
}

// Steps on a sparse matrix, from row 1 of `vectors` and with row 0 before it. The three rows take
// turns. Each further row of `table` gets a step's alpha and beta.
inline void lanczos_steps(Slices S, const float *values, Matrix<float> vectors,
                          Matrix<double> table, int threads) {
  auto *multiply = S.paired ? slices_matvec<true, float> : slices_matvec<false, float>;
  for (Index step = 1; step < table.rows; ++step) {
    float *v = vectors.row(step % 3), *w = vectors.row((step + 1) % 3);
    multiply(S, values, v, w, threads);
    lanczos_vector_step(w, v, vectors.row((step + 2) % 3), vectors.cols, table.row(step - 1)[1],
                        table.row(step), threads);
  }
}

} // namespace subeig::SUBEIG_ISA
