// The K x K work of the paper's step, for the CPU and for CUDA. torch_subeig/_kernels/wy.py has the
// step as the paper writes it.
//
// Modified LU factors M = X1 - Σ, where X1 is the head of X. With Z = X - [Σ; 0], the reflector is
// H = I + Z Σ M^-T Z^T. Let T be the residuals over their values, and C = X^T T. Then H^T T has the
// head Σ C, and with the paper's head N in its place,
//
//     H E = T + X (N - C - Ω) + [Σ Ω; 0],    Ω = Σ M^-T (X^T X - I) M^-1 (T1 - Σ C).
//
// So one sweep gives the sums, another the new X, and neither Y nor E is ever stored.
#pragma once

#include "views.h"

namespace subeig {

// A `Crew` has a `member` and a `size`, and can `wait` for all. Each member keeps its own columns.
#define SUBEIG_OWN_COLUMNS(j) for (Index j = crew.member; j < k; j += crew.size)

SUBEIG_INLINE double magnitude(double x) { return x < 0 ? -x : x; }

// Whether first-order theory fails for columns i and j, and how strongly they are coupled.
SUBEIG_INLINE bool is_cluster(WyState state, Index i, Index j, double &strength) {
  const Index k = state.k;
  const double *C = state.sums + k * k, gap = magnitude(state.columns[j] - state.columns[i]);
  const double one = magnitude(C[i * k + j]), other = magnitude(C[j * k + i]);
  strength = one > other ? one : other;
  return gap <= state.control->delta || strength > state.control->coupling * gap;
}

// Moves the values and sums from the guess to the Rayleigh quotients, and logs the residuals.
// Returns whether a step should follow.
template <class Crew> SUBEIG_CREW bool measure(WyState state, Crew crew) {
  const Index k = state.k, step = Index(state.control->done);
  const WyControl control = *state.control;
  double *G = state.sums, *C = G + k * k, *squares = C + k * k;
  double *log = state.log + step * (k + 1), *notes = state.notes();
  SUBEIG_OWN_COLUMNS(j) {
    const double change = C[j * k + j] / G[j * k + j], before = squares[j];
    const double after = before - change * C[j * k + j];
    squares[j] = after > before * 0x1p-48 ? after : before * 0x1p-48;
    state.columns[j] += change;
    log[j] = __builtin_sqrt(squares[j] / G[j * k + j]);
    for (Index i = 0; i < k; ++i)
      C[i * k + j] -= G[i * k + j] * change;
  }
  crew.wait();
  SUBEIG_OWN_COLUMNS(j) {
    bool needs_repair = false;
    for (Index i = 0; i < k; ++i) {
      double strength;
      needs_repair |= i != j && is_cluster(state, i, j, strength) &&
                      strength > control.unresolved && 4 * strength > log[j];
      needs_repair |= !(magnitude(G[i * k + j] - (i == j)) <= control.skew);
    }
    notes[j] = needs_repair;
  }
  crew.wait();
  bool met = true, needs_repair = false;
  for (Index j = 0; j < k; ++j) {
    met &= log[j] <= state.columns[k + j];
    needs_repair |= notes[j] != 0;
  }
  crew.wait(); // all have read the notes and the control
  return step < control.steps && !(step && (met || needs_repair || control.halting));
}

// X1 - Σ = Y1 U, in one square. Every pivot has a magnitude of at least one.
template <class Crew>
SUBEIG_CREW void modified_lu_of_head(Matrix<double> X, WyState state, Crew crew) {
  const Index k = state.k;
  double *A = state.lu();
  for (Index i = 0; i < k; ++i)
    SUBEIG_OWN_COLUMNS(j) A[i * k + j] = X.row(i)[j];
  for (Index p = 0; p < k; ++p) {
    if (p % crew.size == crew.member) {
      A[p * k + p] -= state.signs()[p] = A[p * k + p] < 0 ? 1 : -1;
      for (Index i = p + 1; i < k; ++i)
        A[i * k + p] /= A[p * k + p];
    }
    crew.wait(); // the multipliers are written
    const Index next = p + 1 + ((crew.member - p - 1) % crew.size + crew.size) % crew.size;
    for (Index i = p + 1; i < k; ++i)
      for (Index j = next; j < k; j += crew.size)
        A[i * k + j] -= A[i * k + p] * A[p * k + j];
  }
}

// B = M^-1 B, or M^-T B.
template <bool Transposed, class Crew>
SUBEIG_CREW void solve_head(WyState state, double *B, Crew crew) {
  const Index k = state.k, down = Transposed ? 1 : k, across = Transposed ? k : 1;
  const double *A = state.lu();
  for (int backward = 0; backward < 2; ++backward)
    for (Index count = 0; count < k; ++count) {
      const Index i = backward ? k - 1 - count : count;
      for (Index l = backward ? i + 1 : 0; l < (backward ? k : i); ++l)
        SUBEIG_OWN_COLUMNS(j) B[i * k + j] -= A[i * down + l * across] * B[l * k + j];
      if (backward != Transposed)
        SUBEIG_OWN_COLUMNS(j) B[i * k + j] /= A[i * k + i];
    }
}

// From the sums to the coefficients of the update, or to `stopped`. B is W, or the given tail.
template <class Crew>
SUBEIG_CREW void wy_head(Matrix<double> X, Matrix<double> B, bool tail, WyState state, Crew crew) {
  WyControl &control = *state.control;
  if (control.stopped)
    return;
  if (!measure(state, crew)) {
    if (crew.member == 0)
      control.stopped = 1;
    return;
  }
  modified_lu_of_head(X, state, crew);
  const Index k = state.k;
  const double *G = state.sums, *coupling = G + k * k, *values = state.columns;
  const double *C = (tail ? state.tail_sums() : G) + k * k, *signs = state.signs();
  double *S = state.S(), *F = state.F(), *solved = state.solved();
  SUBEIG_OWN_COLUMNS(j) {
    const double d = values[j] - control.shift;
    const double scale = state.scales()[j] = tail ? 1 : magnitude(d) > 1e-150 ? 1 / d : 0;
    const double shift = state.shifts()[j] = tail ? 0 : values[j];
    double squares = C[k * k + j] * scale * scale;
    for (Index i = 0; i < k; ++i) {
      // The symmetric part is taken from X^T X for every pair, which keeps X orthogonal.
      double strength, head = ((i == j) - G[i * k + j]) / 2;
      if (i != j && !is_cluster(state, i, j, strength))
        head += (coupling[i * k + j] + coupling[j * k + i]) / (2 * (values[j] - values[i]));
      const double c = C[i * k + j] * scale;
      S[i * k + j] = head - c;
      solved[i * k + j] = (B.row(i)[j] - shift * X.row(i)[j]) * scale - signs[i] * c;
      squares += head * head - c * c;
    }
    state.notes()[j] = squares;
  }
  solve_head<false>(state, solved, crew);
  for (Index i = 0; i < k; ++i) {
    SUBEIG_OWN_COLUMNS(j) F[i * k + j] = -solved[i * k + j];
    for (Index l = 0; l < k; ++l)
      SUBEIG_OWN_COLUMNS(j) F[i * k + j] += G[i * k + l] * solved[l * k + j];
  }
  for (Index i = 0; i < k; ++i) // H is orthogonal only as far as X is
    SUBEIG_OWN_COLUMNS(j) state.notes()[j] += solved[i * k + j] * F[i * k + j];
  solve_head<true>(state, F, crew);
  for (Index i = 0; i < k; ++i)
    SUBEIG_OWN_COLUMNS(j) S[i * k + j] -= signs[i] * F[i * k + j];
  crew.wait(); // the notes are written
  if (crew.member == 0) {
    double squares = 0;
    for (Index j = 0; j < k; ++j)
      if (state.columns[2 * k + j] && !(state.notes()[j] < 0))
        squares += state.notes()[j];
    const double size = state.log[Index(control.done) * (k + 1) + k] = __builtin_sqrt(squares);
    const bool growing = size > 2 * control.least && size > control.growth;
    control.halting = growing || !(size > control.size_goal);
    control.least = size < control.least ? size : control.least;
    control.done += 1;
  }
}

#undef SUBEIG_OWN_COLUMNS

} // namespace subeig
