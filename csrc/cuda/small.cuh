// Algebra on small contiguous matrices, by all the threads of one block.
//
// Each function expects its inputs to be visible to all threads, and leaves its results so.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

#define SUBEIG_EACH(e, count) for (int e = threadIdx.x; e < (count); e += kThreads)

constexpr double kEpsilon = 0x1p-52;

// The greatest of the threads' values, or NaN if one is. `shared` holds kWarps elements.
__device__ inline double block_max(double value, double *shared) {
  for (int distance = kWarp / 2; distance; distance /= 2)
    value = larger(value, __shfl_xor_sync(kWholeWarp, value, distance));
  if (threadIdx.x % kWarp == 0)
    shared[threadIdx.x / kWarp] = value;
  __syncthreads(); // the warps' maxima are written
  for (int warp = 0; warp < kWarps; ++warp)
    value = larger(value, shared[warp]);
  __syncthreads(); // and read
  return value;
}

// The sum of the threads' values, likewise.
__device__ inline double block_sum(double value, double *shared) {
  value = sum_down_columns<1>(value, shared);
  __syncthreads(); // the warps' sums are read
  return value;
}

// out = A B, or A^T B, where B is square.
__device__ inline void small_product(const double *A, bool transpose, const double *B, int rows,
                                     int n, double *out) {
  SUBEIG_EACH(e, rows * n) {
    const int i = e / n, j = e % n;
    double sum = 0;
    for (int l = 0; l < n; ++l)
      sum += A[transpose ? l * n + i : i * n + l] * B[l * n + j];
    out[e] = sum;
  }
  __syncthreads();
}

// The upper triangular R with R^T R = G, if G is definite. G's diagonal is left holding the pivots.
__device__ inline bool cholesky(double *G, int n, double *R) {
  for (int i = 0; i < n; ++i) {
    const double pivot = G[i * n + i];
    const int rest = n - i - 1;
    SUBEIG_EACH(e, rest * rest) {
      const int a = i + 1 + e / rest, b = i + 1 + e % rest;
      if (b >= a && pivot > 0)
        G[a * n + b] -= G[i * n + a] * G[i * n + b] / pivot;
    }
    __syncthreads(); // the rest is updated
    if (!(pivot > 0))
      return false;
  }
  SUBEIG_EACH(e, n * n) { R[e] = e % n < e / n ? 0 : G[e] / sqrt(G[e / n * (n + 1)]); }
  __syncthreads();
  return true;
}

__device__ inline void invert_upper(const double *R, int n, double *S) {
  SUBEIG_EACH(j, n) {
    for (int i = n; i--;) {
      double sum = i == j;
      for (int l = i + 1; l <= j; ++l)
        sum -= R[i * n + l] * S[l * n + j];
      S[i * n + j] = sum / R[i * n + i];
    }
  }
  __syncthreads();
}

// A plane rotation in Rutishauser's form, whose rounding does not drift from orthogonality.
template <class T> struct Turn {
  int p, q;
  T sine, half_tangent, shift;
  __device__ void apply(T &x, T &y) const {
    const T before = x;
    x -= sine * (y + half_tangent * x);
    y += sine * (before - half_tangent * y);
  }
};

// Seat `pair` of a round-robin among n players. Where n is odd, one of them meets itself.
template <class T>
__device__ Turn<T> planned_turn(const T *A, int n, int round, int pair, T negligible) {
  const int circle = (n - 1) | 1;
  const int p = (round + pair) % circle;
  const int q = pair ? (round + circle - pair) % circle : n > circle ? circle : p;
  const T coupling = A[p * n + q];
  if (p == q || !(std::abs(coupling) > negligible))
    return {p, q, 0, 0, 0};
  const T cotangent = (A[q * n + q] - A[p * n + p]) / (2 * coupling);
  const T tangent =
      (cotangent < 0 ? -1 : 1) / (std::abs(cotangent) + std::sqrt(cotangent * cotangent + 1));
  const T cosine = 1 / std::sqrt(tangent * tangent + 1), sine = tangent * cosine;
  return {p, q, sine, sine / (1 + cosine), tangent * coupling};
}

// Turns the four entries in the rows of one rotation and the columns of another, and their mirror.
template <class T>
__device__ void turn_entries(T *A, int n, const Turn<T> &row, const Turn<T> &column) {
  T pp = A[row.p * n + column.p], pq = A[row.p * n + column.q];
  T qp = A[row.q * n + column.p], qq = A[row.q * n + column.q];
  if (row.p == column.p) {
    pp -= row.shift, qq += row.shift, pq = qp = 0;
  } else {
    row.apply(pp, qp), row.apply(pq, qq);
    column.apply(pp, pq), column.apply(qp, qq);
  }
  A[row.p * n + column.p] = A[column.p * n + row.p] = pp;
  A[row.p * n + column.q] = A[column.q * n + row.p] = pq;
  A[row.q * n + column.p] = A[column.p * n + row.q] = qp;
  A[row.q * n + column.q] = A[column.q * n + row.q] = qq;
}

// Jacobi's method, with n / 2 disjoint rotations at a time (Brent and Luk). It leaves the values on
// the diagonal of the symmetric A, and the vectors in the rows of V. A matrix that is nearly
// diagonal, as in Rayleigh-Ritz, takes two or three sweeps.
template <class T> __device__ void jacobi(T *A, int n, T *V) {
  constexpr int most_sweeps = 60;
  SUBEIG_SHARED(Turn<T>, turns, kMostJacobiOrder / 2);
  SUBEIG_SHARED(double, shared, kWarps);
  double size = 0;
  SUBEIG_EACH(e, n * n) {
    size = larger(size, std::abs(A[e]));
    V[e] = e / n == e % n;
  }
  const T negligible = T(block_max(size, shared) * (sizeof(T) == 4 ? 0x1p-23 : kEpsilon) / 4);
  const int pairs = (n + 1) / 2;
  for (int sweep = 0; sweep < most_sweeps; ++sweep) {
    double coupling = 0;
    SUBEIG_EACH(e, n * n) { coupling = larger(coupling, e / n == e % n ? 0 : std::abs(A[e])); }
    if (!(block_max(coupling, shared) > negligible))
      return;
    for (int round = 0; round < 2 * pairs - 1; ++round) {
      SUBEIG_EACH(pair, pairs) { turns[pair] = planned_turn(A, n, round, pair, negligible); }
      __syncthreads(); // the rotations are chosen
      SUBEIG_EACH(e, pairs * pairs) {
        const Turn<T> &row = turns[e / pairs], &column = turns[e % pairs];
        if (e / pairs <= e % pairs && (row.sine || column.sine))
          turn_entries(A, n, row, column);
      }
      SUBEIG_EACH(e, pairs * n) {
        if (const Turn<T> &turn = turns[e / n]; turn.sine)
          turn.apply(V[turn.p * n + e % n], V[turn.q * n + e % n]);
      }
      __syncthreads(); // and applied
    }
  }
}

// How many of the n keys come before key j. Ties keep their order, and NaN comes last.
template <class Key> __device__ int rank_of(int j, int n, Key key) {
  const auto ordered = [&](int i) { return key(i) == key(i) ? key(i) : HUGE_VAL; };
  int rank = 0;
  for (int i = 0; i < n; ++i)
    rank += ordered(i) < ordered(j) || (ordered(i) == ordered(j) && i < j);
  return rank;
}

} // namespace subeig::cuda
