// The filter's copy of a sparse matrix, and the recurrence on it. Four rows of like length run
// side by side, so that their sums overlap and one loop's end serves them all (the SELL-C-sigma
// format of Kreutzer et al. 2014).
//
// In a complex matrix's real form, the lower row of each block [a, -b; b, a] follows from the upper
// one. Only that is stored, with a in the place of the one row and -b in that of the other.
#pragma once

#include "panels.h"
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

// Whether every two rows consist of such blocks. A real matrix fails at its first entries.
template <class V> bool is_real_form(Pattern A, const V *values) {
  for (Index i = 0; i + 1 < A.rows; i += 2) {
    const Index length = A.offsets[i + 1] - A.offsets[i];
    if (length % 2 || length != A.offsets[i + 2] - A.offsets[i + 1])
      return false;
    for (Index e = A.offsets[i], below = e + length; e < A.offsets[i + 1]; e += 2, below += 2)
      if (A.columns[e] != A.columns[below] || A.columns[e + 1] != A.columns[below + 1] ||
          values[e] != values[below + 1] || values[e + 1] != -values[below])
        return false;
  }
  return A.rows % 2 == 0;
}

// Fills the rows of each slice, of which the last may repeat some, and the slices' offsets.
// The sort is stable, so `paired` rows stay side by side.
inline void arrange_slices(Pattern A, bool paired, std::int32_t *rows, Index *offsets,
                           int threads) {
  const auto length = [&](Index i) { return (A.offsets[i + 1] - A.offsets[i]) >> paired; };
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
        rows[i] = rows[i - 1 - paired];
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

// Threads read at each step what the others have just written, so they need more work than usual.
inline int slice_threads(int threads, Slices S, Index width) {
  const Index entries = S.offsets[S.count] + kSliceRows * kRowCost * S.count;
  return useful_threads(threads, entries * greater(width, 16) / 16);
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
        const int lower = S.paired && r % 2;
        const Range entries = entries_of(A, S.rows[s * kSliceRows + r - lower]);
        Index place = first + r;
        for (Index e = entries.first + lower; e < entries.last;
             e += 1 + S.paired, place += kSliceRows)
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
template <bool Paired, class T>
void slices_matvec(Slices S, const T *values, const T *x, T *y, int threads) {
  in_parallel(slice_threads(threads, S, 1), [&](Team team) {
    const Range mine = share_slices(S, team);
    for (Index s = mine.first; s < mine.last; ++s) {
      T sum[kSliceRows] = {};
      for (Index e = S.offsets[s]; e < S.offsets[s + 1]; e += kSliceRows) {
#pragma GCC unroll 4
        for (int r = 0; r < kSliceRows; ++r) {
          const T term = values[e + (Paired ? r & ~1 : r)] * x[S.columns[e + r]];
          const T other = Paired ? values[e + (r | 1)] * x[S.columns[e + (r ^ 1)]] : 0;
          sum[r] += !Paired ? term : r % 2 ? term - other : term + other;
        }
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

constexpr int kBigEndian = __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__;

// sum += the products of a slice's entries, for each of its rows.
template <bool Scattered, class T, class P>
SUBEIG_INLINE void add_real_products(Slices S, const T *values, Index s, Matrix<T> Z, P strip,
                                     typename P::Vector (&sum)[kSliceRows][P::count]) {
  const auto add = [&](Index e, auto &to) __attribute__((always_inline)) {
    // Loads bound this loop, so one of them fetches two columns.
    std::uint64_t pairs[kSliceRows / 2];
    std::memcpy(pairs, S.columns + e, sizeof pairs);
#pragma GCC unroll 4
    for (int r = 0; r < kSliceRows; ++r) {
      const T *z = Z.row(std::uint32_t(pairs[r / 2] >> 32 * ((r + kBigEndian) % 2)));
      for (int v = 0; v < P::count; ++v) {
        if (Scattered && v * sizeof sum[0][0] % 64 == 0)
          prefetch(Z.row(S.columns[e + r + kLookAhead]) + strip.first, v * P::lanes);
        to[r][v] += values[e + r] * strip.load(z, v);
      }
    }
  };
  Index e = S.offsets[s];
  const Index last = S.offsets[s + 1];
  if constexpr (P::count == 1 && !Scattered) { // four sums do not hide the FMA's latency
    typename P::Vector other[kSliceRows][1] = {};
    for (; e + kSliceRows < last; e += 2 * kSliceRows)
      add(e, sum), add(e + kSliceRows, other);
#pragma GCC unroll 4
    for (int r = 0; r < kSliceRows; ++r)
      sum[r][0] += other[r][0];
  }
  for (; e < last; e += kSliceRows)
    add(e, sum);
}

// The same for paired rows. One vector's two terms are summed apart, to hide the FMA's latency.
template <class T, class P>
SUBEIG_INLINE void add_complex_products(Slices S, const T *values, Index s, Matrix<T> Z, P strip,
                                        typename P::Vector (&sum)[kSliceRows][P::count]) {
  typename P::Vector apart[kSliceRows][P::count] = {};
  auto &crossed = P::count == 1 ? apart : sum;
  for (Index e = S.offsets[s]; e < S.offsets[s + 1]; e += kSliceRows) {
#pragma GCC unroll 2
    for (int r = 0; r < kSliceRows; r += 2) {
      prefetch(Z.row(S.columns[e + r + kLookAhead]) + strip.first);
      if (Z.stride * sizeof(T) >= kLineBytes)
        prefetch(Z.row(S.columns[e + r + 1 + kLookAhead]) + strip.first);
      for (int v = 0; v < P::count; ++v) {
        const auto x = in_register(strip.load(Z.row(S.columns[e + r]), v));
        const auto y = in_register(strip.load(Z.row(S.columns[e + r + 1]), v));
        sum[r][v] += values[e + r] * x, sum[r + 1][v] += values[e + r] * y;
        crossed[r][v] += values[e + r + 1] * y, crossed[r + 1][v] -= values[e + r + 1] * x;
      }
    }
  }
  if constexpr (P::count == 1)
#pragma GCC unroll 4
    for (int r = 0; r < kSliceRows; ++r)
      sum[r][0] += apart[r][0];
}

enum class Entries { banded, scattered, paired };

// `Dense` says that the rows of Z and previous hold this strip and nothing else, which spares a
// product per entry. Without weights, `previous` gets the plain product.
template <Entries Kind, bool Dense, class T, class P>
void chebyshev_slices(Slices S, const T *values, Matrix<T> R, Matrix<T> Z, Matrix<T> previous,
                      const T *a, const T *b, T center, Range slices, P strip) {
  if constexpr (Dense)
    Z.stride = previous.stride = P::count * P::lanes, strip.first = 0;
  typename P::Vector gain[P::count], loss[P::count];
  for (int v = 0; v < P::count; ++v) {
    gain[v] = a ? strip.load(a, v) : typename P::Vector{};
    loss[v] = a ? strip.load(b, v) : typename P::Vector{};
  }
  const bool cached = 3 * R.rows * R.cols * Index(sizeof(T)) < kCachedBytes;
  for (Index s = slices.first; s < slices.last; ++s) {
    Index rows[kSliceRows];
    for (int r = 0; r < kSliceRows; ++r)
      rows[r] = S.rows[s * kSliceRows + r];
    typename P::Vector sum[kSliceRows][P::count];
#pragma GCC unroll 4
    for (int r = 0; r < kSliceRows; ++r)
      for (int v = 0; v < P::count; ++v)
        sum[r][v] = a ? -center * strip.load(Z.row(rows[r]), v) : typename P::Vector{};
    if (R.data)
#pragma GCC unroll 4
      for (int r = 0; r < kSliceRows; ++r)
        for (int v = 0; v < P::count; ++v)
          sum[r][v] += strip.load(R.row(rows[r]), v);
    if (a && !cached && s + kSlicesAhead < S.count)
      prefetch_slice(S, s + kSlicesAhead, R, Z, previous, strip);
    if constexpr (Kind == Entries::paired)
      add_complex_products(S, values, s, Z, strip, sum);
    else
      add_real_products<Kind == Entries::scattered>(S, values, s, Z, strip, sum);
    // All are read before any is written, since the last slice may hold a row twice.
    if (a)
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

template <bool Dense, class T, class P> auto chebyshev_slices_for(Slices S) {
  return S.paired      ? chebyshev_slices<Entries::paired, Dense, T, P>
         : S.scattered ? chebyshev_slices<Entries::scattered, Dense, T, P>
                       : chebyshev_slices<Entries::banded, Dense, T, P>;
}

// For each pair of rows (a, b) of `weights`: previous = a ((A - center) Z + R) - b previous, after
// which Z and previous change roles. An absent R is zero. Absent weights with two rows stand for
// previous = A Z.
// Traffic per step: A, R and Z are read, and previous is read and written.
template <class T>
void chebyshev_rows(Slices S, const T *values, Matrix<T> R, Matrix<T> Z, Matrix<T> previous,
                    Matrix<T> weights, T center, Team team) {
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
        auto *run = chebyshev_slices_for<false, T, P>(S);
        if constexpr (!P::ragged)
          if (R.cols == P::count * P::lanes && from.stride == R.cols && to.stride == R.cols)
            run = chebyshev_slices_for<true, T, P>(S);
        const T *a = weights.data ? weights.row(2 * step) : nullptr;
        run(S, values, R, from, to, a, a ? a + weights.stride : nullptr, center,
            Range{s, lesser(s + batch, mine.last)}, strip);
      });
  }
}

// The columns of a strip that is filtered on its own, or zero if threads should share out the rows.
// Then no thread reads what another has written, and fewer rows leave the cache. That repays the
// copies over many steps, where rows are short and their neighbours scattered or few.
template <class T> Index strip_columns(Slices S, Index columns, Index steps, int threads) {
  constexpr Index least_steps = 12, lanes = kVectorBytes / sizeof(T), line = kLineBytes / sizeof(T);
  const Index strip = columns >= line * threads && !S.paired ? line : lanes;
  const bool light = strip == line || S.offsets[S.count] < kShortRow * kSliceRows * S.count;
  const bool suits = (S.scattered && light) || slice_threads(threads, S, columns) == 1;
  return steps >= least_steps && suits && columns > strip && columns >= strip * threads ? strip : 0;
}

template <class T>
void chebyshev_steps(Slices S, const T *values, Matrix<T> R, Matrix<T> Z, Matrix<T> previous,
                     Matrix<T> weights, T center, Matrix<T> room, int threads) {
  if (!room.data)
    return in_parallel(slice_threads(threads, S, R.cols), [&](Team team) {
      chebyshev_rows(S, values, R, Z, previous, weights, center, team);
    });
  const Index strip = room.cols, n = R.rows;
  for_each(ceil_div(R.cols, strip), threads, [&](Index job, int thread) {
    const Index left = job * strip, count = lesser(strip, R.cols - left);
    const auto part = [&](Matrix<T> B) {
      return Matrix<T>{B.data + left, B.rows, count, B.stride};
    };
    const auto own = [&](int i) {
      return Matrix<T>{room.row((3 * thread + i) * n), n, count, count};
    };
    const Matrix<T> blocks[3] = {part(R), part(Z), part(previous)};
    for (int i = 0; i < 3; ++i)
      pack(blocks[i], Range{0, n}, own(i), 0);
    chebyshev_rows(S, values, own(0), own(1), own(2), part(weights), center, Team{0, 1});
    for (int i = 1; i < 3; ++i)
      pack(own(i), Range{0, n}, blocks[i], 0);
  });
}

} // namespace subeig::SUBEIG_ISA
