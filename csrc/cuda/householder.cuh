// The k x k stages of apply-H and of modified LU. The tall stages are in products.cuh.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

// S = -T inner, or -T^T inner.
template <class F>
__global__ void __launch_bounds__(kThreads)
    reflect_inner(Matrix<F> T, bool transpose, Matrix<double> inner, Matrix<double> S) {
  const Index e = Index(blockIdx.x) * kThreads + threadIdx.x, i = e / S.cols, j = e % S.cols;
  if (i >= S.rows)
    return;
  double sum = 0;
  for (Index l = 0; l < S.rows; ++l)
    sum -= (transpose ? T.row(l)[i] : T.row(i)[l]) * inner.row(l)[j];
  S.row(i)[j] = sum;
}

// One block factors Q1 - diag(signs) = Y1 U in double, and forms T = -U diag(signs) Y1^-T and U^-1,
// all by one elimination. Its three squares are in shared memory, or else in `work`.
template <class F, bool Shares>
__global__ void __launch_bounds__(kMostThreads, 1)
    eliminate_head(Matrix<F> Q, double *work, Matrix<F> inverse, Matrix<F> Y, Matrix<F> U,
                   Matrix<F> T, F *signs) {
  SUBEIG_SHARED_BY_LAUNCH(near);
  const int k = int(Q.cols), lane = threadIdx.x % kWarp, warps = blockDim.x / kWarp;
  const Index size = Index(k) * k;
  const Matrix<double> head{Shares ? near : work, k, k, k};
  const Matrix<double> t{head.data + size, k, k, k}, w{head.data + 2 * size, k, k, k};
  for (int i = threadIdx.x / kWarp; i < k; i += warps)
    for (int h = lane; h < k; h += kWarp)
      head.row(i)[h] = Q.row(i)[h], t.row(i)[h] = 0, w.row(i)[h] = i == h;
  // Step j reads row j and column j, which are final but for their factors, and writes neither.
  const auto sign_at = [&](int j) { return head.row(j)[j] < 0 ? 1.0 : -1.0; };
  for (int j = 0; j < k; ++j) {
    __syncthreads(); // the last step is written
    const double sign = sign_at(j), pivot = head.row(j)[j] - sign, over = 1 / pivot;
    for (int i = threadIdx.x / kWarp; i < k; i += warps) {
      const double entry = i == j ? pivot : head.row(i)[j];
      const double of_row = (i > j ? entry : w.row(i)[j]) * over;
      const double of_column = (t.row(i)[j] - entry * sign) * over;
      double *changed = (i > j ? head : w).row(i);
      for (int h = j + 1 + lane; h < k; h += kWarp) {
        const double first = changed[h] - of_row * head.row(j)[h];
        const double second = i > j ? 0 : t.row(i)[h] - of_column * head.row(h)[j];
        changed[h] = first, t.row(i)[h] = second;
      }
    }
  }
  for (int j = lane; j < k; j += kWarp) {
    const double sign = sign_at(j), pivot = head.row(j)[j] - sign, over = 1 / pivot;
    for (int i = threadIdx.x / kWarp; i < k; i += warps) {
      const double entry = i == j ? pivot : head.row(i)[j];
      Y.row(i)[j] = F(i > j ? entry * over : i == j), U.row(i)[j] = F(i > j ? 0 : entry);
      T.row(i)[j] = F(i > j ? 0 : t.row(i)[j] - entry * sign);
      inverse.row(i)[j] = F(w.row(i)[j] * over);
    }
    if (threadIdx.x < kWarp)
      signs[j] = F(sign);
  }
}

} // namespace subeig::cuda
