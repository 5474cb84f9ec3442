// Tridiagonal matrices with entries near one: their eigenvalues, shifted solves, and chosen
// eigenvectors. The recurrences are serial, so the lanes hold different matrices or shifts.
#pragma once

#include "columns.h"
#include "products.h"
#include "reduction.h"

namespace subeig::SUBEIG_ISA {

constexpr double kEpsilon = 0x1p-52;

struct Tridiagonal {
  const ReducedRow *rows;
  Index n;
  double *values; // ascending

  double norm() const { return __builtin_fmax(__builtin_fmax(-values[0], values[n - 1]), 1); }
};

// One QR step on rows [0, last] without square roots (Pal, Walker and Kahan; Parlett, section
// 8.15). squares[i] couples rows i and i + 1. It passes through a zero there, so no lane need know
// where another's matrix splits or ends.
inline void qr_sweep(Line *d, Line *squares, Index last, const Line &shift) {
  using Part = Line::Part;
  const Part zero{}, one = zero + 1;
  Line c, s, gamma, p;
  for (int h = 0; h < Line::parts; ++h) {
    c.part[h] = one, s.part[h] = zero;
    gamma.part[h] = d[0].part[h] - shift.part[h];
    p.part[h] = gamma.part[h] * gamma.part[h];
  }
  for (Index i = 0; i <= last; ++i)
#pragma GCC unroll 4
    for (int h = 0; h < Line::parts; ++h) {
      // A negligible coupling counts as none, so that any other dwarfs a p that vanishes.
      const Part b = squares[i].part[h] < 1e-60 ? zero : squares[i].part[h];
      const Part r = p.part[h] + b, alpha = d[i + 1].part[h];
      const Part old_c = c.part[h], old_gamma = gamma.part[h], sigma = shift.part[h];
      const auto split = b == 0, vanishes = p.part[h] < 1e-280;
      squares[i - 1].part[h] = s.part[h] * r;
      const Part inverse_c = r / p.part[h];
      c.part[h] = split ? one : p.part[h] / r;
      s.part[h] = split ? zero : b / r;
      const Part g = gamma.part[h] = c.part[h] * (alpha - sigma) - s.part[h] * old_gamma;
      d[i].part[h] = old_gamma + (split ? sigma : alpha - g);
      p.part[h] = split ? g * g : vanishes ? old_c * b : g * g * inverse_c;
    }
}

// The eigenvalues of up to kLanes matrices of any orders; NaN if the iteration fails. A matrix gets
// the same bits in any company. `room` has 2 n + 4 lines.
inline void eigenvalues(const Tridiagonal *matrices, int count, Line *room) {
  constexpr int most_sweeps = 60;
  Index end[kLanes], n = 0;
  int sweeps[kLanes] = {};
  for (int l = 0; l < count; ++l)
    n = greater(n, end[l] = matrices[l].n);
  std::memset(static_cast<void *>(room), 0, (2 * n + 4) * sizeof(Line));
  Line *d = room, *squares = room + n + 2, shift{};
  for (int l = 0; l < count; ++l)
    for (Index i = 0; i < end[l]; ++i) {
      const ReducedRow &row = matrices[l].rows[i];
      d[i][l] = row.diagonal, squares[i - 1][l] = row.off_diagonal * row.off_diagonal;
    }
  // Beside the largest entry, or beside its own values, whose rounding no sweep can go below.
  const auto is_coupled = [&](Index i, int l) {
    return squares[i - 1][l] > kEpsilon * kEpsilon * __builtin_fmax(1. / 16, d[i][l] * d[i][l]);
  };
  for (;;) {
    Index last = 0;
    for (int l = 0; l < count; ++l) {
      Index i = end[l] - 1;
      for (; i >= 0 && (!is_coupled(i, l) || sweeps[l] > most_sweeps); --i) {
        const double value = sweeps[l] > most_sweeps ? __builtin_nan("") : d[i][l];
        double *place = matrices[l].values + i, *const past = matrices[l].values + matrices[l].n;
        for (; place + 1 < past && !(place[1] >= value); ++place)
          place[0] = place[1];
        *place = value;
        squares[i - 1][l] = 0, sweeps[l] = 0;
      }
      end[l] = i + 1, last = greater(last, i), ++sweeps[l];
      if (i > 0) { // Wilkinson's shift
        const double half = (d[i - 1][l] - d[i][l]) / 2, b = squares[i - 1][l];
        shift[l] = d[i][l] - b / (half + __builtin_copysign(__builtin_sqrt(half * half + b), half));
      }
    }
    if (!last)
      return;
    qr_sweep(d, squares, last, shift);
  }
}

// Only the `low` least and the `high` greatest eigenvalues, by bisection: as many lie below a point
// as T minus that point has negative pivots. Evenly spaced values stand in for those between.
inline void outer_eigenvalues(Tridiagonal T, Index low, Index high, Team team) {
  using Part = Line::Part;
  double diagonal = 0, coupling = 0;
  for (Index i = 0; i < T.n; ++i) {
    diagonal = __builtin_fmax(diagonal, __builtin_fabs(T.rows[i].diagonal));
    coupling = __builtin_fmax(coupling, i ? __builtin_fabs(T.rows[i].off_diagonal) : 0);
  }
  const Index count = low + high, skipped = T.n - count;
  for (Index first = kLanes * team.member; first < count; first += kLanes * team.size) {
    Line point{}, number{};
    for (int l = 0; l < kLanes; ++l)
      number[l] = double(first + l + (first + l < low ? 0 : skipped));
    double step = diagonal + 2 * coupling; // Gershgorin's bound, at most three times the norm
    for (int bit = 0; bit < 55; ++bit) {
      Line pivot{}, below{};
      for (Part &part : pivot.part)
        part += 1;
      for (Index i = 0; i < T.n; ++i) {
        // The floor keeps 0 / 0 away. A zero pivot is followed by an infinite one, which is right.
        const double off = i ? T.rows[i].off_diagonal : 0, square = off * off + 1e-290;
        for (int h = 0; h < Line::parts; ++h) {
          pivot.part[h] = (T.rows[i].diagonal + 0.0 - point.part[h]) - square / pivot.part[h];
          below.part[h] += pivot.part[h] < 0 ? Part{} + 1 : Part{};
        }
      }
      step /= 2;
      for (int h = 0; h < Line::parts; ++h)
        point.part[h] += below.part[h] > number.part[h] ? Part{} - step : Part{} + step;
    }
    for (int l = 0; l < kLanes && first + l < count; ++l)
      T.values[Index(number[l])] = point[l];
  }
  team.wait();
  const double before = T.values[low - 1],
               spacing = (T.values[T.n - high] - before) / (skipped + 1);
  for (Index j = 0; team.member == 0 && j < skipped; ++j)
    T.values[low + j] = before + double(j + 1) * spacing;
}

// T - shift = P L U for each lane's shift. A pivot is at least a rounding error of T.
class ShiftedSolver {
  using Part = Line::Part;
  struct Row {
    Line inverse_pivot, upper, factor, swapped; // the last is T[i + 1, i + 2] if rows swap, or NaN
  };

public:
  static constexpr Index kLinesPerRow = 4;

