// What the CPU's and the GPU's kernels for a pass of block Davidson share.
#pragma once

#include <cmath>

#include "views.h"

namespace subeig {

// Residuals are held times this, which keeps them clear of float32's underflow.
constexpr double kResidualScale = 0x1p20;

// That of torch_subeig/_kernels/projection.py.
struct Ranking {
  double sign, center;
  bool folded;
  SUBEIG_INLINE double key(double value) const {
    return sign * (folded ? fabs(value - center) : value);
  }
};

// That of the same file.
struct Projection {
  double center, unit, least, pull, toward;
};

// That of the same file. As many columns of N count as AN has.
struct BasisBlocks {
  Block X, N, Z, R, AN, AZ, W;
  Block known_neighbours() const { return {N.data, N.rows, AN.cols, N.stride, N.itemsize}; }
};

// The parts of what `basis_pairs` found that give the next X and N, and the values of X.
inline Block leading_vectors(Block found, const BasisBlocks &V) {
  return {found.as<double>().row(3), found.cols, V.X.cols + V.N.cols, found.stride, found.itemsize};
}
inline Block leading_values(Block found, const BasisBlocks &V) {
  return {found.as<double>().row(1), 1, V.X.cols, 0, found.itemsize};
}

// Column j of `weights`: rows a and b of each step, for the polynomial that is one at `shift`.
template <class T>
SUBEIG_INLINE void fill_weights(double shift, double center, double radius, Index j,
                                Matrix<T> weights) {
  const double level = (shift - center) / radius;
  const double t = level > 1 || level < -1 ? level : level < 0 ? -1 : 1;
  double ratio = 1 / t;
  weights.row(0)[j] = T(ratio / radius), weights.row(1)[j] = 0;
  for (Index step = 1; 2 * step < weights.rows; ++step) {
    const double next = 1 / (2 * t - ratio);
    weights.row(2 * step)[j] = T(2 * next / radius), weights.row(2 * step + 1)[j] = T(ratio * next);
    ratio = next;
  }
}

} // namespace subeig
