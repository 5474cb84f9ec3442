// The small eigenproblems of Rayleigh-Ritz. A vector is a row of coefficients, so that every update
// runs along memory, and rows are padded to whole vectors.
#pragma once

#include "../recurrence.h"
#include "panels.h"

namespace subeig::SUBEIG_ISA {

using Square = Panel<double>;

// to += factor from, in the whole runs of eight that cover [first, last).
SUBEIG_INLINE void add_multiple(Index first, Index last, double factor, const double *from,
                                double *to) {
  for (Index run = first / 8 * 8; run < last; run += 8) {
#pragma omp simd
    for (int j = 0; j < 8; ++j)
      to[run + j] += factor * from[run + j];
  }
}

// Gram-Schmidt in the inner product G, which is overwritten. The first `firm` vectors are taken in
// order, and then the most independent one, while it keeps the share `least` of its square.
// Returns how many rows of Q it has filled, and sets `firm` to how many of those are firm.
inline Index orthonormal_rows(Matrix<double> G, Index &firm, double least, Matrix<double> Q) {
  const Index width = G.cols, given = firm;
  const Square rests(width, width);
  Scratch<double> weights(width);
  Scratch<Index> order(width);
  for (Index i = 0; i < width; ++i)
    weights[i] = G.row(i)[i] > 1e-150 ? 1 / G.row(i)[i] : 0, order[i] = i, rests.row(i)[i] = 1;
  const auto share = [&](Index i) { return G.row(i)[i] * weights[i]; };
  Index rank = firm = 0;
  for (Index step = 0; step < width; ++step) {
    Index best = step;
    for (Index other = step + 1; step >= given && other < width; ++other)
      best = share(order[other]) > share(order[best]) ? other : best;
    const Index i = order[best], done = lesser(step, given), reach = i < given ? i + 1 : width;
    order[best] = order[step];
    if (!(share(i) > least))
      continue;
    const double inverse = 1 / G.row(i)[i];
    for (Index other = step + 1; other < width; ++other) {
      const Index j = order[other];
      const double factor = -G.row(i)[j] * inverse;
      add_multiple(done, width, factor, G.row(i), G.row(j));
      add_multiple(0, reach, factor, rests.row(i), rests.row(j));
    }
    add_multiple(0, reach, __builtin_sqrt(inverse), rests.row(i), Q.row(rank++));
    firm += step < given;
  }
  return rank;
}

// Calls body(strip) for strips of a panel's columns, each of which stays in the first cache.
template <class Body> void for_panel_strips(Matrix<double> Q, Body body) {
  constexpr int lanes = kLanesOf<double>, wide = 4, narrow = panel_width<double>(1) / lanes;
  Index left = 0;
  for (; left + wide * lanes <= Q.stride; left += wide * lanes)
    body(Strip<double, wide, false>{left, lanes});
  for (; left < Q.cols; left += narrow * lanes)
    body(Strip<double, narrow, false>{left, lanes});
}

// Householder's reduction of the symmetric H. Its row i becomes the reflector v of I - v v^T.
inline void tridiagonalize_rows(Matrix<double> H, double *diagonal, double *beside) {
  const Index order = H.rows;
  const Square room(1, order);
  double *image = room.row(0);
  for (Index i = 0; i < order; ++i) {
    double *v = H.row(i), square = 0, curvature = 0;
    diagonal[i] = v[i], beside[i] = 0;
    for (Index j = i + 1; j < order; ++j)
      square += v[j] * v[j];
    std::memset(v, 0, (square < 1e-280 ? order : i + 1) * sizeof(double));
    if (square < 1e-280)
      continue;
    beside[i] = -__builtin_copysign(__builtin_sqrt(square), v[i + 1]);
    const double scale = 1 / __builtin_sqrt(square - beside[i] * v[i + 1]);
    const Index first = (i + 1) / 8 * 8;
    v[i + 1] -= beside[i];
    for (Index j = i + 1; j < order; ++j)
      v[j] *= scale;
    for_panel_strips({nullptr, 0, order - first, H.stride - first}, [&](auto strip) {
      strip.first += first;
      typename decltype(strip)::Vector sum[strip.count] = {};
      for (Index j = i + 1; j < order; ++j)
        for (int part = 0; part < strip.count; ++part)
          sum[part] += v[j] * strip.load(H.row(j), part);
      for (int part = 0; part < strip.count; ++part)
        strip.store(image, part, sum[part]);
    });
    for (Index j = i + 1; j < order; ++j)
      curvature += v[j] * image[j];
    add_multiple(first, order, -curvature / 2, v, image);
    for (Index j = i + 1; j < order; ++j) {
      double *row = H.row(j);
      const double left = v[j], right = image[j];
      for (Index run = first; run < order; run += 8) {
#pragma omp simd
        for (int l = 0; l < 8; ++l)
          row[run + l] -= left * image[run + l] + right * v[run + l];
      }
    }
  }
}

// The rows of Q take those reflectors.
inline void reflect_rows(Matrix<double> reflectors, Matrix<double> Q) {
  for_panel_strips(Q, [&](auto strip) {
    for (Index i = 0; i + 1 < Q.rows; ++i) {
      const double *v = reflectors.row(i);
      typename decltype(strip)::Vector sum[strip.count] = {};
      for (Index j = i + 1; j < Q.rows; ++j)
        for (int part = 0; part < strip.count; ++part)
          sum[part] += v[j] * strip.load(Q.row(j), part);
      for (Index j = i + 1; j < Q.rows; ++j)
        for (int part = 0; part < strip.count; ++part)
          strip.store(Q.row(j), part, strip.load(Q.row(j), part) - v[j] * sum[part]);
    }
  });
}

// Sweeps of plane rotations on the rows of Q. They are gathered, so that a strip of Q takes many
// while it is in the first cache, and with the row that they share in registers.
class Rotations {
public:
  explicit Rotations(Matrix<double> Q) : Q_(Q), turns_(2 * kMostSweeps * Q.rows) {}

