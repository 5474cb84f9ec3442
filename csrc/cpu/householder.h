// The compact WY form H = I - Y T Y^T: building it, and applying it.
#pragma once

#include "products.h"
#include "vectors.h"

namespace subeig::SUBEIG_ISA {

// out = B - Y (T (Y^T B)), with T^T if `transpose`. `out` may be B.
// Traffic: Y and B are read twice and out is written once; there is no tall temporary.
template <class F>
void apply_h(Matrix<F> Y, Matrix<F> T, Matrix<F> B, bool transpose, Matrix<F> out, int threads) {
  const Index k = Y.cols, m = B.cols;
  if (k * m == 1 && Y.stride == 1 && B.stride == 1 && out.data == B.data) {
    // Two vectors, as in Lanczos. Taken as rows, they fill the processor's lanes.
    const Matrix<F> y{Y.data, 1, Y.rows, Y.rows}, b{B.data, 1, B.rows, B.rows};
    double share;
    row_dots(y, b, &share, threads);
    share *= -T.row(0)[0];
    return row_combine(Matrix<double>{&share, 1, 1, 1}, y, b, true, threads);
  }
  Scratch<double> inner(k * m), line(m);
  Scratch<F> S(k * m);
  gram(Y, B, false, inner.get(), threads);
  for (Index i = 0; i < k; ++i) {
    for (Index j = 0; j < m; ++j)
      line[j] = 0;
    for (Index l = 0; l < k; ++l) {
      const double t = transpose ? T.row(l)[i] : T.row(i)[l];
      for (Index j = 0; j < m; ++j)
        line[j] -= t * inner[l * m + j];
    }
    for (Index j = 0; j < m; ++j)
      S[i * m + j] = F(line[j]);
  }
  multiply_add(Y, Matrix<F>{S.get(), k, m, m}, B, out, threads);
}

// Q - diag(signs) = Y U, and T = -U diag(signs) Y1^-T. The k x k head is factored in double; the
// other rows are then Y2 = Q2 U^-1, in one pass. Every pivot has magnitude at least one.
template <class F>
void modified_lu(Matrix<F> Q, Matrix<F> Y, Matrix<F> U, Matrix<F> T, F *signs, int threads) {
  const Index k = Q.cols;
  Scratch<double> storage(k * k), line(k);
  Scratch<F> inverse(k * k);
  const Matrix<double> head{storage.get(), k, k, k};
  for (Index i = 0; i < k; ++i)
    for (Index j = 0; j < k; ++j)
      head.row(i)[j] = Q.row(i)[j];
  for (Index j = 0; j < k; ++j) {
    signs[j] = head.row(j)[j] < 0 ? 1 : -1;
    head.row(j)[j] -= signs[j];
    for (Index i = j + 1; i < k; ++i) {
      const double factor = head.row(i)[j] /= head.row(j)[j];
      for (Index h = j + 1; h < k; ++h)
        head.row(i)[h] -= factor * head.row(j)[h];
    }
  }
  for (Index i = 0; i < k; ++i) {
    for (Index j = 0; j < k; ++j) {
      Y.row(i)[j] = j < i ? F(head.row(i)[j]) : F(j == i);
      U.row(i)[j] = j < i ? F(0) : F(head.row(i)[j]);
    }
    // Row i of T solves t Y1^T = -U[i, :] diag(signs).
    for (Index j = 0; j < k; ++j) {
      double t = j < i ? 0 : -head.row(i)[j] * signs[j];
      for (Index l = i; l < j; ++l)
        t -= line[l] * head.row(j)[l];
      T.row(i)[j] = F(line[j] = t);
    }
    // Row i of U^-1 solves w U = e_i.
    for (Index j = 0; j < k; ++j)
      line[j] = j == i;
    for (Index j = i; j < k; ++j) {
      const double w = line[j] / head.row(j)[j];
      inverse[i * k + j] = F(w);
      for (Index h = j + 1; h < k; ++h)
        line[h] -= w * head.row(j)[h];
    }
  }
  if (Q.rows > k)
    multiply_add<true>(Matrix<F>{Q.row(k), Q.rows - k, k, Q.stride},
                       Matrix<F>{inverse.get(), k, k, k}, Matrix<F>{},
                       Matrix<F>{Y.row(k), Y.rows - k, k, Y.stride}, threads);
}

} // namespace subeig::SUBEIG_ISA
