// Algebra on small contiguous matrices, by all the threads of one block.
//
// Each function expects its inputs to be visible to all threads, and leaves its results so.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

constexpr double kEpsilon = 0x1p-52;

// The block's threads, laid over rows of some length. There are at least as many as that.
struct Square {
  int row, column, step;
  __device__ explicit Square(int length)
      : row(threadIdx.x / length), column(threadIdx.x % length), step(blockDim.x / length) {}

  template <class Body> __device__ void each(int rows, Body body) const {
    for (int i = row < step ? row : rows; i < rows; i += step)
      body(i, column);
  }
};

// Threads for the pairs of rows and of columns of a matrix of this order.
inline int threads_for(Index order) {
  return int(lesser(ceil_div((order + 1) * (order + 1) / 4, kWarp) * kWarp, kMostThreads));
}

__device__ inline double dot(const double *x, int x_step, const double *y, int y_step, int count) {
  double sum = 0;
#pragma unroll 4
  for (int l = 0; l < count; ++l)
    sum += x[l * x_step] * y[l * y_step];
  return sum;
}

// A plane rotation in Rutishauser's form, whose rounding does not drift from orthogonality.
struct alignas(16) Turn {
  double sine, half_tangent, shift;
  int p, q;
  __device__ void apply(double &x, double &y) const {
    const double before = x;
    x -= sine * (y + half_tangent * x);
    y += sine * (before - half_tangent * y);
  }
};

// Seat `pair` of a round-robin among n players. Where n is odd, one of them meets itself. `unit`
// brings A's entries to about one.
__device__ inline Turn planned_turn(const double *A, int n, int round, int pair, double unit) {
  const int circle = (n - 1) | 1, ahead = round + pair, behind = round - pair;
  const int p = ahead < circle ? ahead : ahead - circle;
  const int q = pair ? (behind < 0 ? behind + circle : behind) : n > circle ? circle : p;
  const double coupling = A[p * n + q], twice = 2 * unit * coupling;
  if (p == q || !(fabs(twice) > kEpsilon / 2))
    return {0, 0, 0, p, q};
  // From the cosine and the sine of twice the angle. All threads wait for this chain.
  const double gap = unit * (A[q * n + q] - A[p * n + p]),
               inverse = rsqrt(gap * gap + twice * twice);
  const double squared_cosine = 0.5 + 0.5 * fabs(gap) * inverse, secant = rsqrt(squared_cosine);
  const double sine = (gap < 0 ? -0.5 : 0.5) * twice * inverse * secant;
  return {sine, sine / (1 + squared_cosine * secant), sine * secant * coupling, p, q};
}

// Turns the four entries in the rows of one rotation and the columns of another. Those `below` the
// diagonal take the very operations of their mirror images, so that A stays symmetric.
__device__ inline void turn_entries(double *A, int n, const Turn &row, const Turn &column,
                                    bool below) {
  const int right = row.p * n + column.q, down = row.q * n + column.p;
  double &pp = A[row.p * n + column.p], &qq = A[row.q * n + column.q];
  double &pq = A[below ? down : right], &qp = A[below ? right : down];
  double a = pp, b = pq, c = qp, d = qq;
  if (row.p == column.p) {
    a -= row.shift, d += row.shift, b = c = 0;
  } else {
    const Turn first = below ? column : row, second = below ? row : column;
    first.apply(a, c), first.apply(b, d);
    second.apply(a, b), second.apply(c, d);
  }
  pp = a, pq = b, qp = c, qq = d;
}

// Jacobi's method, with n / 2 disjoint rotations at a time (Brent and Luk). It leaves the values on
// the diagonal of the symmetric A. The n rows of V, of this `length`, take the rotations.
__device__ inline void jacobi(double *A, int n, double *V, int length) {
  constexpr int most_sweeps = 60;
  SUBEIG_SHARED(Turn, turns, kMostJacobiOrder / 2);
  SUBEIG_SHARED(double, shared, kMostThreads / kWarp);
  const int pairs = (n + 1) / 2;
  const Square entries(n), seats(pairs);
  double size = 0x1p-1000;
  entries.each(n, [&](int i, int j) { size = larger(size, fabs(A[i * n + j])); });
  const double unit = 1 / block_max(size, shared);
  for (int sweep = 0; sweep < most_sweeps; ++sweep) {
    double coupling = 0;
    entries.each(
        n, [&](int i, int j) { coupling = larger(coupling, i == j ? 0 : fabs(A[i * n + j])); });
    if (!(2 * unit * block_max(coupling, shared) > kEpsilon / 2))
      return;
    for (int round = 0; round < 2 * pairs - 1; ++round) {
      SUBEIG_EACH(pair, pairs) { turns[pair] = planned_turn(A, n, round, pair, unit); }
      __syncthreads(); // the rotations are chosen
      seats.each(pairs, [&](int i, int j) {
        const Turn row = turns[i], column = turns[j];
        if (row.sine || column.sine)
          turn_entries(A, n, row, column, i > j);
        for (int l = j; row.sine && l < length; l += pairs) {
          double x = V[row.p * length + l], y = V[row.q * length + l];
          row.apply(x, y);
          V[row.p * length + l] = x, V[row.q * length + l] = y;
        }
      });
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
