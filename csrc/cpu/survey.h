// Validation of a matrix. `survey` is the only kernel that may see unchecked column indices.
#pragma once

#include "kernels.h"
#include "sparse.h"
#include "tiles.h"

namespace subeig::SUBEIG_ISA {

SUBEIG_INLINE double larger(double a, double b) { return a > b ? a : b; }

// Whatever does not depend on the rows is found in loops over all their entries, which vectorise.
template <class I, class T>
void survey_rows(const Index *offsets, Range rows, const I *columns, const T *values, Index width,
                 std::int32_t *narrowed, Survey &found) {
  const Index first = offsets[rows.first], last = offsets[rows.last];
  I least = 0, most = 0;
  T largest = 0, poison = 0; // a NaN if any entry is not finite
  Index descents = 0;
#pragma omp simd reduction(min : least) reduction(max : most, largest) reduction(+ : poison)
  for (Index e = first; e < last; ++e) {
    const T size = values[e] < 0 ? -values[e] : values[e];
    least = columns[e] < least ? columns[e] : least;
    most = columns[e] > most ? columns[e] : most;
    largest = size > largest ? size : largest;
    poison += 0 * size;
  }
#pragma omp simd reduction(+ : descents)
  for (Index e = first + 1; e < last; ++e)
    descents += columns[e] <= columns[e - 1];
  if (narrowed)
    for (Index e = first; e < last; ++e)
      narrowed[e] = std::int32_t(columns[e]);
  if (least < 0 || most >= width)
    for (Index e = first; e < last && found.bad_entry < 0; ++e)
      if (columns[e] < 0 || columns[e] >= width)
        found.bad_entry = e;
  for (Index i = rows.first; i < rows.last; ++i) {
    const Index begin = offsets[i], end = offsets[i + 1];
    descents -= first < begin && begin < end && columns[begin] <= columns[begin - 1];
    double radius = 0, diagonal = 0;
#pragma omp simd reduction(+ : radius, diagonal)
    for (Index e = begin; e < end; ++e) {
      const double value = values[e];
      radius += __builtin_fabs(value);
      diagonal += columns[e] == i ? value : 0;
    }
    radius -= __builtin_fabs(diagonal);
    found.lower = -larger(-found.lower, radius - diagonal);
    found.upper = larger(found.upper, diagonal + radius);
  }
  found.canonical &= !descents;
  found.finite &= poison == 0;
  found.largest = larger(found.largest, largest);
}

// One pass over the entries, which also copies the columns to `narrowed` if that is present.
// The offsets are known to rise from zero to the number of entries.
template <class I, class T>
Survey survey(const Index *offsets, Index rows, const I *columns, const T *values, Index width,
              std::int32_t *narrowed, int threads) {
  const Pattern A{offsets, nullptr, rows};
  const Survey nothing{-1, true, true, 0, __builtin_inf(), -__builtin_inf()};
  threads = sparse_threads(threads, A, 1);
  Scratch<Survey> parts(threads);
  for (int t = 0; t < threads; ++t)
    parts[t] = nothing;
  in_parallel(threads, [&](Team team) {
    [[maybe_unused]] KeepDenormals keep;
    Survey found = nothing;
    const Range mine = share_rows(A, team);
    for (Index first = mine.first; first < mine.last; first += kChunkRows)
      survey_rows(offsets, Range{first, lesser(first + kChunkRows, mine.last)}, columns, values,
                  width, narrowed, found);
    parts[team.member] = found;
  });
  Survey all = nothing;
  for (int t = 0; t < threads; ++t)
    all = {all.bad_entry < 0 ? parts[t].bad_entry : all.bad_entry,
           all.canonical && parts[t].canonical,
           all.finite && parts[t].finite,
           larger(all.largest, parts[t].largest),
           -larger(-all.lower, -parts[t].lower),
           larger(all.upper, parts[t].upper)};
  return all;
}

// max |a_ij - a_ji| of a canonical square matrix. Going down the rows meets the entries below the
// diagonal of column j in the order in which row j stores their partners, so one cursor per row
// finds them all. Each thread owns the cursors of a range of rows.
// If `means` is present, both entries of each stored pair get their mean there.
template <class T> double csr_asymmetry(Pattern A, const T *values, double *means, int threads) {
  threads = sparse_threads(threads, A, 1);
  Scratch<Index> cursor(A.rows);
  Scratch<double> parts(threads);
  in_parallel(threads, [&](Team team) {
    [[maybe_unused]] KeepDenormals keep;
    const Range mine = share_rows(A, team);
    double worst = 0;
    const auto note = [&](double difference) { worst = larger(worst, __builtin_fabs(difference)); };
    for (Index i = mine.first; i < A.rows; ++i) {
      const Index end = A.offsets[i + 1], limit = lesser(i, mine.last);
      Index e = A.offsets[i];
      for (; e < end && A.columns[e] < limit; ++e) {
        const Index j = A.columns[e];
        if (j < mine.first)
          continue;
        Index c = cursor[j];
        const Index stop = A.offsets[j + 1];
        for (; c < stop && A.columns[c] < i; ++c)
          note(values[c]);
        const bool paired = c < stop && A.columns[c] == i;
        note(double(values[e]) - (paired ? values[c] : 0));
        if (means && paired)
          means[e] = means[c] = values[e] / 2.0 + values[c] / 2.0;
        cursor[j] = c + paired;
      }
      if (i < mine.last) {
        const bool diagonal = e < end && A.columns[e] == i;
        if (means && diagonal)
          means[e] = values[e];
        cursor[i] = e + diagonal;
      }
    }
    for (Index j = mine.first; j < mine.last; ++j)
      for (Index c = cursor[j]; c < A.offsets[j + 1]; ++c)
        note(values[c]);
    parts[team.member] = worst;
  });
  double worst = 0;
  for (int t = 0; t < threads; ++t)
    worst = larger(worst, parts[t]);
  return worst;
}

// The fields of `DenseSurvey` in torch_subeig/_kernels/stacks.py.
struct DenseSurvey {
  double largest = 0, asymmetry = 0, lower = __builtin_inf(), upper = -__builtin_inf(),
         least_row = __builtin_inf();

