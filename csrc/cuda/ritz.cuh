// The small eigenproblem of Rayleigh-Ritz, by the only block of a launch, so the host need not
// wait.
#pragma once

#include "../recurrence.h"
#include "small.cuh"

namespace subeig::cuda {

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
    ranks[j] = rank_of(j, n, [&](int i) { return ranking.key(A[i * n + i]); });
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

} // namespace subeig::cuda
