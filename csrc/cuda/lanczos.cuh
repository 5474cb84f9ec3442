// Lanczos's method, on one vector and on a narrow block. Each launch begins by finishing the sums
// that the one before it left in parts.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

// A step on one vector is a product and three launches, with a block for each segment of the rows.
template <class T> struct LanczosStep {
  const T *before, *v;
  T *w; // A v at first, and the next unit vector at last
  Index n;
  const double *last; // alpha and beta of the step before
  double *found;      // and of this one
  double *alpha_parts, *beta_parts;

  template <class Body> __device__ void on_segment(Body body) const {
    const Index last = n * (blockIdx.x + 1) / gridDim.x;
    for (Index i = n * blockIdx.x / gridDim.x + threadIdx.x; i < last; i += kThreads)
      body(i);
  }
};

__device__ inline double sum_of_parts(const double *parts, double *shared) {
  double sum = 0;
  SUBEIG_EACH(s, int(gridDim.x)) { sum += parts[s]; }
  return block_sum(sum, shared);
}

template <class T> __global__ void __launch_bounds__(kThreads) remove_before(LanczosStep<T> step) {
  SUBEIG_SHARED(double, shared, kWarps);
  const T beta = T(step.last[1]);
  T dot = 0;
  step.on_segment([&](Index i) { dot += step.v[i] * (step.w[i] -= beta * step.before[i]); });
  if (const double sum = block_sum(dot, shared); threadIdx.x == 0)
    step.alpha_parts[blockIdx.x] = sum;
}

template <class T> __global__ void __launch_bounds__(kThreads) remove_last(LanczosStep<T> step) {
  SUBEIG_SHARED(double, shared, kWarps);
  const double alpha = sum_of_parts(step.alpha_parts, shared);
  T squares = 0;
  step.on_segment([&](Index i) {
    const T rest = step.w[i] -= T(alpha) * step.v[i];
    squares += rest * rest;
  });
  if (const double sum = block_sum(squares, shared); threadIdx.x == 0)
    step.beta_parts[blockIdx.x] = sum;
  if (threadIdx.x == 0 && blockIdx.x == 0)
    step.found[0] = alpha;
}

template <class T> __global__ void __launch_bounds__(kThreads) normalize_next(LanczosStep<T> step) {
  SUBEIG_SHARED(double, shared, kWarps);
  const double beta = sqrt(sum_of_parts(step.beta_parts, shared));
  const T inverse = beta > 0 ? T(1 / beta) : T(0);
  step.on_segment([&](Index i) { step.w[i] *= inverse; });
  if (threadIdx.x == 0 && blockIdx.x == 0)
    step.found[1] = beta;
}

constexpr int kLanczosBlock = 4;

// A step on a block W is a few rounds of Gram-Schmidt, of two launches each. With S = V W, a round
// takes W to (W - V^T S) U^-1, where U^T U = W^T W - S^T S by Pythagoras. The host cannot know how
// many it takes, so the last ones do nothing if W is orthonormal by then.
template <class T> struct LanczosRound {
  Matrix<T> V;            // the rows that are projected out, and then four for the result
  Index height;           // of each member's share of those
  T *W;                   // contiguous
  Matrix<double> partial; // for each segment of W's rows, S above W^T W; and then a row for `done`
  double *alpha;          // and below it beta
  int number;
  double floor; // under the pivots, beside the trace

  // That of the member which this layer of the grid takes.
  __device__ LanczosRound own() const {
    LanczosRound round = *this;
    const Index member = blockIdx.z;
    round.V.data = V.row(member * height), round.W += member * V.cols * kLanczosBlock;
    round.partial.data = partial.row(member * (partial.rows + 1));
    round.alpha += member * 2 * kLanczosBlock * kLanczosBlock;
    return round;
  }
  // Whether W is orthonormal: before this round, and after it.
  __device__ double *done() const { return partial.row(partial.rows) + number; }
  __device__ bool is_needless() const { return number && done()[0]; }
};

