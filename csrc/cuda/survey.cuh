// One pass that validates a sparse matrix. Every finding is a maximum: a block writes its own into
// its row of `partial`.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

constexpr int kSurveyLanes = 8, kSurveyRows = kThreads / kSurveyLanes;

// The chunks, of kChunkEntries each, that lie wholly within the entries from `begin` to `end`.
// The row's own threads take the entries before and after them.
struct Chunks {
  Index first, last, before, after;
  __device__ Chunks(Index begin, Index end)
      : first(ceil_div(begin, kChunkEntries)), last(end / kChunkEntries),
        before(first * kChunkEntries), after(last * kChunkEntries) {
    if (first >= last)
      last = first, before = after = end;
  }
};

// The row that holds all of this chunk, or -1.
__device__ inline Index row_of_chunk(const Index *offsets, Index rows, Index chunk) {
  const Index i = run_of(offsets, rows, chunk * kChunkEntries);
  return offsets[i + 1] >= (chunk + 1) * kChunkEntries ? i : -1;
}

template <class Column, class T> struct Entries {
  const Index *offsets;
  Index rows;
  const Column *columns;
  const T *values;
  Index width;
};

// Of some entries: three maxima, and two sums over those of one row.
struct Findings {
  double bad = -HUGE_VAL, unsorted = 0, largest = 0, diagonal = 0, radius = 0;

  __device__ void join(const Findings &other) {
    bad = larger(bad, other.bad), unsorted = larger(unsorted, other.unsorted);
    largest = larger(largest, other.largest), diagonal += other.diagonal, radius += other.radius;
  }

  // Entries first, first + step, ... before `last`, of row i.
  template <class Source>
  __device__ void read(const Source &A, Index i, Index first, Index last, int step) {
    for (Index e = first; e < last; e += step) {
      const Index j = A.columns[e];
      const double value = A.values[e];
      join({j < 0 || j >= A.width ? -double(e) : -HUGE_VAL,
            double(e > A.offsets[i] && j <= A.columns[e - 1]), fabs(value), j == i ? value : 0,
            j == i ? 0 : fabs(value)});
    }
  }
};

// Block c reads chunk c, if one row holds all of that.
template <class Source>
__global__ void __launch_bounds__(kThreads) survey_chunks(Source A, Findings *of_chunks) {
  SUBEIG_SHARED(double, shared, kWarps);
  const Index i = row_of_chunk(A.offsets, A.rows, blockIdx.x), first = blockIdx.x * kChunkEntries;
  if (i < 0)
    return;
  Findings own;
  own.read(A, i, first + threadIdx.x, first + kChunkEntries, kThreads);
  const Findings all{block_max(own.bad, shared), block_max(own.unsorted, shared),
                     block_max(own.largest, shared), block_sum(own.diagonal, shared),
                     block_sum(own.radius, shared)};
  if (threadIdx.x == 0)
    of_chunks[blockIdx.x] = all;
}

// It writes the terms of `survey_terms` in torch_subeig/_kernels/csr.py.
template <class Source>
__global__ void __launch_bounds__(kThreads, 2)
    survey_rows(Source A, const Findings *of_chunks, Matrix<double> partial) {
  SUBEIG_SHARED(double, shared, kWarps);
  const int lane = threadIdx.x % kSurveyLanes;
  Findings own;
  double below = -HUGE_VAL, above = -HUGE_VAL;
  for (Index top = Index(blockIdx.x) * kSurveyRows; top < A.rows;
       top += Index(gridDim.x) * kSurveyRows) {
    const Index i = top + threadIdx.x / kSurveyLanes;
    own.diagonal = own.radius = 0;
    if (i < A.rows) {
      const Chunks chunks(A.offsets[i], A.offsets[i + 1]);
      own.read(A, i, A.offsets[i] + lane, chunks.before, kSurveyLanes);
      own.read(A, i, chunks.after + lane, A.offsets[i + 1], kSurveyLanes);
      for (Index c = chunks.first + lane; c < chunks.last; c += kSurveyLanes)
        own.join(of_chunks[c]);
    }
    for (int distance = kSurveyLanes / 2; distance; distance /= 2) {
      own.diagonal += __shfl_xor_sync(kWholeWarp, own.diagonal, distance);
      own.radius += __shfl_xor_sync(kWholeWarp, own.radius, distance);
    }
    if (i < A.rows) {
      below = larger(below, own.radius - own.diagonal);
      above = larger(above, own.radius + own.diagonal);
    }
  }
  const double found[] = {own.bad, own.unsorted, own.largest, below, above};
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
