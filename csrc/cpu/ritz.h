// The two passes of a Rayleigh-Ritz step over a block X and W = A X, each fused into one sweep.
#pragma once

#include "columns.h"
#include "products.h"

namespace subeig::SUBEIG_ISA {

// out = [X^T X; X^T W; anchor^T X], contiguous. Traffic: X, W and the anchor, once.
inline void ritz_grams(Matrix<double> X, Matrix<double> W, Matrix<double> anchor, double *out,
                       int threads) {
  const Index k = X.cols;
  threads = useful_threads(threads, X.rows * k * k / 2);
  sum_rows(X.rows, (2 * k + anchor.cols) * k, out, threads, [&](Range rows, double *partial, int) {
    add_gram(X, W, true, rows, partial + k * k);
    add_gram(X, X, true, rows, partial);
    add_gram(anchor, X, false, rows, partial + 2 * k * k);
  });
  mirror_upper(out, k);
  mirror_upper(out + k * k, k);
}

// X <- X S and W <- W S, and then the sums of `residual`. Traffic: X and W, read and written once.
inline void ritz_rotate(Matrix<double> X, Matrix<double> W, Matrix<double> S, const double *shifts,
                        double *sums, int threads) {
  const Index k = X.cols;
  threads = useful_threads(threads, X.rows * k * k / 2);
  Scratch<double> saved(threads * saved_pitch(k));
  sum_rows(X.rows, 3 * k, sums, threads, [&](Range rows, double *partial, int thread) {
    multiply_rows(X, S, {}, X, rows, &saved[thread * saved_pitch(k)]);
    multiply_rows(W, S, {}, W, rows, &saved[thread * saved_pitch(k)]);
    add_residual(X, W, shifts, rows, partial);
  });
}

} // namespace subeig::SUBEIG_ISA
