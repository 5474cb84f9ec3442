// From an edge list to a pattern, its components, and their dense Laplacians. Each is one or two
// linear passes, on node numbers that are known to be in range.
#pragma once

#include "parallel.h"

namespace subeig::SUBEIG_ISA {

// Calls put(place, item(t)) for t < count, with places that sort the items by key, stably.
template <class Item, class Key, class Put>
void counting_sort(Index count, Index keys, Item item, Key key, Put put) {
  Scratch<Index> next(keys + 1);
  for (Index t = 0; t < count; ++t)
    ++next[key(item(t)) + 1];
  for (Index c = 0; c < keys; ++c)
    next[c + 1] += next[c];
  for (Index t = 0; t < count; ++t)
    put(next[key(item(t))]++, item(t));
}

// The rows of `entries` take each entry's row, column and mirror image; returns their number.
inline Index pair_edges(Matrix<Index> edges, Index n, Index *offsets, Matrix<Index> entries,
                        Index *places) {
  // Items are the edges, then their reverses, and then the diagonal.
  const Index count = edges.cols, items = 2 * count + n;
  const auto end = [=](Index t, int which) {
    return t < count       ? edges.row(which)[t]
           : t < 2 * count ? edges.row(1 - which)[t - count]
                           : t - 2 * count;
  };
  Scratch<Index> first(items), sorted(items);
  counting_sort(
      items, n, [](Index t) { return t; }, [&](Index t) { return end(t, 1); },
      [&](Index place, Index t) { first[place] = t; });
  counting_sort(
      items, n, [&](Index t) { return first[t]; }, [&](Index t) { return end(t, 0); },
      [&](Index place, Index t) { sorted[place] = t; });
  Index *rows = entries.row(0), *columns = entries.row(1), *mirror = entries.row(2), size = 0;
  offsets[0] = 0;
  for (Index s = 0; s < items; ++s) {
    const Index t = sorted[s], i = end(t, 0), j = end(t, 1);
    if (!size || rows[size - 1] != i || columns[size - 1] != j)
      rows[size] = i, columns[size] = j, mirror[size] = size, ++size;
    first[t] = size - 1, offsets[i + 1] = size;
  }
  for (Index e = 0; e < count; ++e) {
    mirror[first[e]] = first[count + e], mirror[first[count + e]] = first[e];
    places[e] = end(e, 0) == end(e, 1) ? size : first[e];
  }
  return size;
}

inline void normalized_laplacian(Pattern A, const double *weights, const double *degrees,
                                 double *values, double *roots) {
  for (Index i = 0; i < A.rows; ++i)
    roots[i] = degrees[i] == 0 ? 1 : __builtin_sqrt(degrees[i]);
  for (Index i = 0; i < A.rows; ++i)
    for (Index e = A.offsets[i]; e < A.offsets[i + 1]; ++e) {
      const double scaled = -weights[e] / (roots[i] * roots[A.columns[e]]);
      values[e] = A.columns[e] == i ? double(degrees[i] > 0) : scaled;
    }
}

// `out` has a place for each of the `count` given edges.
inline void laplacian_gradient(Pattern A, const Index *mirror, const Index *places, Index count,
                               const double *values, const double *roots, const double *values_bar,
                               const double *roots_bar, double *out) {
  // Each entry's share, through its own value and its row's degree.
  const Index entries = A.offsets[A.rows];
  Scratch<double> shares(entries);
  for (Index i = 0; i < A.rows; ++i) {
    double sum = 0;
    for (Index e = A.offsets[i]; e < A.offsets[i + 1]; ++e)
      sum += A.columns[e] == i ? 0 : (values_bar[e] + values_bar[mirror[e]]) * values[e];
    const double degree_bar = (roots_bar[i] - sum / roots[i]) / (2 * roots[i]);
    for (Index e = A.offsets[i]; e < A.offsets[i + 1]; ++e)
      shares[e] = degree_bar - values_bar[e] / (roots[i] * roots[A.columns[e]]);
  }
  for (Index t = 0; t < count; ++t)
    out[t] = places[t] < entries ? (shares[places[t]] + shares[mirror[places[t]]]) / 2 : 0;
}

// The rows of `out` take each node's component, the nodes in the components' order, each node's
// place in that order, and the components' sizes; returns their number.
inline Index components(Pattern A, const double *weights, Matrix<Index> out) {
  const Index n = A.rows;
  Scratch<Index> parent(n), counts(n), roots(n), numbers(n);
  const auto root = [&](Index i) {
    for (; parent[i] != i; i = parent[i])
      parent[i] = parent[parent[i]];
    return i;
  };
  for (Index i = 0; i < n; ++i) {
    parent[i] = i;
    for (Index e = A.offsets[i]; e < A.offsets[i + 1] && A.columns[e] < i; ++e)
      if (weights[e] > 0) {
        const Index a = root(i), b = root(A.columns[e]);
        parent[greater(a, b)] = lesser(a, b);
      }
  }
  Index count = 0, *label = out.row(0), *nodes = out.row(1), *places = out.row(2);
  for (Index i = 0; i < n; ++i)
    if (!counts[parent[i] = parent[parent[i]]]++)
      roots[count++] = i;
  counting_sort(
      count, n + 1, [&](Index c) { return roots[c]; }, [&](Index i) { return counts[i]; },
      [&](Index place, Index i) { numbers[i] = place, out.row(3)[place] = counts[i]; });
  counting_sort(
      n, count, [](Index i) { return i; }, [&](Index i) { return label[i] = numbers[parent[i]]; },
      [&](Index place, Index i) { nodes[place] = i, places[i] = place; });
  return count;
}

// `layout` has the first row of each component in `nodes`, and then its first entry in `out`.
inline void deflated_laplacians(Pattern A, const double *values, const double *null,
                                const Index *nodes, const Index *places, Matrix<Index> layout,
                                double *out, double *tops, int threads) {
  const Index *rows = layout.row(0), *starts = layout.row(1), count = layout.cols - 1;
  for_each(count, useful_threads(threads, starts[count]), [&](Index c, int) {
    const Index n = rows[c + 1] - rows[c], *own = nodes + rows[c];
    double *L = out + starts[c], top = 0;
    for (Index i = 0; i < n; ++i)
      for (Index e = A.offsets[own[i]]; e < A.offsets[own[i] + 1]; ++e)
        top = __builtin_fmax(top, 3 * values[e]);
    tops[c] = top;
    const double *u = null + rows[c];
    for (Index i = 0; i < n; ++i) {
      const double factor = top * u[i];
#pragma omp simd
      for (Index j = 0; j < n; ++j)
        L[i * n + j] = factor * u[j];
      for (Index e = A.offsets[own[i]]; e < A.offsets[own[i] + 1]; ++e)
        if (const Index j = places[A.columns[e]] - rows[c]; 0 <= j && j < n)
          L[i * n + j] += values[e];
    }
  });
}

} // namespace subeig::SUBEIG_ISA
