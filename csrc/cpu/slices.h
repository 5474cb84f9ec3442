// The filter's copy of a sparse matrix, and the recurrence on it. Four rows of like length run
// side by side, so that their sums overlap and one loop's end serves them all (the SELL-C-sigma
// format of Kreutzer et al. 2014).
#pragma once

#include "sparse.h"

namespace subeig::SUBEIG_ISA {

// Rows are sorted by length within windows of this many, which keeps their neighbours near.
constexpr Index kWindowRows = 256;

// Lengths count exactly up to 128, and beyond that to within an eighth.
constexpr int kLengthClasses = 128 + 8 * 57;
inline int length_class(Index length) {
  if (length < 128)
    return int(length);
  const int bits = 63 - __builtin_clzll(length);
  return 128 + 8 * (bits - 7) + int(length >> (bits - 3) & 7);
}

// Fills the rows of each slice, of which the last may repeat one, and the slices' offsets.
inline void arrange_slices(Pattern A, std::int32_t *rows, Index *offsets, int threads) {
  const auto length = [&](Index i) { return A.offsets[i + 1] - A.offsets[i]; };
  in_parallel(useful_threads(threads, 4 * A.rows), [&](Team team) {
    const Range mine = team.share(ceil_div(A.rows, kWindowRows));
    for (Index first = mine.first * kWindowRows; first < mine.last * kWindowRows;
         first += kWindowRows) {
      const Index last = lesser(first + kWindowRows, A.rows);
      int places[kLengthClasses + 1] = {}, classes = 0;
      for (Index i = first; i < last; ++i) {
        ++places[length_class(length(i)) + 1];
        classes = int(greater(classes, length_class(length(i))));
      }
      for (int c = 0; c < classes; ++c)
        places[c + 1] += places[c];
      for (Index i = first; i < last; ++i)
        rows[first + places[length_class(length(i))]++] = std::int32_t(i);
      for (Index i = last; i % kSliceRows; ++i)
        rows[i] = rows[last - 1];
      for (Index i = first; i < last; i += kSliceRows) {
        Index longest = 0;
        for (int r = 0; r < kSliceRows; ++r)
          longest = greater(longest, length(rows[i + r]));
        offsets[i / kSliceRows + 1] = longest * kSliceRows;
      }
    }
  });
  offsets[0] = 0;
  for (Index s = 0; s < ceil_div(A.rows, kSliceRows); ++s)
    offsets[s + 1] += offsets[s];
}

inline Range share_slices(Slices S, Team team) {
  return share_rows(Pattern{S.offsets, nullptr, S.count}, team, kSliceRows * kRowCost);
}

inline int slice_threads(int threads, Slices S, Index width) {
  return useful_threads(threads,
                        (S.offsets[S.count] + kSliceRows * kRowCost * S.count) * greater(width, 8));
}

// Interleaves the entries of each slice's rows; a short row is filled up with zeros.
// Returns how many entries lie far from the one beside them, where no prefetcher can follow.
template <class V, class T>
Index fill_slices(Pattern A, const V *values, Slices S, T *out, int threads) {
  threads = slice_threads(threads, S, 1);
  Scratch<Index> jumps(threads);
  in_parallel(threads, [&](Team team) {
    const Range mine = share_slices(S, team);
    Index far = 0;
    for (Index s = mine.first; s < mine.last; ++s) {
      const Index first = S.offsets[s], last = S.offsets[s + 1];
      for (int r = 0; r < kSliceRows; ++r) {
        const Range entries = entries_of(A, S.rows[s * kSliceRows + r]);
        Index place = first + r;
        for (Index e = entries.first; e < entries.last; ++e, place += kSliceRows)
          S.columns[place] = A.columns[e], out[place] = T(values[e]);
        for (; place < last; place += kSliceRows)
          S.columns[place] = 0, out[place] = 0;
      }
      for (Index e = first; e < last; e += kSliceRows)
        far += __builtin_abs(S.columns[e + 1] - S.columns[e + 2]) > 2 * kWindowRows;
    }
    jumps[team.member] = far * kSliceRows;
  });
  for (Index e = 0; e < kLookAhead; ++e)
    S.columns[S.offsets[S.count] + e] = 0;
  for (int t = 1; t < threads; ++t)
    jumps[0] += jumps[t];
  return jumps[0];
}

// y = A x for one column, as Lanczos has.
template <class T> void slices_matvec(Slices S, const T *values, const T *x, T *y, int threads) {
  in_parallel(slice_threads(threads, S, 1), [&](Team team) {
    const Range mine = share_slices(S, team);
    for (Index s = mine.first; s < mine.last; ++s) {
      T sum[kSliceRows] = {};
      for (Index e = S.offsets[s]; e < S.offsets[s + 1]; e += kSliceRows) {
#pragma GCC unroll 4
        for (int r = 0; r < kSliceRows; ++r)
          sum[r] += values[e + r] * x[S.columns[e + r]];
        asm(""); // gathering into vectors would be slower than these four scalar sums
      }
      for (int r = 0; r < kSliceRows; ++r)
        y[S.rows[s * kSliceRows + r]] = sum[r];
    }
  });
}

// Blocks beyond this size come from memory at every step, and are asked for some slices ahead.
constexpr Index kCachedBytes = 8 << 20, kSlicesAhead = 3;

// Asks for the rows of slice s and, as the ends of a band, for those of its first and last entries.
template <class T, class P>
SUBEIG_INLINE void prefetch_slice(Slices S, Index s, Matrix<T> R, Matrix<T> Z, Matrix<T> previous,
                                  P strip) {
  const Index first = S.offsets[s], last = greater(S.offsets[s + 1] - kSliceRows, first);
  for (int r = 0; r < kSliceRows; ++r) {
    const Index row = S.rows[s * kSliceRows + r];
    for (Index j = strip.first; j < strip.first + P::count * P::lanes; j += 64 / sizeof(T)) {
      if (R.stride)
        prefetch(R.row(row), j);
      prefetch(previous.row(row), j);
      prefetch(Z.row(row), j + kWindowRows / 2 * Z.stride);
      prefetch(Z.row(S.columns[first + r]), j);
      prefetch(Z.row(S.columns[last + r]), j);
    }
  }
}

// `Dense` says that the rows of Z and previous hold this strip and nothing else, which spares a
// product per entry.
template <bool Scattered, bool Dense, class T, class P>
void chebyshev_slices(Slices S, const T *values, Matrix<T> R, Matrix<T> Z, Matrix<T> previous,
                      const T *a, const T *b, T center, Range slices, P strip) {
  if constexpr (Dense)
    Z.stride = previous.stride = P::count * P::lanes, strip.first = 0;
  typename P::Vector gain[P::count], loss[P::count];
  for (int v = 0; v < P::count; ++v)
    gain[v] = strip.load(a, v), loss[v] = strip.load(b, v);
  const bool cached = 3 * R.rows * R.cols * Index(sizeof(T)) < kCachedBytes;
  for (Index s = slices.first; s < slices.last; ++s) {
    Index rows[kSliceRows];
    for (int r = 0; r < kSliceRows; ++r)
      rows[r] = S.rows[s * kSliceRows + r];
    typename P::Vector sum[kSliceRows][P::count];
#pragma GCC unroll 4
    for (int r = 0; r < kSliceRows; ++r)
      for (int v = 0; v < P::count; ++v)
        sum[r][v] = -center * strip.load(Z.row(rows[r]), v);
    if (R.data)
#pragma GCC unroll 4
      for (int r = 0; r < kSliceRows; ++r)
        for (int v = 0; v < P::count; ++v)
          sum[r][v] += strip.load(R.row(rows[r]), v);
    if (!cached && s + kSlicesAhead < S.count)
      prefetch_slice(S, s + kSlicesAhead, R, Z, previous, strip);
    for (Index e = S.offsets[s]; e < S.offsets[s + 1]; e += kSliceRows) {
#pragma GCC unroll 4
      for (int r = 0; r < kSliceRows; ++r)
        for (int v = 0; v < P::count; ++v) {
          if (Scattered && v * sizeof sum[0][0] % 64 == 0)
            prefetch(Z.row(S.columns[e + r + kLookAhead]) + strip.first, v * P::lanes);
          sum[r][v] += values[e + r] * strip.load(Z.row(S.columns[e + r]), v);
        }
    }
    // All are read before any is written, since the last slice may hold a row twice.
#pragma GCC unroll 4
    for (int r = 0; r < kSliceRows; ++r)
      for (int v = 0; v < P::count; ++v)
        sum[r][v] = gain[v] * sum[r][v] - loss[v] * strip.load(previous.row(rows[r]), v);
#pragma GCC unroll 4
    for (int r = 0; r < kSliceRows; ++r)
      for (int v = 0; v < P::count; ++v)
        strip.store(previous.row(rows[r]), v, sum[r][v]);
  }
}

// For each pair of rows (a, b) of `weights`: previous = a ((A - center) Z + R) - b previous, after
// which Z and previous change roles. An absent R is zero.
// Traffic per step: A, R and Z are read, and previous is read and written.
template <class T>
void chebyshev_steps(Slices S, const T *values, bool scattered, Matrix<T> R, Matrix<T> Z,
                     Matrix<T> previous, Matrix<T> weights, T center, int threads) {
  in_parallel(slice_threads(threads, S, R.cols), [&](Team team) {
    const Range mine = share_slices(S, team);
    // The strips of a wide block take turns on a few slices, so that all is read from memory once.
    const Index batch = R.cols * Index(sizeof(T)) > 2 * kVectorBytes ? 8 : S.count;
    for (Index step = 0; 2 * step < weights.rows; ++step) {
      if (step)
        team.wait();
      const Matrix<T> from = step % 2 ? previous : Z, to = step % 2 ? Z : previous;
      for (Index s = mine.first; s < mine.last; s += batch)
        for_strips<T, 2>(0, R.cols, [&](auto strip) {
          using P = decltype(strip);
          auto *run = scattered ? chebyshev_slices<true, false, T, P>
                                : chebyshev_slices<false, false, T, P>;
          if constexpr (!P::ragged)
            if (R.cols == P::count * P::lanes && from.stride == R.cols && to.stride == R.cols)
              run = scattered ? chebyshev_slices<true, true, T, P>
                              : chebyshev_slices<false, true, T, P>;
          run(S, values, R, from, to, weights.row(2 * step), weights.row(2 * step + 1), center,
              Range{s, lesser(s + batch, mine.last)}, strip);
        });
    }
  });
}

} // namespace subeig::SUBEIG_ISA