  // Room for the cosine and sine between each row i of these and the next.
  double *new_sweep(Range rows) {
    if (count_ == kMostSweeps)
      apply();
    sweeps_[count_] = rows;
    return &turns_[2 * Q_.rows * count_++];
  }

  void apply() {
    for_panel_strips(Q_, [&](auto strip) { apply_to(strip); });
    count_ = 0;
  }

private:
  template <int C> void apply_to(Strip<double, C, false> strip) const {
    for (int sweep = 0; sweep < count_; ++sweep) {
      const auto [first, last] = sweeps_[sweep];
      const double *turns = &turns_[2 * Q_.rows * sweep];
      typename Strip<double, C, false>::Vector upper[C];
      for (int v = 0; v < C; ++v)
        upper[v] = strip.load(Q_.row(first), v);
      for (Index i = first; i < last; ++i) {
        const double c = turns[2 * i], s = turns[2 * i + 1];
#pragma GCC unroll 4
        for (int v = 0; v < C; ++v) {
          const auto lower = strip.load(Q_.row(i + 1), v);
          strip.store(Q_.row(i), v, c * upper[v] + s * lower);
          upper[v] = c * lower - s * upper[v];
        }
      }
      for (int v = 0; v < C; ++v)
        strip.store(Q_.row(last), v, upper[v]);
    }
  }

