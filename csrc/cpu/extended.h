// The residual in double-double arithmetic. It lives in its own translation unit, extended.cpp,
// because the compiler must not contract its products and sums.
#pragma once

#include "../views.h"

namespace subeig::SUBEIG_ISA {

// high + low = A X - B diag(shifts). A is dense, with `values` its rows, if it has no offsets.
void extended_residual(Pattern A, Block values, Matrix<double> X, Matrix<double> B,
                       const double *shifts, Matrix<double> high, Matrix<double> low, int threads);

} // namespace subeig::SUBEIG_ISA
