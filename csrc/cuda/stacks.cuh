// Many small matrices of mixed orders, one thread block to each; and products on segments of rows.
#pragma once

#include "small.cuh"

namespace subeig::cuda {

// A row of the `members` that torch_subeig/_kernels/cuda.py lays out.
struct Member {
  Index number, order, row, entry;
};

// The symmetric part of a matrix, times a power of two.
template <class T> struct Symmetrized {
  const T *entries;
  int n;
  double factor;
  __device__ double operator()(int i, int j) const {
    return entries[i * n + j] * factor / 2 + entries[j * n + i] * factor / 2;
  }
};

// Writes a member's scale, its ascending values over that scale, and its vectors as rows. Unless
// there is shared memory for its two squares, it works in `work` and in the room of the vectors.
template <class T, bool Shares>
__global__ void __launch_bounds__(kMostThreads, 1)
    diagonalize_member(const Member *members, const T *entries, double *work, double *scales,
                       double *values, double *vectors) {
  SUBEIG_SHARED_BY_LAUNCH(near);
  SUBEIG_SHARED(int, ranks, kMostJacobiOrder);
  SUBEIG_SHARED(double, shared, kMostThreads / kWarp);
  const Member member = members[blockIdx.x];
  const int n = int(member.order);
  const Square square(n);
  double *sorted = vectors + member.entry, size = 0x1p-1000;
  double *A = Shares ? near : sorted, *V = Shares ? near + n * n : work + member.entry;
  SUBEIG_EACH(e, n * n) { size = larger(size, fabs(double(entries[member.entry + e]))); }
  const double scale = ldexp(1.0, ilogb(block_max(size, shared)));
  const Symmetrized<T> given{entries + member.entry, n, 1 / scale};
  square.each(n, [&](int i, int j) { A[i * n + j] = given(i, j), V[i * n + j] = i == j; });
  __syncthreads(); // the matrix is loaded
  jacobi(A, n, V, n);
  SUBEIG_EACH(j, n) {
    ranks[j] = rank_of(j, n, [&](int i) { return A[i * n + i]; });
    values[member.row + ranks[j]] = A[j * n + j];
  }
  __syncthreads(); // the matrix is spent
  square.each(n, [&](int i, int j) { sorted[ranks[i] * n + j] = V[i * n + j]; });
  if (threadIdx.x == 0)
    scales[member.number] = scale;
}

// A warp takes a chosen vector into X. `sums` gets the quotients, and then the residuals' norms.
template <class T>
__global__ void __launch_bounds__(kThreads)
    member_pairs(const Member *members, const T *entries, const double *scales,
                 const double *vectors, Matrix<Index> chosen, Matrix<double> X,
                 Matrix<double> sums) {
  const Member member = members[blockIdx.x];
  const int n = int(member.order), lane = threadIdx.x % kWarp;
  const Symmetrized<T> A{entries + member.entry, n, 1 / scales[member.number]};
  for (Index c = threadIdx.x / kWarp; c < chosen.cols; c += kWarps) {
    const Index number = chosen.row(member.number)[c];
    if (number < 0)
      continue;
    const double *v = vectors + member.entry + number * n;
    double quotient = 0, squares = 0;
    for (int i = lane; i < n; i += kWarp) {
      double w = 0;
      for (int l = 0; l < n; ++l)
        w += A(i, l) * v[l];
      X.row(member.row + i)[c] = w;
      quotient += v[i] * w;
    }
    quotient = warp_sum(quotient);
    for (int i = lane; i < n; i += kWarp) {
      double &x = X.row(member.row + i)[c];
      squares += (x - quotient * v[i]) * (x - quotient * v[i]);
      x = v[i];
    }
    squares = warp_sum(squares);
    if (lane == 0) {
      sums.row(member.number)[c] = quotient;
      sums.row(member.number)[chosen.cols + c] = sqrt(squares);
    }
  }
}

// Z = V (V^T B / gaps). `shares` is scratch of B's shape.
static __global__ void __launch_bounds__(kThreads, 2)
    resolve_member(const Member *members, const double *scales, const double *values,
                   const double *vectors, Matrix<Index> chosen, Matrix<double> B,
                   Matrix<double> shares, Matrix<double> Z) {
  const Member member = members[blockIdx.x];
  const int n = int(member.order), k = int(B.cols);
  const double *V = vectors + member.entry, *own = values + member.row;
  SUBEIG_EACH(e, n * k) {
    const int j = e / k, c = e % k;
    const Index number = chosen.row(member.number)[c];
    const double gap = number < 0 ? 0 : own[number] - own[j];
    double sum = 0;
    for (int i = 0; i < n; ++i)
      sum += V[j * n + i] * B.row(member.row + i)[c];
    shares.row(member.row + j)[c] = fabs(gap) > kEpsilon ? sum / gap / scales[member.number] : 0;
  }
  __syncthreads(); // the shares are written
  SUBEIG_EACH(e, n * k) {
    double sum = 0;
    for (int j = 0; j < n; ++j)
      sum += V[j * n + e / k] * shares.row(member.row + j)[e % k];
    Z.row(member.row + e / k)[e % k] = sum;
  }
}

// A block forms a warp's worth of the entries of U^T V on one segment.
template <class T>
__global__ void __launch_bounds__(kThreads)
    gram_of_segment(const Index *offsets, Matrix<T> U, Matrix<T> V, Matrix<T> out) {
  SUBEIG_SHARED(T, shared, kThreads);
  const Index s = blockIdx.x % out.rows, e = blockIdx.x / out.rows * kWarp + threadIdx.x % kWarp;
  const Index a = e / V.cols, b = e % V.cols;
  T sum = 0;
  if (e < out.cols)
    for (Index i = offsets[s] + threadIdx.x / kWarp; i < offsets[s + 1]; i += kWarps)
      sum += U.row(i)[a] * V.row(i)[b];
  sum = sum_down_columns(sum, kWarp, shared);
  if (threadIdx.x < kWarp && e < out.cols)
    out.row(s)[e] = sum;
}

// out = B + X S[s], or without an absent B. A thread takes one entry.
template <class T>
__global__ void __launch_bounds__(kThreads)
    rotate_segments(const Index *offsets, Matrix<T> X, Matrix<T> S, Matrix<T> B, Matrix<T> out) {
  const Index e = Index(blockIdx.x) * kThreads + threadIdx.x, i = e / out.cols, j = e % out.cols;
  if (i >= out.rows)
    return;
  const T *own = S.row(run_of(offsets, S.rows, i));
  T sum = B.data ? B.row(i)[j] : T(0);
  for (Index l = 0; l < X.cols; ++l)
    sum += X.row(i)[l] * own[l * out.cols + j];
  out.row(i)[j] = sum;
}

} // namespace subeig::cuda