  ShiftedSolver(Tridiagonal T, const Line &shift, Line *room)
      : n_(T.n), rows_(reinterpret_cast<Row *>(room)) {
    const Part zero{}, least = zero + kEpsilon * T.norm() / 4, kept = zero + __builtin_nan("");
    Line a, b;
    for (int h = 0; h < Line::parts; ++h) {
      a.part[h] = T.rows[0].diagonal - shift.part[h];
      b.part[h] = zero + (n_ > 1 ? T.rows[1].off_diagonal : 0);
    }
    for (Index i = 0; i < n_; ++i) {
      const Part below = zero + (i + 1 < n_ ? T.rows[i + 1].off_diagonal : 0);
      const Part beyond = zero + (i + 2 < n_ ? T.rows[i + 2].off_diagonal : 0);
      const double diagonal = i + 1 < n_ ? T.rows[i + 1].diagonal : 0;
#pragma GCC unroll 4
      for (int h = 0; h < Line::parts; ++h) {
        const Part next = diagonal - shift.part[h];
        const Part own = magnitude(a.part[h]) < least ? least : a.part[h];
        const auto swaps = magnitude(below) > magnitude(own);
        const Part inverse = 1 / (swaps ? below : own), upper = swaps ? next : b.part[h];
        const Part factor = (swaps ? own : below) * inverse;
        a.part[h] = (swaps ? b.part[h] : next) - factor * upper;
        b.part[h] = swaps ? -factor * beyond : beyond;
        Row &row = rows_[i];
        row.inverse_pivot.part[h] = inverse, row.upper.part[h] = upper;
        row.factor.part[h] = factor, row.swapped.part[h] = swaps ? beyond : kept;
      }
    }
  }

