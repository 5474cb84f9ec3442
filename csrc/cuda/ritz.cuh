// Rayleigh-Ritz on a basis: the form of its sums, and the small eigenproblem of fixed steps, which
// may not wait for the host.
#pragma once

#include "../recurrence.h"
#include "small.cuh"

namespace subeig::cuda {

// From the plain sums [V, images]^T V and the float64 X^T X, to the form that `basis_grams` has.
static __global__ void __launch_bounds__(kThreads)
    arrange_grams(const double *sums, const double *exact, Index k, Matrix<double> out) {
  const Index width = out.cols, e = Index(blockIdx.x) * kThreads + threadIdx.x;
  const Index i = e / width % width, j = e % width, upper = lesser(i, j) * width + greater(i, j);
  if (e < width * width)
    out.data[e] = greater(i, j) < k ? exact[i * k + j] : sums[upper];
  else if (e < 2 * width * width)
    out.data[e] = i < k ? sums[e] : j < k ? 0 : sums[width * width + upper];
}

// Gram-Schmidt in the inner product G, as `orthonormal_rows` in ../cpu/small_pairs.h, but into the
// columns of Q. G and `rests`, which begins as the identity, are overwritten. Every warp makes the
// same choices.
__device__ inline int orthonormal_columns(double *G, double *rests, int n, double least,
                                          double *Q) {
  SUBEIG_SHARED(double, factors, kMostJacobiOrder);
  SUBEIG_SHARED(double, weights, kMostJacobiOrder); // zero once a vector has had its turn
  const Square square(n);
  SUBEIG_EACH(j, n) { weights[j] = G[j * n + j] > 1e-150 ? 1 / G[j * n + j] : 0; }
  __syncthreads(); // the weights are written
  for (int rank = 0;; ++rank) {
    // A share's last bits give way to the vector's number, so that one maximum finds both.
    double best = 0;
    for (int j = threadIdx.x % kWarp; j < n; j += kWarp)
      if (const double share = G[j * n + j] * weights[j]; share > least)
        best = fmax(best, ceil(share * 0x1p40) * kMostJacobiOrder + (kMostJacobiOrder - 1 - j));
    if (best = warp_max(best); !(best > 0))
      return __syncthreads(), rank; // all have read G
    const int i = kMostJacobiOrder - 1 - int(Index(best) % kMostJacobiOrder);
    SUBEIG_EACH(j, n) {
      factors[j] = j != i && weights[j] ? G[i * n + j] / G[i * n + i] : 0;
      Q[j * n + rank] = rests[i * n + j] / sqrt(G[i * n + i]);
    }
    __syncthreads(); // the vector is chosen
    if (threadIdx.x == 0)
      weights[i] = 0;
    square.each(n, [&](int j, int l) {
      if (const double factor = factors[j])
        G[j * n + l] -= factor * G[i * n + l], rests[j * n + l] -= factor * rests[i * n + l];
    });
    __syncthreads(); // and taken out of the others
  }
}

// `basis_pairs` for a basis without X, by one block for each member. `work` holds three squares for
// each, of which the last two serve unless there is shared memory for them.
template <bool Shares>
__global__ void __launch_bounds__(kMostThreads, 1)
    basis_pairs_block(Matrix<double> grams, double least, Ranking ranking, double *work,
                      Matrix<double> out) {
  SUBEIG_SHARED_BY_LAUNCH(near);
  SUBEIG_SHARED(int, ranks, kMostJacobiOrder);
  SUBEIG_SHARED(double, shared, kMostThreads / kWarp);
  const int n = int(grams.cols);
  const Index member = blockIdx.x;
  const double *G = grams.row(member * 2 * n), *H = G + n * n;
  double *found = out.row(member * (n + 3)), *Q = work + member * 3 * n * n, poison = 0;
  double *A = Shares ? near : Q + n * n, *V = A + n * n;
  const Square square(n);
  square.each(n, [&](int i, int j) {
    A[i * n + j] = G[i * n + j], V[i * n + j] = i == j;
    poison += 0 * G[i * n + j] + 0 * H[i * n + j];
  });
  const int rank = block_max(poison, shared) == 0 ? orthonormal_columns(A, V, n, least, Q) : 0;
  SUBEIG_EACH(e, (n + 3) * n) { found[e] = rank ? 0 : NAN; }
  if (!rank)
    return;
  square.each(n, [&](int i, int j) { A[i * n + j] = H[i < j ? i * n + j : j * n + i]; });
  __syncthreads(); // H is loaded
  square.each(rank, [&](int i, int j) { V[i * n + j] = dot(Q + i, n, A + j, n, n); });
  __syncthreads(); // and multiplied
  square.each(rank, [&](int i, int j) {
    if (i <= j && j < rank)
      A[i * rank + j] = A[j * rank + i] = dot(V + i * n, 1, Q + j, n, n);
  });
  __syncthreads(); // the standard problem is formed
  square.each(rank, [&](int i, int j) { V[i * n + j] = Q[j * n + i]; });
  jacobi(A, rank, V, n);
  const auto value = [&](int i) { return A[i * rank + i]; };
  SUBEIG_EACH(j, rank) {
    const int place = rank_of(j, rank, [&](int i) { return ranking.key(value(i)); });
    const int ascending = rank_of(j, rank, value);
    ranks[j] = place;
    for (int column = place; column < (place == rank - 1 ? n : place + 1); ++column)
      found[n + column] = value(j);
    if (ascending == 0)
      found[0] = rank, found[1] = value(j);
    if (ascending == rank - 1 && n > 2)
      found[2] = value(j);
    double squares = 0;
    for (int i = 0; i < n; ++i)
      squares += G[i * n + i] * V[j * n + i] * V[j * n + i];
    found[2 * n + place] = squares;
  }
  __syncthreads(); // the ranks are written
  square.each(rank, [&](int i, int j) { found[(3 + j) * n + ranks[i]] = V[i * n + j]; });
}

} // namespace subeig::cuda
