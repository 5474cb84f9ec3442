#include "extended.h"

#include "parallel.h"

namespace subeig::SUBEIG_ISA {
namespace {

// (high, low) += a x, with both rounding errors kept: Dot2 of Ogita, Rump and Oishi (2005).
SUBEIG_INLINE void accumulate(double a, double x, double &high, double &low) {
  const double product = a * x, sum = high + product, taken = sum - high;
  low += ((high - (sum - taken)) + (product - taken)) + __builtin_fma(a, x, -product);
  high = sum;
}

} // namespace

void extended_residual(Pattern A, Block values, Matrix<double> X, Matrix<double> B,
                       const double *shifts, Matrix<double> high, Matrix<double> low, int threads) {
  const Index k = X.cols, entries = A.offsets ? A.offsets[A.rows] : A.rows * values.cols;
  with_type(values, [&](auto zero) {
    const auto a = values.as<decltype(zero)>();
    in_parallel(useful_threads(threads, 8 * entries * k), [&](Team team) {
      const Range rows = team.share(A.rows);
      for (Index i = rows.first; i < rows.last; ++i) {
        double *h = high.row(i), *l = low.row(i);
        for (Index c = 0; c < k; ++c) {
          h[c] = l[c] = 0;
          accumulate(-shifts[c], B.row(i)[c], h[c], l[c]);
        }
        const Range span = A.offsets ? Range{A.offsets[i], A.offsets[i + 1]} : Range{0, a.cols};
        for (Index e = span.first; e < span.last; ++e) {
          const double entry = A.offsets ? a.data[e] : a.row(i)[e];
          if (entry == 0)
            continue;
          const double *x = X.row(A.offsets ? A.columns[e] : e);
#pragma omp simd
          for (Index c = 0; c < k; ++c)
            accumulate(entry, x[c], h[c], l[c]);
        }
      }
    });
  });
}

} // namespace subeig::SUBEIG_ISA
