// The k x k stages of apply-H and of modified LU. The tall stages are in products.cuh.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

// S = -T inner, or -T^T inner.
template <class F>
__global__ void __launch_bounds__(kThreads)
    reflect_inner(Matrix<F> T, bool transpose, Matrix<double> inner, Matrix<F> S) {
  const Index e = Index(blockIdx.x) * kThreads + threadIdx.x, i = e / S.cols, j = e % S.cols;
  if (i >= S.rows)
    return;
  double sum = 0;
  for (Index l = 0; l < S.rows; ++l)
    sum -= (transpose ? T.row(l)[i] : T.row(i)[l]) * inner.row(l)[j];
  S.row(i)[j] = F(sum);
}

// One block factors Q1 - diag(signs) = Y1 U in double, and forms T = -U diag(signs) Y1^-T and U^-1.
template <class F>
__global__ void __launch_bounds__(kThreads, 1)
    factor_head(Matrix<F> Q, double *work, Matrix<F> inverse, Matrix<F> Y, Matrix<F> U, Matrix<F> T,
                F *signs) {
  const Index k = Q.cols;
  double *head = work, *t = work + k * k, *w = work + 2 * k * k;
  for (Index e = threadIdx.x; e < k * k; e += kThreads)
    head[e] = Q.row(e / k)[e % k];
  __syncthreads(); // the head is loaded
  for (Index j = 0; j < k; ++j) {
    const double sign = head[j * k + j] < 0 ? 1 : -1, pivot = head[j * k + j] - sign;
    for (Index i = j + 1 + threadIdx.x; i < k; i += kThreads)
      head[i * k + j] /= pivot;
    __syncthreads(); // the multipliers are written, and all have read the pivot
    if (threadIdx.x == 0) {
      signs[j] = F(sign);
      head[j * k + j] = pivot;
    }
    const Index rest = k - j - 1;
    for (Index e = threadIdx.x; e < rest * rest; e += kThreads) {
      const Index i = j + 1 + e / rest, h = j + 1 + e % rest;
      head[i * k + h] -= head[i * k + j] * head[j * k + h];
    }
    __syncthreads(); // the rest is updated
  }
  // A thread takes row i of T and of U^-1. They are kept transposed, so that the accesses coalesce.
  for (Index i = threadIdx.x; i < k; i += kThreads)
    for (Index j = 0; j < k; ++j) {
      double t_ij = j < i ? 0 : -head[i * k + j] * signs[j], w_ij = j == i;
      for (Index l = i; l < j; ++l) {
        t_ij -= t[l * k + i] * head[j * k + l];
        w_ij -= w[l * k + i] * head[l * k + j];
      }
      T.row(i)[j] = F(t[j * k + i] = t_ij);
      inverse.row(i)[j] = F(w[j * k + i] = w_ij / head[j * k + j]);
      Y.row(i)[j] = j < i ? F(head[i * k + j]) : F(j == i);
      U.row(i)[j] = j < i ? F(0) : F(head[i * k + j]);
    }
}

} // namespace subeig::cuda
