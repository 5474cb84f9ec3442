// Lanczos's method on one vector. A step is a product and these three launches, with a block for
// each segment of the rows. Each begins by finishing the sum that the one before it left in parts.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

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

} // namespace subeig::cuda
