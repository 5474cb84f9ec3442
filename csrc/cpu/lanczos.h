// The orthogonalisation in a block Lanczos step: two passes, and the small algebra between them.
#pragma once

#include "basis.h"

namespace subeig::SUBEIG_ISA {

// out = A B, or A^T B, for a B and an `out` whose rows are contiguous and `order` long.
inline void small_product(const double *A, bool transpose, const double *B, Index rows, Index order,
                          double *out) {
  for (Index i = 0; i < rows; ++i) {
    double *line = out + i * order;
    for (Index j = 0; j < order; ++j)
      line[j] = 0;
    for (Index l = 0; l < order; ++l) {
      const double a = transpose ? A[l * order + i] : A[i * order + l];
#pragma omp simd
      for (Index j = 0; j < order; ++j)
        line[j] += a * B[l * order + j];
    }
  }
}

// The upper triangular R with R^T R = G. Returns the least squared pivot over its `noise`.
inline double cholesky(const double *G, const double *noise, Index order, double *R) {
  double least = __builtin_inf();
  for (Index i = 0; i < order; ++i) {
    double *line = R + i * order;
    for (Index j = 0; j < order; ++j)
      line[j] = j < i ? 0 : G[i * order + j];
    for (Index l = 0; l < i; ++l)
      for (Index j = i; j < order; ++j)
        line[j] -= R[l * order + i] * R[l * order + j];
    if (!(line[i] > 0))
      return 0;
    least = line[i] < least * noise[i] ? line[i] / noise[i] : least;
    const double scale = 1 / __builtin_sqrt(line[i]);
    for (Index j = i; j < order; ++j)
      line[j] *= scale;
  }
  return least;
}

inline void invert_upper(const double *R, Index order, double *S) {
  for (Index i = order; i--;) {
    double *line = S + i * order;
    for (Index j = 0; j < order; ++j)
      line[j] = j == i;
    for (Index l = i + 1; l < order; ++l)
      for (Index j = l; j < order; ++j)
        line[j] -= R[i * order + l] * S[l * order + j];
    for (Index j = i; j < order; ++j)
      line[j] /= R[i * order + i];
  }
}

// `blocks` are the deflated ones, up to two recent ones, and W. Row m of `table` holds S, beta and
// alpha, each square. Traffic: the blocks are read twice, and `out` is written once.
template <class T>
double lanczos_step(Blocks blocks, Matrix<double> table, Index step, Matrix<T> out, int threads) {
  const Index b = out.cols, square = b * b, recent = lesser(step, 2);
  const Blocks earlier{blocks.first, blocks.last - 1};
  const Index height = total_columns(earlier);
  Scratch<double> grams(height * b), shares(height * b), inner(square);
  Scratch<T> coefficients(height * b + square);
  double *S = table.row(step), *beta = S + square, *alpha = beta + square;
  const double *last = step ? table.row(step - 1) : S;
  for (Index e = 0; e < square; ++e)
    S[e] = e % (b + 1) == 0, alpha[e] = 0;

  if (height)
    basis_gram(earlier, earlier.last->as<T>(), grams.get(), threads);
  small_product(grams.get(), false, last, height, b, shares.get());
  for (Index age = recent; age; --age) {
    double *share = &shares[height * b - age * square];
    small_product(table.row(step - age), true, share, b, b, inner.get());
    small_product(table.row(step - age), false, inner.get(), b, b, share);
  }
  double scale = 0;
  for (Index i = 0; i < b; ++i)
    for (Index j = 0; j < b; ++j)
      alpha[i * b + j] = (inner[i * b + j] + inner[j * b + i]) / 2;
  for (Index e = 0; e < square; ++e)
    scale += alpha[e] * alpha[e];
  for (Index e = 0; e < height * b + square; ++e)
    coefficients[e] = T(e < height * b ? -shares[e] : last[e - height * b]);
  basis_combine(blocks, Matrix<T>{coefficients.get(), height + b, b, b}, out, inner.get(), threads);

  constexpr double epsilon = sizeof(T) == 4 ? __FLT_EPSILON__ : __DBL_EPSILON__;
  Scratch<double> noise(b);
  for (Index j = 0; j < b; ++j) {
    noise[j] = epsilon * (b * inner[j * (b + 1)] + 1e2 * epsilon * scale) + 1e-150;
    if (!(noise[j] < __builtin_inf()))
      return __builtin_nan("");
  }
  const double independence = cholesky(inner.get(), noise.get(), b, beta);
  if (independence < 1) {
    for (Index j = 0; j < b; ++j)
      inner[j * (b + 1)] += 64 * noise[j];
    cholesky(inner.get(), noise.get(), b, beta);
  }
  invert_upper(beta, b, S);
  return independence;
}

// The same for one column. `out` gets alpha and beta, and w becomes the next unit vector.
// Traffic: three passes over the vectors, two of which also read the orthonormal Y, if it is
// present.
template <class T>
void lanczos_vector_step(T *w, const T *v, const T *before, Index n, Matrix<T> Y, double beta,
                         double *out, int threads) {
  threads = useful_threads(threads, n * (2 + Y.cols) / 4);
  Scratch<double> sums(1 + 2 * Y.cols);
  sum_rows(n, 1 + 2 * Y.cols, sums.get(), threads, [&](Range rows, double *partial, int) {
    T alpha = 0;
#pragma omp simd reduction(+ : alpha)
    for (Index i = rows.first; i < rows.last; ++i)
      alpha += v[i] * (w[i] -= T(beta) * before[i]);
    partial[0] += alpha;
    for (int which = 0; which < 2 && Y.cols; ++which)
      add_gram(Matrix<T>{const_cast<T *>(which ? v : w), n, 1, 1}, Y, false, rows,
               partial + 1 + which * Y.cols);
  });
  const T alpha = T(out[0] = sums[0]);
  Scratch<T> shares(Y.cols);
  for (Index j = 0; j < Y.cols; ++j)
    shares[j] = T(sums[1 + j] - alpha * sums[1 + Y.cols + j]);
  sum_rows(n, 1, out + 1, threads, [&](Range rows, double *partial, int) {
    for (Index i = rows.first; i < rows.last && Y.cols; ++i) {
      T sum = 0;
#pragma omp simd reduction(+ : sum)
      for (Index j = 0; j < Y.cols; ++j)
        sum += Y.row(i)[j] * shares[j];
      w[i] -= sum;
    }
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

} // namespace subeig::SUBEIG_ISA
