// A pass of block Davidson on its basis V = [X, N, Z], without a wait for the host. X is float64,
// and the other blocks have the filter's type F.
#pragma once

#include "../recurrence.h"
#include "products.cuh"
#include "small.cuh"

namespace subeig::cuda {

template <class T>
__global__ void __launch_bounds__(kThreads)
    weights_of_columns(const double *shifts, double center, double radius, Matrix<T> weights) {
  SUBEIG_EACH(j, weights.cols) { fill_weights(shifts[j], center, radius, j, weights); }
}

// V, and after it its images: unit [R, AN - center N, AZ - center Z]. `cols` says how many count.
template <class F> struct DavidsonBasis {
  Matrix<double> X;
  Matrix<F> N, Z, R, AN, AZ;
  F center, unit;
  Index rows, cols;
};

template <class F> __device__ F entry(const DavidsonBasis<F> &V, Index i, Index j) {
  const Index k = V.X.cols, m = V.N.cols;
  const bool image = j >= k + m + V.Z.cols;
  j -= image ? k + m + V.Z.cols : 0;
  if (j < k)
    return image ? V.unit * V.R.row(i)[j] : F(V.X.row(i)[j]);
  const bool neighbour = j < k + m;
  const F own = neighbour ? V.N.row(i)[j - k] : V.Z.row(i)[j - k - m];
  if (!image)
    return own;
  return V.unit * ((neighbour ? V.AN.row(i)[j - k] : V.AZ.row(i)[j - k - m]) - V.center * own);
}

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

// A block reads all of its rows of V before it writes. Traffic: the three blocks are read, and two
// are written.
template <class F>
__global__ void __launch_bounds__(kThreads)
    rotate_basis_rows(DavidsonBasis<F> V, Matrix<double> S) {
  SUBEIG_SHARED(F, rough, kBasisTileElements);
  SUBEIG_SHARED(double, exact, kBasisTileElements);
  const int width = int(V.cols), k = int(V.X.cols), outputs = int(S.cols);
  const Index top = Index(blockIdx.x) * (kBasisTileElements / width);
  const int height = int(lesser(kBasisTileElements / width, V.rows - top));
  SUBEIG_EACH(e, height * width) { rough[e] = entry(V, top + e / width, e % width); }
  SUBEIG_EACH(e, height * k) { exact[e] = V.X.row(top + e / k)[e % k]; }
  __syncthreads(); // the rows are loaded
  SUBEIG_EACH(e, height * outputs) {
    const int i = e / outputs, j = e % outputs;
    F sum = 0;
    for (int l = j < k ? k : 0; l < width; ++l)
      sum += rough[i * width + l] * F(S.row(l)[j]);
    if (j >= k) {
      V.N.row(top + i)[j - k] = sum;
      continue;
    }
    double whole = sum;
    for (int l = 0; l < k; ++l)
      whole += exact[i * k + l] * S.row(l)[j];
    V.X.row(top + i)[j] = whole;
  }
}

// Block (s, c) takes tile c of the columns over segment s. Traffic: each block once.
template <int Lanes, class F>
__global__ void __launch_bounds__(kThreads)
    basis_residual_segments(Matrix<double> X, Matrix<double> W, const double *values, Matrix<F> R,
                            Matrix<double> partial) {
  SUBEIG_SHARED(double, shared, kWarps *Lanes);
  const Index j = Index(blockIdx.y) * Lanes + threadIdx.x % Lanes;
  const Index first = X.rows * blockIdx.x / gridDim.x, last = X.rows * (blockIdx.x + 1) / gridDim.x;
  double sum = 0;
  if (j < X.cols)
    for (Index i = first + threadIdx.x / Lanes; i < last; i += kThreads / Lanes) {
      const double residual = W.row(i)[j] - values[j] * X.row(i)[j];
      R.row(i)[j] = F(kResidualScale * residual);
      sum += residual * residual;
    }
  sum = sum_down_columns<Lanes>(sum, shared);
  if (threadIdx.x < Lanes && j < X.cols)
    partial.row(blockIdx.x)[j] = sum;
}

// Gram-Schmidt in the inner product G, as `orthonormal_rows` in ../cpu/small_pairs.h. G and
// `rests`, which begins as the identity, are overwritten. Every thread makes the same choices.
__device__ inline int orthonormal_rows(const double *squares, double *G, double *rests, int n,
                                       int &firm, double least, double *Q) {
  SUBEIG_SHARED(double, factors, kWidestBasis);
  SUBEIG_SHARED(double, weights, kWidestBasis); // zero once a vector has had its turn
  const int given = firm;
  SUBEIG_EACH(j, n) { weights[j] = squares[j * n + j] > 1e-150 ? 1 / squares[j * n + j] : 0; }
  __syncthreads(); // the weights are written
  int rank = firm = 0;
  for (int step = 0; step < n; ++step) {
    int i = step < given ? step : given;
    for (int j = given; step >= given && j < n; ++j)
      i = G[j * n + j] * weights[j] > G[i * n + i] * weights[i] ? j : i;
    const double square = G[i * n + i];
    const bool kept = square * weights[i] > least;
    SUBEIG_EACH(j, n) { factors[j] = kept && j != i && weights[j] ? G[i * n + j] / square : 0; }
    __syncthreads(); // the vector is chosen
    if (threadIdx.x == 0)
      weights[i] = 0;
    SUBEIG_EACH(e, kept * n * n) {
      if (const double factor = factors[e / n])
        G[e] -= factor * G[i * n + e % n], rests[e] -= factor * rests[i * n + e % n];
    }
    SUBEIG_EACH(j, kept * n) { Q[rank * n + j] = rests[i * n + j] / sqrt(square); }
    __syncthreads(); // and taken out of the others
    rank += kept, firm += kept && step < given;
  }
  return rank;
}

// One block for each member. `work` holds five squares for each.
static __global__ void __launch_bounds__(kThreads, 1)
    basis_pairs_block(Matrix<double> grams, const double *shifts, int k, Projection how,
                      Ranking ranking, double *work, Matrix<double> out) {
  SUBEIG_SHARED(int, ranks, kWidestBasis);
  SUBEIG_SHARED(double, shared, kWarps);
  const int n = int(grams.cols);
  const Index member = blockIdx.x;
  grams.data += member * 2 * n * n, out.data += member * (n + 3) * n, work += member * 5 * n * n;
  double *G = work, *H = G + n * n, *Q = H + n * n, *T = Q + n * n, *V = T + n * n, poison = 0;
  const double *E = grams.row(n);
  SUBEIG_EACH(e, n * n) {
    const int i = int(lesser(e / n, e % n)), upper = i * n + int(greater(e / n, e % n));
    const double shift = i < k ? how.unit * (shifts[i] - how.center) : 0;
    G[e] = grams.data[e], V[e] = e / n == e % n;
    H[e] = i < k ? E[upper] / kResidualScale + shift * grams.data[upper] : E[upper];
    poison += 0 * G[e] + 0 * H[e] + 0 * E[e];
  }
  int firm = k;
  const bool finite = block_max(poison, shared) == 0;
  const int rank = finite ? orthonormal_rows(grams.data, G, V, n, firm, how.least, Q) : 0;
  SUBEIG_EACH(e, (n + 3) * n) { out.data[e] = rank ? 0 : NAN; }
  small_product(Q, false, H, rank, n, G);
  SUBEIG_EACH(e, firm * n) {
    double sum = 0;
    for (int l = 0; l < k; ++l)
      sum += Q[e / n * n + l] * E[l * n + e % n];
    V[e] = sum / kResidualScale;
  }
  __syncthreads(); // X's residuals are combined
  SUBEIG_EACH(e, rank * rank) {
    const int i = int(lesser(e / rank, e % rank)), j = int(greater(e / rank, e % rank));
    // The rest is orthogonal to X, so only X's residuals couple the two.
    const double *left = (i < firm && j >= firm ? V : G) + i * n;
    double sum = 0;
    for (int l = 0; l < n; ++l)
      sum += left[l] * Q[j * n + l];
    T[e] =
        i < firm ? sum : sum + how.pull * ((i == j) * how.unit * (how.toward - how.center) - sum);
  }
  __syncthreads(); // the standard problem is formed
  jacobi(T, rank, V);
  const auto value = [&](int i) { return how.center + T[i * rank + i] / how.unit; };
  SUBEIG_EACH(j, rank) {
    const int place = rank_of(j, rank, [&](int i) { return ranking.key(value(i)); });
    const int ascending = rank_of(j, rank, value);
    ranks[j] = place;
    for (int column = place; column < (place == rank - 1 ? n : place + 1); ++column)
      out.row(1)[column] = value(j);
    if (ascending == 0)
      out.data[0] = rank, out.data[1] = value(j);
    if (ascending == rank - 1 && n > 2)
      out.data[2] = value(j);
  }
  __syncthreads(); // the ranks are written
  SUBEIG_EACH(e, rank * n) {
    const int j = e / n;
    double sum = 0;
    for (int l = 0; l < rank; ++l)
      sum += V[j * rank + l] * Q[l * n + e % n];
    out.row(3 + e % n)[ranks[j]] = sum;
  }
  __syncthreads(); // and the vectors
  SUBEIG_EACH(j, n) {
    for (int i = k; i < n; ++i)
      out.row(2)[j] += grams.row(i)[i] * out.row(3 + i)[j] * out.row(3 + i)[j];
  }
}

} // namespace subeig::cuda
