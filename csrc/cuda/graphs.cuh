// A graph's normalised Laplacian, its gradient, and the dense matrices of small components. Each
// takes the place of some dozens of torch's operators.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

__device__ inline double root_of_degree(double degree) { return degree == 0 ? 1 : sqrt(degree); }

static __global__ void __launch_bounds__(kThreads)
    normalize_entries(const Index *rows, const Index *columns, Index entries, const double *weights,
                      const double *degrees, double *values, double *roots) {
  const Index e = Index(blockIdx.x) * kThreads + threadIdx.x;
  if (e >= entries)
    return;
  const Index i = rows[e], j = columns[e];
  const double root = root_of_degree(degrees[i]);
  if (i == j)
    values[e] = degrees[i] > 0, roots[i] = root;
  else
    values[e] = -weights[e] / (root * root_of_degree(degrees[j]));
}

// The Laplacian, and the cotangent of its entries.
struct Laplacian {
  Pattern pattern;
  const Index *mirror;
  const double *values, *roots, *values_bar;
  __device__ double both_bars(Index e) const { return values_bar[e] + values_bar[mirror[e]]; }
};

// A warp takes a node.
static __global__ void __launch_bounds__(kThreads)
    gradient_of_degrees(Laplacian L, const double *roots_bar, double *degrees_bar) {
  const Index i = Index(blockIdx.x) * kWarps + threadIdx.x / kWarp;
  if (i >= L.pattern.rows)
    return;
  double sum = 0;
  for (Index e = L.pattern.offsets[i] + threadIdx.x % kWarp; e < L.pattern.offsets[i + 1];
       e += kWarp)
    sum += L.pattern.columns[e] == i ? 0 : L.both_bars(e) * L.values[e];
  if (sum = warp_sum(sum); threadIdx.x % kWarp == 0)
    degrees_bar[i] = (roots_bar[i] - sum / L.roots[i]) / (2 * L.roots[i]);
}

// A thread takes a given edge. The place of a self loop is just past the last entry.
static __global__ void __launch_bounds__(kThreads)
    gradient_of_edges(Laplacian L, const double *degrees_bar, const Index *places, Index count,
                      double *out) {
  const Index given = Index(blockIdx.x) * kThreads + threadIdx.x;
  if (given >= count)
    return;
  out[given] = 0;
  if (const Index e = places[given]; e < L.pattern.offsets[L.pattern.rows]) {
    const Index i = L.pattern.columns[L.mirror[e]], j = L.pattern.columns[e];
    out[given] = (degrees_bar[i] + degrees_bar[j] - L.both_bars(e) / (L.roots[i] * L.roots[j])) / 2;
  }
}

// A block takes a component, whose row of `members` holds its order, its first place and its first
// entry. A thread takes a node.
static __global__ void __launch_bounds__(kThreads)
    deflate_component(Matrix<Index> members, Pattern L, const double *values, const double *null,
                      const Index *nodes, const Index *places, double *tops, double *out) {
  SUBEIG_SHARED(double, shared, kWarps);
  const Index *own = members.row(blockIdx.x), n = own[0], first = own[1];
  const auto each_entry = [&](auto body) {
    for (Index i = threadIdx.x; i < n; i += kThreads)
      for (Index e = L.offsets[nodes[first + i]]; e < L.offsets[nodes[first + i] + 1]; ++e)
        if (const Index j = places[L.columns[e]] - first; j >= 0 && j < n)
          body(i * n + j, values[e]);
  };
  double top = 0;
  each_entry([&](Index, double value) { top = larger(top, 3 * value); });
  top = block_max(top, shared), out += own[2];
  for (Index e = threadIdx.x; e < n * n; e += kThreads)
    out[e] = top * null[first + e / n] * null[first + e % n];
  __syncthreads(); // the lifted zero mode is written
  each_entry([&](Index e, double value) { out[e] += value; });
  if (threadIdx.x == 0)
    tops[blockIdx.x] = top;
}

} // namespace subeig::cuda
