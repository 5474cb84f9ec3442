// Products of a CSR matrix with a row-major block: the vectors run along the block's rows.
#pragma once

#include "parallel.h"

namespace subeig::SUBEIG_ISA {

// Starting and finishing a row costs about as much as this many of its entries.
constexpr Index kRowCost = 4;
constexpr Index kChunkEntries = 256;

// This member's rows, balanced by entries so that hubs do not load one thread.
inline Range share_rows(Pattern A, Team team, Index row_cost = kRowCost) {
  const auto row_at = [&](Index cost) {
    Index low = 0, high = A.rows;
    while (low < high) {
      const Index middle = (low + high) / 2;
      if (A.offsets[middle] + row_cost * middle < cost)
        low = middle + 1;
      else
        high = middle;
    }
    return low;
  };
  const Range costs = team.share(A.offsets[A.rows] + row_cost * A.rows);
  return {row_at(costs.first), row_at(costs.last)};
}

inline int sparse_threads(int threads, Pattern A, Index width) {
  return useful_threads(threads, (A.offsets[A.rows] + kRowCost * A.rows) * greater(width, 8));
}

inline Range entries_of(Pattern A, Index i) { return {A.offsets[i], A.offsets[i + 1]}; }

// Short rows end in mispredicted branches, past which the processor cannot look for the rows of B
// that it will need. So they are asked for kLookAhead entries ahead.
constexpr Index kShortRow = 16;

// sum += the entries times their rows of B. Narrow strips take two at a time, to hide FMA latency.
template <bool Ahead = false, class V, class T, class S>
SUBEIG_INLINE void add_products(Pattern A, const V *values, Range entries, Matrix<T> B, S strip,
                                typename S::Vector (&sum)[S::count]) {
  const auto add = [&](typename S::Vector(&to)[S::count], Index e) __attribute__((always_inline)) {
    for (int v = 0; v < S::count; ++v) {
      if (Ahead && v * sizeof to[0] % 64 == 0)
        prefetch(B.row(A.columns[e + kLookAhead]) + strip.first, v * S::lanes);
      to[v] += T(values[e]) * strip.load(B.row(A.columns[e]), v);
    }
  };
  Index e = entries.first;
  if constexpr (S::count <= 2) {
    typename S::Vector other[S::count] = {};
    for (; e + 2 <= entries.last; e += 2) {
      add(sum, e);
      add(other, e + 1);
    }
    for (int v = 0; v < S::count; ++v)
      sum[v] += other[v];
  }
  for (; e < entries.last; ++e)
    add(sum, e);
}

// Calls `body(rows, looks ahead)` on the rows where that pays and stays in bounds, then the rest.
template <class Body> void split_by_look_ahead(Pattern A, Range rows, Body body) {
  const Index entries = A.offsets[A.rows];
  Index split = entries < kShortRow * A.rows ? rows.last : rows.first;
  while (split > rows.first && A.offsets[split] + kLookAhead > entries)
    --split;
  body(Range{rows.first, split}, std::true_type{});
  body(Range{split, rows.last}, std::false_type{});
}

template <bool Ahead, class V, class T, class S>
void matmul_rows(Pattern A, const V *values, Matrix<T> B, Matrix<T> out, Range rows, S strip) {
  for (Index i = rows.first; i < rows.last; ++i) {
    typename S::Vector sum[S::count] = {};
    // A hub's row is summed in chunks, or its rounding alone would exceed the tolerance.
    for (Index e = A.offsets[i]; e < A.offsets[i + 1]; e += kChunkEntries) {
      typename S::Vector chunk[S::count] = {};
      const Range entries{e, lesser(e + kChunkEntries, A.offsets[i + 1])};
      add_products<Ahead>(A, values, entries, B, strip, chunk);
      for (int v = 0; v < S::count; ++v)
        sum[v] += chunk[v];
    }
    for (int v = 0; v < S::count; ++v)
      strip.store(out.row(i), v, sum[v]);
  }
}

// out = A B. Traffic: A once per strip, one row of B per entry, out once.
template <class V, class T>
void csr_matmul(Pattern A, const V *values, Matrix<T> B, Matrix<T> out, int threads) {
  in_parallel(sparse_threads(threads, A, B.cols), [&](Team team) {
    const Range rows = share_rows(A, team);
    for_strips<T, 4>(0, B.cols, [&](auto strip) {
      split_by_look_ahead(A, rows, [&](Range part, auto ahead) {
        matmul_rows<ahead>(A, values, B, out, part, strip);
      });
    });
  });
}

// The pattern of A[order][:, order], and where each of its entries was. `places` gets the inverse
// of the order.
inline void permute_pattern(Pattern A, const Index *order, std::int32_t *places, Index *offsets,
                            std::int32_t *columns, std::int32_t *entries, int threads) {
  offsets[0] = 0;
  for (Index i = 0; i < A.rows; ++i) {
    places[order[i]] = std::int32_t(i);
    offsets[i + 1] = offsets[i] + A.offsets[order[i] + 1] - A.offsets[order[i]];
  }
  in_parallel(sparse_threads(threads, A, 1), [&](Team team) {
    const Range mine = share_rows(Pattern{offsets, nullptr, A.rows}, team);
    for (Index i = mine.first; i < mine.last; ++i)
      for (Index e = offsets[i], from = A.offsets[order[i]]; e < offsets[i + 1]; ++e, ++from)
        columns[e] = places[A.columns[from]], entries[e] = std::int32_t(from);
  });
}

// Whether these rows refer to far-off parts of a block in turn, which no prefetcher can follow.
inline bool are_scattered(Pattern A, Range rows) {
  constexpr Index sample = 8, near = 512;
  Index jumps = 0;
  for (Index i = rows.first + 2; i <= lesser(rows.first + sample + 1, rows.last); ++i)
    if (A.offsets[i - 1])
      jumps += __builtin_abs(A.columns[A.offsets[i] - 1] - A.columns[A.offsets[i - 1] - 1]) > near;
  return jumps > sample / 4;
}

// One strip's share in the entries of some rows. `Dense` says that U and V hold nothing else.
template <bool Dense, class T, class S>
void gradient_rows(Pattern A, Matrix<T> U, Matrix<T> V, T *out, Range rows, S strip) {
  if constexpr (Dense)
    U.stride = V.stride = S::count * S::lanes, strip.first = 0;
  const Index prefetched = are_scattered(A, rows) ? A.offsets[A.rows] - kLookAhead / 2 : 0;
  for (Index i = rows.first; i < rows.last; ++i) {
    typename S::Vector u[S::count], v[S::count];
    for (int c = 0; c < S::count; ++c)
      u[c] = strip.load(U.row(i), c), v[c] = strip.load(V.row(i), c);
    for (Index e = A.offsets[i], last = A.offsets[i + 1]; e < last; ++e) {
      if (e < prefetched)
        for (Index c = 0; c < S::count * S::lanes; c += 64 / sizeof(T)) {
          prefetch(U.row(A.columns[e + kLookAhead / 2]) + strip.first, c);
          prefetch(V.row(A.columns[e + kLookAhead / 2]) + strip.first, c);
        }
      const T *U_j = U.row(A.columns[e]), *V_j = V.row(A.columns[e]);
      // The two sums are kept apart, so that (i, j) and (j, i) get the same bits.
      auto one = in_register(u[0] * strip.load(V_j, 0));
      auto other = in_register(v[0] * strip.load(U_j, 0));
      for (int c = 1; c < S::count; ++c)
        one += u[c] * strip.load(V_j, c), other += v[c] * strip.load(U_j, c);
      const T share = sum_of_lanes<T>(in_register(one) + in_register(other)) / 2;
      out[e] = strip.first ? out[e] + share : share;
    }
  }
}

// out[e] = (U[i, :] . V[j, :] + V[i, :] . U[j, :]) / 2 for each entry e = (i, j).
// Traffic: a row of U and of V for each entry, and out once per strip.
template <class T> void sparse_gradient(Pattern A, Matrix<T> U, Matrix<T> V, T *out, int threads) {
  constexpr Index batch = 256; // rows, on which the strips take turns while they are in cache
  in_parallel(sparse_threads(threads, A, U.cols), [&](Team team) {
    const Range rows = share_rows(A, team);
    for (Index i = rows.first; i < rows.last; i += batch)
      for_strips<T, 4>(0, U.cols, [&](auto strip) {
        using S = decltype(strip);
        auto *run = gradient_rows<false, T, S>;
        if constexpr (!S::ragged)
          if (U.cols == S::count * S::lanes && U.stride == U.cols && V.stride == U.cols)
            run = gradient_rows<true, T, S>;
        run(A, U, V, out, Range{i, lesser(i + batch, rows.last)}, strip);
      });
  });
}

// Solves A X = B[source] for a triangular A with its diagonal stored, and copies X to out[target]
// if `out` is present. Absent `source` is the identity, and B may then be X. The threads take
// separate columns.
inline void triangular_solve(Pattern A, const double *values, const double *inverse_diagonal,
                             bool lower, Matrix<double> B, const Index *source, Matrix<double> X,
                             Matrix<double> out, const Index *target, int threads) {
  constexpr Index line = 8; // columns in a cache line
  const Index lines = ceil_div(X.cols, line);
  in_parallel(int(greater(1, lesser(sparse_threads(threads, A, X.cols), lines))), [&](Team team) {
    const Range mine = team.share(lines);
    for_strips<double, 4>(mine.first * line, lesser(mine.last * line, X.cols), [=](auto strip) {
      using S = decltype(strip);
      for (Index step = 0; step < A.rows; ++step) {
        const Index i = lower ? step : A.rows - 1 - step;
        const Index later = lower ? lesser(i + 8, A.rows - 1) : greater(i - 8, 0);
        typename S::Vector sum[S::count];
        for (int v = 0; v < S::count; ++v) {
          prefetch(B.row(source ? source[later] : later) + strip.first, v * S::lanes);
          for (Index e = 0; e < 3; ++e) // a fill-reducing order scatters even the short rows
            prefetch(X.row(A.columns[lesser(A.offsets[later] + e, A.offsets[later + 1] - 1)]) +
                         strip.first,
                     v * S::lanes);
          if (out.data)
            prefetch(out.row(target[later]) + strip.first, v * S::lanes);
          sum[v] = -strip.load(B.row(source ? source[i] : i), v);
          strip.store(X.row(i), v, typename S::Vector{}); // the stored diagonal then adds nothing
        }
        add_products(A, values, entries_of(A, i), X, strip, sum);
        for (int v = 0; v < S::count; ++v) {
          strip.store(X.row(i), v, -inverse_diagonal[i] * sum[v]);
          if (out.data)
            strip.store(out.row(target[i]), v, -inverse_diagonal[i] * sum[v]);
        }
      }
    });
  });
}

} // namespace subeig::SUBEIG_ISA
