// The small algebra between the passes of Rayleigh-Ritz and of a block Lanczos step. Each kernel is
// the only block of its launch, so the host need not wait for it.
#pragma once

#include "small.cuh"

namespace subeig::cuda {

// That of torch_subeig/_kernels/projection.py.
struct Ranking {
  double sign, center;
  bool folded;
};

// `work` holds three squares. Row 0 of `out` gets the amplification, row 1 the values, and the rest
// S.
static __global__ void __launch_bounds__(kThreads, 1)
    projected_block(const double *G, const double *H, Ranking ranking, double least_independence,
                    double *work, Matrix<double> out) {
  SUBEIG_SHARED(double, A, kWidestProjection *kWidestProjection);
  SUBEIG_SHARED(double, scales, kWidestProjection);
  SUBEIG_SHARED(int, ranks, kWidestProjection);
  SUBEIG_SHARED(double, shared, kWarps);
  const int n = int(out.cols);
  double *R = work, *S = work + n * n, *V = work + 2 * n * n, amplification = 0;
  SUBEIG_EACH(j, n) { scales[j] = G[j * n + j] > 1e-150 ? 1 / sqrt(G[j * n + j]) : NAN; }
  __syncthreads(); // the scales are written
  SUBEIG_EACH(e, n * n) { A[e] = G[e] * scales[e / n] * scales[e % n]; }
  __syncthreads(); // G has a unit diagonal
  const bool definite = cholesky(A, n, R);
  if (definite) {
    invert_upper(R, n, S);
    SUBEIG_EACH(e, n * n) {
      amplification = larger(amplification, fabs(S[e]));
      S[e] *= scales[e / n];
    }
    amplification = block_max(amplification, shared);
  }
  const bool solved = definite && amplification * least_independence < 1;
  SUBEIG_EACH(j, n) { out.row(0)[j] = solved ? amplification * amplification : HUGE_VAL; }
  if (!solved) {
    SUBEIG_EACH(e, (n + 1) * n) { out.row(1 + e / n)[e % n] = e / n == e % n + 1; }
    return;
  }
  small_product(H, false, S, n, n, R);
  small_product(S, true, R, n, n, V);
  SUBEIG_EACH(e, n * n) { A[e] = (V[e] + V[e % n * n + e / n]) / 2; }
  __syncthreads(); // the standard problem is formed
  jacobi(A, n, V);
  SUBEIG_EACH(j, n) {
    ranks[j] = rank_of(j, n, [&](int i) {
      const double value = A[i * n + i];
      return ranking.sign * (ranking.folded ? fabs(value - ranking.center) : value);
    });
    out.row(1)[ranks[j]] = A[j * n + j];
  }
  __syncthreads(); // the ranks are written
  SUBEIG_EACH(e, n * n) {
    const int i = e / n, j = e % n;
    double sum = 0;
    for (int l = i; l < n; ++l)
      sum += S[i * n + l] * V[j * n + l];
    out.row(2 + i)[ranks[j]] = sum;
  }
}

// From the products of W with the `height` earlier columns: the step's alpha, and the coefficients
// that make its new block. `work` has height + b rows.
template <class T>
__global__ void __launch_bounds__(kThreads, 1)
    lanczos_shares(const double *grams, int height, Matrix<double> table, int step, double *work,
                   Matrix<T> coefficients) {
  const int b = int(coefficients.cols), square = b * b;
  double *S = table.row(step), *alpha = S + 2 * square, *inner = work + height * b;
  const double *last = step ? table.row(step - 1) : S;
  SUBEIG_EACH(e, square) { S[e] = e / b == e % b, inner[e] = 0; }
  __syncthreads(); // the identity stands before the first step
  small_product(grams, false, last, height, b, work);
  for (int age = step < 2 ? step : 2; age; --age) {
    double *share = inner - age * square;
    small_product(table.row(step - age), true, share, b, b, inner);
    small_product(table.row(step - age), false, inner, b, b, share);
  }
  SUBEIG_EACH(e, square) { alpha[e] = (inner[e] + inner[e % b * b + e / b]) / 2; }
  SUBEIG_EACH(e, height * b + square) {
    coefficients.data[e] = T(e < height * b ? -work[e] : last[e - height * b]);
  }
}

// From the new block's Gram matrix: the rest of the table's `row`. `work` has b + 1 rows.
static __global__ void __launch_bounds__(kThreads, 1)
    lanczos_factor(const double *G, int b, double epsilon, double *work, double *row) {
  SUBEIG_SHARED(double, shared, kWarps);
  const int square = b * b;
  double *beta = row + square, *alpha = beta + square, *noise = work + square, scale = 0;
  SUBEIG_EACH(e, square) { scale += alpha[e] * alpha[e]; }
  scale = sum_down_columns<1>(scale, shared);
  SUBEIG_EACH(j, b) { noise[j] = epsilon * (b * G[j * b + j] + 1e2 * epsilon * scale) + 1e-150; }
  SUBEIG_EACH(e, square) { work[e] = G[e]; }
  __syncthreads(); // G is copied
  const bool definite = cholesky(work, b, beta);
  double dependence = 0;
  SUBEIG_EACH(j, b) {
    const double share = definite ? noise[j] / work[j * b + j] : HUGE_VAL;
    dependence = larger(dependence, noise[j] < HUGE_VAL ? share : NAN);
  }
  dependence = block_max(dependence, shared);
  if (dependence > 1) {
    SUBEIG_EACH(e, square) { work[e] = G[e] + (e / b == e % b ? 64 * noise[e % b] : 0); }
    __syncthreads(); // G is shifted
    cholesky(work, b, beta);
  }
  invert_upper(beta, b, row);
  if (threadIdx.x == 0)
    row[3 * square] = 1 / dependence;
}

} // namespace subeig::cuda