  static constexpr int kMostSweeps = 16;
  Matrix<double> Q_;
  Scratch<double> turns_;
  Range sweeps_[kMostSweeps];
  int count_ = 0;
};

// The QR iteration with Wilkinson's shift. The rows of Q take its rotations.
inline bool diagonalize_rows(Index order, double *diagonal, double *beside, Matrix<double> Q) {
  const auto negligible = [&](Index i) {
    const double size = __builtin_fabs(diagonal[i]) + __builtin_fabs(diagonal[i + 1]);
    return __builtin_fabs(beside[i]) <= 0x1p-54 * size + 1e-140;
  };
  Rotations rotations(Q);
  Index sweeps = 0;
  for (Index last = order - 1; last > 0;) {
    if (negligible(last - 1)) {
      --last;
      continue;
    }
    if (++sweeps > 30 * order)
      return false;
    Index first = last - 1;
    while (first > 0 && !negligible(first - 1))
      --first;
    const double half = (diagonal[last - 1] - diagonal[last]) / 2, off = beside[last - 1];
    const double root = __builtin_copysign(__builtin_sqrt(half * half + off * off), half);
    double x = diagonal[first] - diagonal[last] + off * off / (half + root), bulge = beside[first];
    double *sweep = rotations.new_sweep({first, last});
    for (Index i = first; i < last; ++i) {
      const double square = x * x + bulge * bulge, length = __builtin_sqrt(square);
      const bool turns = square > 1e-290;
      const double c = turns ? x / length : 1, s = turns ? bulge / length : 0;
      if (i > first)
        beside[i - 1] = turns ? length : x;
      const double turn = s * (diagonal[i + 1] - diagonal[i]) + 2 * c * beside[i];
      diagonal[i] += s * turn, diagonal[i + 1] -= s * turn;
      x = beside[i] = c * turn - beside[i];
      if (i + 1 < last)
        bulge = s * beside[i + 1], beside[i + 1] *= c;
      sweep[2 * i] = c, sweep[2 * i + 1] = s;
    }
  }
  rotations.apply();
  return true;
}

// out = Q H Q^T, from as many rows of H as Q_left has columns.
inline void project(Matrix<double> Q_left, Matrix<double> H, Matrix<double> Q, Matrix<double> out) {
  const Square half(Q_left.rows, H.cols), flipped(Q.cols, Q.rows);
  for (Index i = 0; i < Q.rows; ++i)
    for (Index j = 0; j < Q.cols; ++j)
      flipped.row(j)[i] = Q.row(i)[j];
  multiply_panels(Q_left, H, half.all());
  multiply_panels(half.all(), flipped.all(), out);
}

// One Newton step on the first `count` eigenvectors of T, the rows of U. The QR iteration leaves
// errors of some fifty epsilon, and vectors near the first axes can have far smaller ones.
inline void polish_rows(Matrix<double> T, Matrix<double> U, double *values, Index count) {
  constexpr double least_gap = 1e-6; // of T's scale, for a step whose square is negligible
  const Index order = T.rows;
  const Square residuals(count, order), flipped(order, order), step(count, order);
  const Matrix<double> first{U.data, count, order, U.stride};
  multiply_panels(first, T, residuals.all());
  for (Index i = 0; i < order; ++i)
    for (Index j = 0; j < order; ++j)
      flipped.row(j)[i] = U.row(i)[j];
  for (Index i = 0; i < count; ++i)
    add_multiple(0, order, -values[i], U.row(i), residuals.row(i));
  multiply_panels(residuals.all(), flipped.all(), step.all());
  for (Index i = 0; i < count; ++i) {
    const double change = step.row(i)[i];
    for (Index j = i; j < order; ++j) { // among themselves they turn, and so stay orthonormal
      const double gap = values[i] - values[j], own = step.row(i)[j];
      const double coupling = j < count ? (own + step.row(j)[i]) / 2 : own;
      step.row(i)[j] = fabs(gap) > least_gap ? coupling / gap : 0;
      if (j < count)
        step.row(j)[i] = -step.row(i)[j];
    }
    values[i] += change;
  }
  multiply_panels(step.all(), U, residuals.all());
  for (Index i = 0; i < count; ++i)
    add_multiple(0, order, 1, residuals.row(i), U.row(i));
}

// The eigenpairs of the upper triangle of T, by rank, as combinations of the rows of Q. The first
// `polished` are as accurate as they can be.
inline bool ranked_pairs(Matrix<double> T, Matrix<double> Q, double center, double unit,
                         Ranking ranking, Index polished, double *values, Matrix<double> S) {
  const Index rank = T.rows;
  const Square reduced(rank, rank), found(rank, rank), U(rank, rank), vectors(rank, Q.cols);
  Scratch<double> diagonal(rank), keys(rank);
  for (Index i = 0; i < rank; ++i) {
    for (Index j = 0; j < rank; ++j)
      reduced.row(i)[j] = T.row(i)[j] = T.row(lesser(i, j))[greater(i, j)];
    found.row(i)[i] = 1;
  }
  tridiagonalize_rows(reduced.all(), diagonal.get(), keys.get());
  reflect_rows(reduced.all(), found.all());
  if (!diagonalize_rows(rank, diagonal.get(), keys.get(), found.all()))
    return false;
  for (Index i = 0; i < rank; ++i)
    keys[i] = ranking.key(center + diagonal[i] / unit);
  for (Index i = 0; i < rank; ++i) {
    Index place = 0;
    for (Index j = 0; j < rank; ++j)
      place += keys[j] < keys[i] || (keys[j] == keys[i] && j < i);
    values[place] = diagonal[i];
    std::memcpy(U.row(place), found.row(i), rank * sizeof(double));
  }
  polish_rows(T, U.all(), values, lesser(polished, rank));
  multiply_panels(U.all(), Q, vectors.all());
  for (Index i = 0; i < rank; ++i) {
    values[i] = center + values[i] / unit;
    for (Index j = 0; j < S.rows; ++j)
      S.row(j)[i] = vectors.row(i)[j];
  }
  return true;
}

inline void fill(Matrix<double> B, double value) {
  for (Index i = 0; i < B.rows; ++i)
    for (Index j = 0; j < B.cols; ++j)
      B.row(i)[j] = value;
}

inline void projected_pairs(Matrix<double> G, Matrix<double> H, Ranking ranking,
                            double least_independence, Matrix<double> out) {
  const Index width = G.cols;
  const Square inner(width, width), image(width, width), Q(width, width), T(width, width);
  pack(G, Range{0, width}, inner.all(), 0);
  double size = 0, poison = 0, amplification = 0;
  for (Index i = 0; i < width; ++i)
    for (Index j = 0; j < width; ++j)
      poison += 0 * (image.row(i)[j] = H.row(i)[j]);
  Index firm = width;
  const Index rank = poison == 0 ? orthonormal_rows(inner.all(), firm, 0, Q.all()) : 0;
  for (Index i = 0; i < rank; ++i)
    for (Index j = 0; j <= i; ++j)
      amplification = fmax(amplification, Q.row(i)[j] * Q.row(i)[j] * G.row(j)[j]);
  const Matrix<double> S{out.row(2), width, width, out.stride};
  bool solved = rank == width && amplification * least_independence * least_independence < 1;
  if (solved) {
    project(Q.all(), image.all(), Q.all(), T.all());
    for (Index i = 0; i < width; ++i)
      for (Index j = 0; j < width; ++j)
        size = fmax(size, fabs(T.row(i)[j]));
    const double unit = size > 1e-290 ? ldexp(1, -ilogb(size)) : 1;
    for (Index i = 0; i < width; ++i)
      for (Index j = 0; j < width; ++j)
        T.row(i)[j] *= unit;
    solved = ranked_pairs(T.all(), Q.all(), 0, unit, ranking, width, out.row(1), S);
  }
  if (!solved) {
    fill(out, 0);
    for (Index j = 0; j < width; ++j)
      S.row(j)[j] = 1;
  }
  fill({out.data, 1, width, 0}, solved ? amplification : HUGE_VAL);
}

inline void basis_pairs(Matrix<double> grams, const double *shifts, Index k, Projection how,
                        Ranking ranking, Matrix<double> out) {
  const Index width = grams.cols;
  const Square G(width, width), H(width, width), E(k, width), Q(width, width), T(width, width);
  double poison = 0;
  for (Index i = 0; i < width; ++i)
    for (Index j = 0; j < width; ++j) {
      const double g = G.row(i)[j] = grams.row(i)[j];
      double h = grams.row(width + i)[j];
      if (i < k)
        h = (E.row(i)[j] = h / kResidualScale) + how.unit * (shifts[i] - how.center) * g;
      if (j >= i)
        H.row(i)[j] = H.row(j)[i] = h;
      poison += 0 * g + 0 * h;
    }
  Index firm = k;
  const Index rank = poison == 0 ? orthonormal_rows(G.all(), firm, how.least, Q.all()) : 0;
  const Matrix<double> basis = Q.part(rank, width), S{out.row(3), width, out.cols, out.stride};
  project(basis, H.all(), basis, T.all());
  // The rest is orthogonal to X, so only X's residuals couple the two.
  const Square coupling(firm, rank);
  project(Q.part(firm, k), E.all(), basis, coupling.all());
  for (Index i = 0; i < rank; ++i)
    for (Index j = greater(i, firm); j < rank; ++j) {
      const double toward = (i == j) * how.unit * (how.toward - how.center);
      T.row(i)[j] = i < firm ? coupling.row(i)[j] : T.row(i)[j] + how.pull * (toward - T.row(i)[j]);
    }
  fill(out, 0);
  if (!rank ||
      !ranked_pairs(T.part(rank, rank), basis, how.center, how.unit, ranking, k, out.row(1), S))
    return fill(out, NAN);
  const double *all = out.row(1);
  double notes[] = {double(rank), all[0], all[0]};
  for (Index i = 1; i < rank; ++i)
    notes[1] = fmin(notes[1], all[i]), notes[2] = fmax(notes[2], all[i]);
  std::memcpy(out.row(0), notes, lesser(3, out.cols) * sizeof(double));
  for (Index j = rank; j < out.cols; ++j)
    out.row(1)[j] = out.row(1)[rank - 1];
  for (Index i = k; i < width; ++i)
    for (Index j = 0; j < out.cols; ++j)
      out.row(2)[j] += grams.row(i)[i] * S.row(i)[j] * S.row(i)[j];
}

} // namespace subeig::SUBEIG_ISA