  void merge(const DenseSurvey &other) {
    const auto most = [](double a, double b) { return a > b ? a : b; };
    largest = largest != largest ? largest : most(largest, other.largest); // keeps a NaN
    asymmetry = most(asymmetry, other.asymmetry);
    lower = -most(-lower, -other.lower);
    upper = most(upper, other.upper);
    least_row = -most(-least_row, -other.least_row);
  }
};

// A panel of rows from `top` on, and its mirror image to the left of the diagonal.
template <class T> DenseSurvey survey_panel(Matrix<T> A, Index top, bool mirrored) {
  using Vector = typename Strip<T, 1, false>::Vector;
  DenseSurvey found;
  for (Index i = top; i < lesser(top + kPanelRows, A.rows); ++i) {
    const T *a = A.row(i);
    Vector sums[4] = {}, peaks[4] = {};
    for_strips<T, 4>(0, A.cols, [&](auto strip) __attribute__((always_inline)) {
      if constexpr (std::is_same_v<typename decltype(strip)::Vector, Vector>)
        for (int v = 0; v < strip.count; ++v) {
          const Vector x = strip.load(a, v), size = x > -x ? x : -x;
          sums[v] += size, peaks[v] = size > peaks[v] ? size : peaks[v];
        }
      else
        for (Index j = strip.first; j < A.cols; ++j) {
          const T size = a[j] < 0 ? -a[j] : a[j];
          sums[0][0] += size, peaks[0][0] = size > peaks[0][0] ? size : peaks[0][0];
        }
    });
    for (int v = 1; v < 4; ++v)
      sums[0] += sums[v], peaks[0] = peaks[v] > peaks[0] ? peaks[v] : peaks[0];
    const double sum = sum_of_lanes<T>(sums[0]), radius = sum - __builtin_fabs(a[i]);
    T largest = 0;
    for (int l = 0; l < Strip<T, 1, false>::lanes; ++l)
      largest = peaks[0][l] > largest ? peaks[0][l] : largest;
    found.merge({sum != sum ? sum : largest, 0, a[i] - radius, a[i] + radius,
                 largest > 0 ? largest : __builtin_inf()});
  }
  T worst[kPanelRows] = {};
  if (mirrored)
    for_mirrored(
        A, top, [=](Index) { return lesser(top + kPanelRows, A.rows); },
        [&](Index, Index, Index c, T a, T b) {
          const T size = a - b > b - a ? a - b : b - a;
          worst[c] = size > worst[c] ? size : worst[c];
        });
  for (const T size : worst)
    found.asymmetry = size > found.asymmetry ? size : found.asymmetry;
  return found;
}

// Of the square matrices that lie one below another in A. Traffic: A once, or one and a half times
// if it is `mirrored`.
template <class T> void dense_survey(Matrix<T> A, bool mirrored, DenseSurvey *out, int threads) {
  const Index n = A.cols, panels = ceil_div(n, kPanelRows), count = A.rows / n;
  Scratch<DenseSurvey> found(count * panels);
  in_parallel(useful_threads(threads, A.rows * n), [&](Team team) {
    [[maybe_unused]] KeepDenormals keep;
    // Whole matrices stay with one thread if there are enough; later panels take longer.
    const Index run = count >= team.size ? panels : 1;
    for (Index first = run * team.member; first < count * panels; first += run * team.size)
      for (Index p = first; p < first + run; ++p)
        found[p] = survey_panel(Matrix<T>{A.row(p / panels * n), n, n, A.stride},
                                p % panels * kPanelRows, mirrored);
  });
  for (Index m = 0; m < count; ++m) {
    out[m] = {};
    for (Index p = 0; p < panels; ++p)
      out[m].merge(found[m * panels + p]);
  }
}

} // namespace subeig::SUBEIG_ISA
