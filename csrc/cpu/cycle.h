// A whole block Lanczos cycle on a polynomial of a sparse matrix. Its steps are those that
// torch_subeig/_methods/block_lanczos takes one by one for any other operator.
#pragma once

#include "lanczos.h"
#include "slices.h"

namespace subeig::SUBEIG_ISA {

// B = P^-1 B, by Gauss-Jordan elimination with row pivots. P is spent. False if it is singular.
inline bool solve_small(Matrix<double> P, Matrix<double> B) {
  for (Index i = 0; i < P.rows; ++i) {
    Index best = i;
    for (Index l = i + 1; l < P.rows; ++l)
      best = __builtin_fabs(P.row(l)[i]) > __builtin_fabs(P.row(best)[i]) ? l : best;
    const double pivot = P.row(best)[i];
    if (pivot == 0)
      return false;
    for (const Matrix<double> &M : {P, B})
      for (Index j = 0; j < M.cols; ++j) {
        const double entry = M.row(best)[j];
        M.row(best)[j] = M.row(i)[j];
        M.row(i)[j] = entry / pivot;
      }
    for (Index l = 0; l < P.rows; ++l) {
      const double factor = l == i ? 0 : P.row(l)[i];
      for (const Matrix<double> &M : {P, B})
        for (Index j = 0; j < M.cols; ++j)
          M.row(l)[j] -= factor * M.row(i)[j];
    }
  }
  return true;
}

// Follows Galerkin's solution of (shift - B) z = V_0 load by a block LDL^T factorization.
class GalerkinResidual {
public:
  double residual = 0, size = 0; // the norms of the residual and of the solution

  GalerkinResidual(const double *load, double shift, Index width, Index steps)
      : b_(width), shift_(shift), pivot_(b_ * b_), load_(b_), solved_(b_ * (b_ + 1)), row_(b_ + 1),
        directions_(steps * b_ * b_), solution_(steps * b_) {
    std::memcpy(load_.get(), load, b_ * sizeof *load);
  }

  void update(const double *alpha, const double *beta) {
    const Matrix<double> solved{solved_.get(), b_, b_ + 1, b_ + 1}; // P^-1 [beta^T, load]
    for (Index i = 0; i < b_; ++i) {
      for (Index j = 0; j < b_; ++j) {
        pivot_[i * b_ + j] += (i == j) * shift_ - alpha[i * b_ + j];
        solved.row(i)[j] = beta[j * b_ + i];
      }
      solved.row(i)[b_] = load_[i];
    }
    residual = size = 0;
    if (!solve_small({pivot_.get(), b_, b_, b_}, solved))
      return;
    for (Index i = 0; i < b_; ++i, ++known_) {
      directions_[known_ * b_ + i] = 1;
      times(beta + i * b_, solved);
      for (Index j = 0; j < b_; ++j)
        pivot_[i * b_ + j] = -row_[j];
      load_[i] = row_[b_];
      residual += load_[i] * load_[i];
    }
    for (Index i = 0; i < known_; ++i) {
      times(&directions_[i * b_], solved);
      std::memcpy(&directions_[i * b_], row_.get(), b_ * sizeof(double));
      solution_[i] += row_[b_];
      size += solution_[i] * solution_[i];
    }
    residual = __builtin_sqrt(residual), size = __builtin_sqrt(size);
  }

private:
  void times(const double *x, Matrix<double> M) {
    std::memset(row_.get(), 0, M.cols * sizeof(double));
    for (Index l = 0; l < M.rows; ++l)
      for (Index j = 0; j < M.cols; ++j)
        row_[j] += x[l] * M.row(l)[j];
  }

  Index b_, known_ = 0;
  double shift_;
  Scratch<double> pivot_, load_, solved_, row_, directions_, solution_;
};

// `blocks` are the deflated one, two for the recurrence, and the basis, whose first block is known.
// `goal` holds the numbers of `CycleGoal` in torch_subeig/_kernels/cycle.py, and then its load.
// Returns the steps taken.
template <class T>
Index lanczos_cycle(Slices S, const T *values, Matrix<T> weights, T center, Blocks blocks,
                    Matrix<double> table, const double *goal, int threads) {
  const Block deflated = blocks.first[0], *terms = blocks.first + 1, *basis = blocks.first + 3;
  const Index n = basis->rows, b = basis->cols, most = blocks.last - basis - 1;
  const double shift = goal[0], enough = goal[1], rounding = goal[2], curvature = goal[3];
  GalerkinResidual progress(goal + 4, shift, b, most);
  for (Index step = 1;; ++step) {
    in_parallel(useful_threads(threads, n * b / 4), [&](Team team) {
      const Range mine = team.share(n * b);
      std::memcpy(terms->elements<T>() + mine.first, basis[step - 1].elements<T>() + mine.first,
                  (mine.last - mine.first) * sizeof(T));
    });
    chebyshev_steps(S, values, Matrix<T>{nullptr, n, b, 0}, terms[0].as<T>(), terms[1].as<T>(),
                    weights, center, threads);
    Block recent[4] = {deflated}, *end = recent + 1;
    for (Index age = lesser(step, 2); age; --age)
      *end++ = basis[step - age];
    *end++ = terms[weights.rows / 2 % 2];
    double *row = table.row(step), &independence = row[3 * b * b];
    independence = lanczos_step(Blocks{recent, end}, table, step, basis[step].as<T>(), threads);
    if (!(independence > 1) || step == most)
      return step;
    progress.update(row + 2 * b * b, row + b * b);
    const double floor = progress.size * (rounding + curvature * progress.size);
    if (progress.residual <= enough || progress.residual <= floor)
      return step;
  }
}

} // namespace subeig::SUBEIG_ISA