// A warp takes one row of S or of W^T W, on one segment.
template <class T> __global__ void __launch_bounds__(kThreads) sum_shares(LanczosRound<T> all) {
  const LanczosRound<T> round = all.own();
  constexpr int B = kLanczosBlock;
  const Index i = Index(blockIdx.y) * kWarps + threadIdx.x / kWarp, old = round.V.rows - B;
  if (round.is_needless() || i >= round.V.rows)
    return;
  const Index n = round.V.cols, last = n * (blockIdx.x + 1) / gridDim.x, step = i < old ? 1 : B;
  const T *row = i < old ? round.V.row(i) : round.W + (i - old);
  Pack<T, B> sums{};
#pragma unroll 4
  for (Index l = n * blockIdx.x / gridDim.x + threadIdx.x % kWarp; l < last; l += kWarp)
    sums.add(row[l * step], load<T, B>(round.W + l * B));
  SUBEIG_UNROLLED(j, B) {
    if (const double sum = warp_sum(sums[j]); threadIdx.x % kWarp == 0)
      round.partial.row(blockIdx.x)[i * B + j] = sum;
  }
}

// Every block forms U, and then a thread takes one row of W.
template <class T>
__global__ void __launch_bounds__(kThreads, 1) orthonormalize_block(LanczosRound<T> all) {
  const LanczosRound<T> round = all.own();
  constexpr int B = kLanczosBlock, E = B * B;
  SUBEIG_SHARED(double, S, kMostShares);
  SUBEIG_SHARED(double, shared, kWarps *E);
  SUBEIG_SHARED(double, removed, E);
  const bool records = blockIdx.x == 0 && threadIdx.x == 0;
  if (round.is_needless()) {
    if (records)
      round.done()[1] = 1;
    return;
  }
  const int old = int(round.V.rows) - B, entry = threadIdx.x % E;
  SUBEIG_EACH(e, (old + B) * B) {
    double sum = 0;
#pragma unroll 8
    for (Index s = 0; s < round.partial.rows; ++s)
      sum += round.partial.row(s)[e];
    S[e] = sum;
  }
  __syncthreads(); // the shares are summed
  double sum = 0;
  for (int i = threadIdx.x / E; i < old; i += kThreads / E)
    sum += S[i * B + entry / B] * S[i * B + entry % B];
  if (sum = sum_down_columns(sum, E, shared); threadIdx.x < E)
    removed[entry] = sum;
  __syncthreads(); // and their squares
  double U[B][B], inverses[B], trace = 0, lost = 0, least = HUGE_VAL;
  SUBEIG_UNROLLED(j, B) { trace += S[(old + j) * B + j], lost += removed[j * B + j]; }
  SUBEIG_UNROLLED(j, B) {
    SUBEIG_UNROLLED(c, B) {
      U[j][c] = c < j ? 0 : S[(old + j) * B + c] - removed[j * B + c];
      SUBEIG_UNROLLED(i, j) { U[j][c] -= c < j ? 0 : U[i][j] * U[i][c]; }
    }
    U[j][j] = larger(U[j][j], round.floor * trace);
    least = fmin(least, U[j][j]), inverses[j] = rsqrt(U[j][j]);
    SUBEIG_UNROLLED(c, B) { U[j][c] *= inverses[j]; }
  }
  if (const Index l = Index(blockIdx.x) * kThreads + threadIdx.x; l < round.V.cols) {
    Pack<T, B> w = load<T, B>(round.W + l * B), known{};
#pragma unroll 16
    for (int i = 0; i < old; ++i)
      known.add(round.V.row(i)[l], load<T, B>(S + i * B));
    SUBEIG_UNROLLED(j, B) {
      w[j] -= known[j];
      SUBEIG_UNROLLED(i, j) { w[j] -= T(U[i][j]) * w[i]; }
      round.V.row(old + j)[l] = w[j] *= T(inverses[j]);
    }
    store(round.W + l * B, w);
  }
  if (!records)
    return;
  // The product is V^T alpha + W beta, before the round and after it.
  SUBEIG_UNROLLED(c, B) {
    double before[B];
    SUBEIG_UNROLLED(j, B) { before[j] = round.number ? round.alpha[E + j * B + c] : j == c; }
    SUBEIG_UNROLLED(i, B) {
      double alpha = round.number ? round.alpha[i * B + c] : 0, beta = 0;
      SUBEIG_UNROLLED(j, B) {
        alpha += old ? S[(old - B + i) * B + j] * before[j] : 0;
        beta += U[i][j] * before[j];
      }
      round.alpha[i * B + c] = alpha, round.alpha[E + i * B + c] = beta;
    }
  }
  round.done()[1] = round.number && 32 * least > trace && lost < least;
  if (!round.done()[1] && round.number == kLanczosRounds - 1)
    round.alpha[0] = NAN;
}

} // namespace subeig::cuda