  // x = (T - shift)^-1 x
  void solve(Line *x) const {
    Line carried = x[0], one{}, two{};
    for (Index i = 0; i + 1 < n_; ++i)
#pragma GCC unroll 4
      for (int h = 0; h < Line::parts; ++h) {
        const auto swaps = rows_[i].swapped.part[h] == rows_[i].swapped.part[h];
        const Part next = x[i + 1].part[h], top = x[i].part[h] = swaps ? next : carried.part[h];
        carried.part[h] = (swaps ? carried.part[h] : next) - rows_[i].factor.part[h] * top;
      }
    x[n_ - 1] = carried;
    for (Index i = n_ - 1; i >= 0; --i)
#pragma GCC unroll 4
      for (int h = 0; h < Line::parts; ++h) {
        const Row &row = rows_[i];
        const Part far = row.swapped.part[h] == row.swapped.part[h] ? row.swapped.part[h] : Part{};
        const Part rest = x[i].part[h] - far * two.part[h] - row.upper.part[h] * one.part[h];
        two.part[h] = one.part[h];
        x[i].part[h] = one.part[h] = rest * row.inverse_pivot.part[h];
      }
  }

private:
  const Index n_;
  Row *const rows_;
};

// Normalises the columns, and returns the least of the first `count` squared norms.
inline double normalize(Line *x, Index n, int count) {
  Line sums{}, factors{};
  for (Index i = 0; i < n; ++i)
    sums.add(x[i], x[i]);
  double least = __builtin_inf();
  for (int l = 0; l < count; ++l)
    factors[l] = 1 / __builtin_sqrt(sums[l]), least = sums[l] < least ? sums[l] : least;
  for (Index i = 0; i < n; ++i)
    for (int h = 0; h < Line::parts; ++h)
      x[i].part[h] *= factors.part[h];
  return least;
}

// Gram-Schmidt on the unit columns of a strip, after those of the `earlier` strips before it
// that `matter`.
template <class Matter>
void orthogonalize(Line *x, Index n, int count, Index earlier, Matter matter) {
  const Matrix<double> X = as_block(x, n);
  for (int round = 0; round < 3; ++round) {
    for (Index s = earlier; s > 0; --s) {
      if (!matter(earlier - s))
        continue;
      double shares[kLanes * kLanes] = {}, saved[kTileRows * kLanes];
      add_gram(as_block(x - s * n, n), X, false, {0, n}, shares);
      for (double &share : shares)
        share = -share;
      multiply_rows(as_block(x - s * n, n), {shares, kLanes, kLanes, kLanes}, X, X, {0, n}, saved);
    }
    for (int j = 0; j + 1 < count; ++j) {
      Line sums{}, others{};
      for (Index i = 0; i + 1 < n; i += 2)
        sums.add(x[i][j], x[i]), others.add(x[i + 1][j], x[i + 1]);
      sums.add(n % 2 * x[n - 1][j], x[n - 1]);
      sums.add(1.0, others);
      Line shares{};
      shares.add(-1 / sums[j], sums);
      for (int l = 0; l <= j; ++l)
        shares[l] = 0;
      for (Index i = 0; i < n; ++i)
        x[i].add(x[i][j], shares);
    }
    if (normalize(x, n, count) > 0.5)
      return;
  }
}

constexpr double kCrowded = 1e-9; // the gap, over the norm, below which values are close

// Where inverse iteration aims for value j, and whether that has close neighbours. Values that
// rounding cannot tell apart share a shift a little way off, which favours none of their vectors.
inline double shift_for(Tridiagonal T, Index j, bool &crowded) {
  const double *v = T.values, tight = (6 + __builtin_sqrt(T.n) / 2) * kEpsilon * T.norm();
  Index low = j, high = j;
  while (low > 0 && v[low] - v[low - 1] < tight)
    --low;
  while (high + 1 < T.n && v[high + 1] - v[high] < tight)
    ++high;
  const double below = low > 0 ? v[low] - v[low - 1] : __builtin_inf();
  const double above = high + 1 < T.n ? v[high + 1] - v[high] : __builtin_inf();
  crowded |= low < high || __builtin_fmin(below, above) < kCrowded * T.norm();
  if (low == high)
    return v[j];
  const double offset =
      __builtin_fmin(3 * (v[high] - v[low] + tight), __builtin_fmax(below, above) / 4);
  return above > below ? v[high] + offset : v[low] - offset;
}

// The vectors of the `chosen` values by inverse iteration, in strips of kLanes that follow one
// another in x. It can fail where many values lie a few rounding errors apart: callers check.
inline void eigenvectors(Tridiagonal T, const Index *chosen, Index count, Line *x, Line *room) {
  for (Index first = 0; first < count; first += kLanes, x += T.n) {
    const int width = int(lesser(kLanes, count - first));
    bool crowded = false;
    Line shift{};
    for (int l = 0; l < width; ++l)
      shift[l] = shift_for(T, chosen[first + l], crowded);
    std::uint32_t keys[kLanes];
    for (int l = 0; l < kLanes; ++l)
      keys[l] = scramble(std::uint32_t(l < width ? chosen[first + l] + 1 : 0));
    for (Index i = 0; i < T.n; ++i)
#pragma omp simd
      for (int l = 0; l < kLanes; ++l)
        x[i][l] = std::int32_t(scramble(keys[l] + std::uint32_t(i)));
    const ShiftedSolver solver(T, shift, room);
    for (int left = crowded ? 3 : 2; left > 0; --left) {
      solver.solve(x);
      if (crowded || left == 1) {
        normalize(x, T.n, width);
        // Before the last round, only a close value's vector could take over a column.
        orthogonalize(x, T.n, width, first / kLanes, [&](Index strip) {
          bool close = left == 1;
          for (int pair = 0; pair < width * kLanes && !close; ++pair) {
            const double other = T.values[chosen[strip * kLanes + pair % kLanes]];
            close = __builtin_fabs(shift[pair / kLanes] - other) < kCrowded * T.norm();
          }
          return close;
        });
      }
    }
  }
}

} // namespace subeig::SUBEIG_ISA
