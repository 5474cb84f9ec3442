// The small eigenproblem of Rayleigh-Ritz on a basis that may lack rank. A vector is a row of
// coefficients, so that every update runs along memory.
#pragma once

#include "products.h"

namespace subeig::SUBEIG_ISA {

SUBEIG_INLINE void add_multiple(Index count, double factor, const double *from, double *to) {
#pragma omp simd
  for (Index j = 0; j < count; ++j)
    to[j] += factor * from[j];
}

// Gram-Schmidt in the inner product G, which is overwritten. The first `firm` vectors are taken in
// order, and then the most independent one, while it keeps the share `least` of its square.
// Returns how many rows of Q it has filled, and sets `firm` to how many of those are firm.
inline Index orthonormal_rows(Matrix<double> G, Index &firm, double least, Matrix<double> Q) {
  const Index width = G.cols, given = firm;
  Scratch<double> squares(width), rests(width * width);
  Scratch<Index> order(width);
  for (Index i = 0; i < width; ++i)
    squares[i] = G.row(i)[i], order[i] = i, rests[i * width + i] = 1;
  const auto share = [&](Index i) { return squares[i] > 0 ? G.row(i)[i] / squares[i] : 0; };
  Index rank = firm = 0;
  for (Index step = 0; step < width; ++step) {
    Index best = step;
    for (Index other = step + 1; step >= given && other < width; ++other)
      best = share(order[other]) > share(order[best]) ? other : best;
    const Index i = order[best];
    order[best] = order[step];
    if (!(share(i) > least))
      continue;
    const double square = G.row(i)[i];
    for (Index other = step + 1; other < width; ++other) {
      const Index j = order[other];
      const double factor = -G.row(i)[j] / square;
      add_multiple(width, factor, G.row(i), G.row(j));
      add_multiple(width, factor, &rests[i * width], &rests[j * width]);
    }
    add_multiple(width, 1 / __builtin_sqrt(square), &rests[i * width], Q.row(rank++));
    firm += step < given;
  }
  return rank;
}

// Householder's reduction of the symmetric H, which is overwritten. The rows of Q follow it.
inline void tridiagonalize_rows(Matrix<double> H, Matrix<double> Q, double *diagonal,
                                double *beside) {
  const Index order = H.rows;
  Scratch<double> image(order), mixture(Q.cols);
  for (Index i = 0; i < order; ++i) {
    const Index count = order - i - 1;
    double *v = H.row(i) + i + 1, square = 0, curvature = 0;
    for (Index j = 0; j < count; ++j)
      square += v[j] * v[j];
    diagonal[i] = H.row(i)[i], beside[i] = 0;
    if (square < 1e-280)
      continue;
    beside[i] = -__builtin_copysign(__builtin_sqrt(square), v[0]);
    const double weight = 1 / (square - beside[i] * v[0]);
    v[0] -= beside[i];
    std::memset(image.get(), 0, count * sizeof(double));
    std::memset(mixture.get(), 0, Q.cols * sizeof(double));
    for (Index j = 0; j < count; ++j) {
      add_multiple(count, weight * v[j], H.row(i + 1 + j) + i + 1, image.get());
      add_multiple(Q.cols, weight * v[j], Q.row(i + 1 + j), mixture.get());
    }
    for (Index j = 0; j < count; ++j)
      curvature += v[j] * image[j];
    add_multiple(count, -weight * curvature / 2, v, image.get());
    for (Index j = 0; j < count; ++j) {
      double *row = H.row(i + 1 + j) + i + 1;
      const double left = v[j], right = image[j], *w = image.get();
#pragma omp simd
      for (Index l = 0; l < count; ++l)
        row[l] -= left * w[l] + right * v[l];
      add_multiple(Q.cols, -v[j], mixture.get(), Q.row(i + 1 + j));
    }
  }
}

// The QR iteration with Wilkinson's shift. The rows of Q take its rotations.
inline bool diagonalize_rows(Index order, double *diagonal, double *beside, Matrix<double> Q) {
  const auto negligible = [&](Index i) {
    const double size = __builtin_fabs(diagonal[i]) + __builtin_fabs(diagonal[i + 1]);
    return __builtin_fabs(beside[i]) <= 0x1p-54 * size + 1e-140;
  };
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
    for (Index i = first; i < last; ++i) {
      const double length = __builtin_sqrt(x * x + bulge * bulge);
      const double c = length > 1e-150 ? x / length : 1, s = length > 1e-150 ? bulge / length : 0;
      if (i > first)
        beside[i - 1] = c * x + s * bulge;
      const double turn = s * (diagonal[i + 1] - diagonal[i]) + 2 * c * beside[i];
      diagonal[i] += s * turn, diagonal[i + 1] -= s * turn;
      x = beside[i] = c * turn - beside[i];
      if (i + 1 < last)
        bulge = s * beside[i + 1], beside[i + 1] *= c;
      double *upper = Q.row(i), *lower = Q.row(i + 1);
#pragma omp simd
      for (Index j = 0; j < Q.cols; ++j) {
        const double u = upper[j], l = lower[j];
        upper[j] = c * u + s * l, lower[j] = c * l - s * u;
      }
    }
  }
  return true;
}

// Solves H s = value G s, from the upper triangles that `mixed_grams` leaves: row i of H is
// shifts[i] G + scales[i] E. Returns the rank, or zero if an entry is not finite.
inline Index small_pairs(Matrix<double> grams, const double *shifts, const double *scales,
                         Index firm, double least, double bias, double *values, Matrix<double> S) {
  const Index width = grams.cols, area = width * width;
  Scratch<double> room(5 * area), diagonal(width), beside(width);
  const auto square = [&](int i) { return Matrix<double>{&room[i * area], width, width, width}; };
  Matrix<double> G = square(0), H = square(1), Q = square(2), half = square(3), flip = square(4);
  double poison = 0;
  for (Index i = 0; i < width; ++i)
    for (Index j = i; j < width; ++j) {
      const double g = grams.row(i)[j], h = shifts[i] * g + scales[i] * grams.row(width + i)[j];
      G.row(i)[j] = G.row(j)[i] = g, H.row(i)[j] = H.row(j)[i] = h, poison += 0 * h;
    }
  const Index rank = poison == 0 ? orthonormal_rows(G, firm, least, Q) : 0;
  Q.rows = half.rows = flip.cols = G.rows = G.cols = rank;
  for (Index i = 0; i < rank; ++i)
    for (Index j = 0; j < width; ++j)
      flip.row(j)[i] = Q.row(i)[j];
  multiply_cached(Q, H, half);
  multiply_cached(half, flip, G);
  for (Index i = 0; i < rank; ++i) {
    G.row(i)[i] += i < firm ? 0 : bias;
    for (Index j = 0; j < i; ++j)
      G.row(i)[j] = G.row(j)[i];
  }
  tridiagonalize_rows(G, Q, diagonal.get(), beside.get());
  if (!diagonalize_rows(rank, diagonal.get(), beside.get(), Q))
    return 0;
  for (Index i = 0; i < rank; ++i) {
    Index place = 0;
    for (Index j = 0; j < rank; ++j)
      place += diagonal[j] < diagonal[i] || (diagonal[j] == diagonal[i] && j < i);
    values[place] = diagonal[i];
    for (Index j = 0; j < width; ++j)
      S.row(j)[place] = Q.row(i)[j];
  }
  return rank;
}

} // namespace subeig::SUBEIG_ISA
