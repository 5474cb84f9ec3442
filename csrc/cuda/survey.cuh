// One pass that validates a sparse matrix. Every finding is a maximum: a block writes its own into
// its row of `partial`.
#pragma once

#include "small.cuh"

namespace subeig::cuda {

constexpr int kSurveyLanes = 8, kSurveyRows = kThreads / kSurveyLanes;

// The findings are those of `survey_terms` in torch_subeig/_kernels/validation.py.
template <class Column, class T>
__global__ void __launch_bounds__(kThreads)
    survey_rows(const Index *offsets, Index rows, const Column *columns, const T *values,
                Index width, Matrix<double> partial) {
  SUBEIG_SHARED(double, shared, kWarps);
  const int lane = threadIdx.x % kSurveyLanes;
  double bad = -HUGE_VAL, unsorted = 0, largest = 0, below = -HUGE_VAL, above = -HUGE_VAL;
  for (Index top = Index(blockIdx.x) * kSurveyRows; top < rows;
       top += Index(gridDim.x) * kSurveyRows) {
    const Index i = top + threadIdx.x / kSurveyLanes;
    double diagonal = 0, radius = 0;
    if (i < rows)
      for (Index e = offsets[i] + lane; e < offsets[i + 1]; e += kSurveyLanes) {
        const Index j = columns[e];
        const double value = values[e];
        if (j < 0 || j >= width)
          bad = larger(bad, -double(e));
        if (e > offsets[i] && j <= columns[e - 1])
          unsorted = 1;
        largest = larger(largest, fabs(value));
        diagonal += j == i ? value : 0;
        radius += j == i ? 0 : fabs(value);
      }
    for (int distance = kSurveyLanes / 2; distance; distance /= 2) {
      diagonal += __shfl_xor_sync(kWholeWarp, diagonal, distance);
      radius += __shfl_xor_sync(kWholeWarp, radius, distance);
    }
    if (i < rows)
      below = larger(below, radius - diagonal), above = larger(above, radius + diagonal);
  }
  const double found[] = {bad, unsorted, largest, below, above};
#pragma unroll
  for (int f = 0; f < 5; ++f)
    if (const double most = block_max(found[f], shared); threadIdx.x == 0)
      partial.row(blockIdx.x)[f] = most;
}

// A thread takes an entry, and finds its mirror image by bisection.
template <class T>
__global__ void __launch_bounds__(kThreads)
    compare_mirrors(Pattern A, const T *values, Index entries, double *means, double *partial) {
  SUBEIG_SHARED(double, shared, kWarps);
  double most = 0;
  for (Index e = Index(blockIdx.x) * kThreads + threadIdx.x; e < entries;
       e += Index(gridDim.x) * kThreads) {
    const Index i = run_of(A.offsets, A.rows, e), j = A.columns[e];
    const Index first = A.offsets[j], count = A.offsets[j + 1] - first;
    const Index place = first + run_of(A.columns + first, count, i);
    const bool paired = count && A.columns[place] == i;
    const double partner = paired ? values[place] : 0;
    if (paired && means)
      means[e] = values[e] / 2.0 + partner / 2;
    most = larger(most, fabs(values[e] - partner));
  }
  if (most = block_max(most, shared); threadIdx.x == 0)
    partial[blockIdx.x] = most;
}

} // namespace subeig::cuda
