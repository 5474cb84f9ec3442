// Chosen eigenpairs of many dense matrices of mixed orders, and the solves behind their
// derivatives. `Diagonalization` in torch_subeig/_kernels/stacks.py specifies them.
#pragma once

#include "kernels.h"
#include "tridiagonal.h"

namespace subeig::SUBEIG_ISA {

// From this order on, threads that have no matrix of their own share one.
constexpr Index kLeastSharedOrder = 192;

template <class T> struct ReducedStack {
  const Stack stack;

  Index order(Index m) const { return stack.members[m + 1].row - stack.members[m].row; }
  Index row(Index m) const { return stack.members[m].row; }
  ReducedRow *reduced(Index m) const { return static_cast<ReducedRow *>(stack.reduced) + row(m); }
  Tridiagonal tridiagonal(Index m) const { return {reduced(m), order(m), stack.values + row(m)}; }
  Triangle<T> triangle(Index m) const {
    return {stack.reflectors.elements<T>() + stack.members[m].reflector};
  }
  template <class G> Matrix<G> matrix(Index m) const {
    return {stack.entries.elements<G>() + stack.members[m].entry, order(m), order(m), order(m)};
  }

  Index greatest_order() const {
    Index n = 0;
    for (Index m = 0; m < stack.count; ++m)
      n = greater(n, order(m));
    return n;
  }

  // Calls body(member, team, room) with `bytes` of scratch that the team shares.
  template <class Body> void for_members(Index bytes, int threads, Body body) const {
    threads = useful_threads(threads, 16 * stack.members[stack.count].entry);
    bytes = padded<char>(bytes);
    const bool shared = stack.count < threads && greatest_order() >= kLeastSharedOrder;
    Scratch<double> room((shared ? 1 : threads) * bytes / sizeof(double));
    if (!shared)
      return for_each(stack.count, threads, [&](Index m, int thread) {
        body(m, Team{0, 1}, room.get() + thread * bytes / sizeof(double));
      });
    in_parallel(threads, [&](Team team) {
      for (Index m = 0; m < stack.count; ++m, team.wait())
        body(m, team, room.get());
    });
  }
};

// Fills in the members, and one more for the ends. Returns the size of all the reflectors.
template <class T> Index lay_out_stack(const Index *orders, Index count, Stack::Member *members) {
  members[0] = {};
  for (Index m = 0; m < count; ++m) {
    const Index n = orders[m], triangle = Triangle<T>::before_row(ceil_div(n, kFan) * kFan);
    members[m + 1] = {members[m].row + n, members[m].entry + n * n,
                      members[m].reflector + triangle};
  }
  return members[count].reflector;
}

// It finds all values, unless `low` and `high` count those that are needed at the two ends.
template <class T, class G>
void reduce_stack(ReducedStack<T> S, Index low, Index high, int threads) {
  const Index n = S.greatest_order(), count = S.stack.count;
  S.for_members(Reducer<T>::room(n, threads) * sizeof(T), threads,
                [&](Index m, Team team, void *room) {
                  Reducer<T>(S.triangle(m), S.order(m), static_cast<T *>(room), team)
                      .run(S.template matrix<G>(m), 1 / S.stack.scales[m], S.reduced(m));
                  team.wait();
                  if (low)
                    outer_eigenvalues(S.tridiagonal(m), low, high, team);
                });
  if (low)
    return;
  threads = useful_threads(threads, 16 * S.stack.members[count].entry);
  const Index width = lesser(kLanes, ceil_div(count, threads));
  const Lines room(threads * (2 * n + 4));
  for_each(ceil_div(count, width), threads, [&](Index group, int thread) {
    Tridiagonal matrices[kLanes];
    int size = 0;
    for (Index m = group * width; m < lesser(count, (group + 1) * width); ++m)
      matrices[size++] = S.tridiagonal(m);
    eigenvalues(matrices, size, room.get() + thread * (2 * n + 4));
  });
}

inline Index count_present(const Index *chosen, Index most) {
  Index count = 0;
  while (count < most && chosen[count] >= 0)
    ++count;
  return count;
}

// The columns of `out` from `first` on, as far as there are any, take a strip times `factor`.
inline void store_strip(const Line *x, Index n, Index width, double factor, Matrix<double> out,
                        Index row, Index first) {
  for (Index i = 0; i < n; ++i) {
    double *y = out.row(row + i) + first;
#pragma omp simd
    for (Index l = 0; l < width; ++l)
      y[l] = factor * x[i][int(l)];
  }
}

// X takes the vectors. Each member's row of `found` takes their Rayleigh quotients, then their
// residuals, and last the greatest of those over the norm. Both come zeroed.
template <class T, class G>
void stack_vectors(ReducedStack<T> S, Matrix<Index> chosen, Matrix<double> X, Matrix<double> found,
                   int threads) {
  const Index most = S.greatest_order(), strips = ceil_div(chosen.cols, kLanes);
  // The strips; a solver; and for each thread a panel of A, its product, and three sums a strip.
  const Index own = kPanelRows * (ceil_div(most, kLanes) + 1) + 3 * strips;
  const Index lines = (strips + ShiftedSolver::kLinesPerRow) * most + threads * own;
  S.for_members(lines * sizeof(Line), threads, [&](Index m, Team team, void *room) {
    const Tridiagonal tridiagonal = S.tridiagonal(m);
    const Index n = S.order(m), count = count_present(chosen.row(m), chosen.cols);
    const Index used = ceil_div(count, kLanes);
    Line *x = static_cast<Line *>(room), *solver = x + strips * most;
    Line *const first_totals = solver + ShiftedSolver::kLinesPerRow * most;
    if (team.member == 0)
      eigenvectors(tridiagonal, chosen.row(m), count, x, solver);
    team.wait();
    for (Index s = team.member; s < used; s += team.size) {
      apply_q(S.triangle(m), S.reduced(m), n, false, x + s * n);
      // What inverse iteration leaves of an exact zero would be a denormal in float32.
      for (Line *y = x + s * n; y < x + (s + 1) * n; ++y)
        for (Line::Part &part : y->part)
          part = magnitude(part) < 1e-24 ? Line::Part{} : part;
      store_strip(x + s * n, n, lesser(kLanes, count - s * kLanes), 1, X, S.row(m), s * kLanes);
    }
    team.wait();
    Line *totals = first_totals + team.member * own, *product = totals + 3 * strips;
    const Matrix<double> panel{&product[kPanelRows][0], kPanelRows, n, padded<double>(n)};
    std::memset(static_cast<void *>(totals), 0, 3 * used * sizeof(Line));
    for (Index top = kPanelRows * team.member; used && top < n; top += kPanelRows * team.size) {
      const Range rows{0, lesser(kPanelRows, n - top)};
      symmetric_panel(
          S.template matrix<G>(m), 1 / S.stack.scales[m], top, [=](Index) { return n; },
          [=](Index i) { return panel.row(i - top); });
      for (Index s = 0; s < used; ++s) {
        Line values{};
        for (int l = 0; l < lesser(kLanes, count - s * kLanes); ++l)
          values[l] = tridiagonal.values[chosen.row(m)[s * kLanes + l]];
        const Matrix<double> W = as_block(product, rows.last);
        multiply_rows<false, double>(panel, as_block(x + s * n, n), {}, W, rows, nullptr);
        add_residual(as_block(x + s * n + top, rows.last), W, &values[0], rows, &totals[3 * s][0]);
      }
    }
    team.wait();
    const double norm = fmax(-tridiagonal.values[0], tridiagonal.values[n - 1]);
    double *out = found.row(m), &worst = out[2 * chosen.cols];
    for (Index j = 0; team.member == 0 && j < count; ++j) {
      double shift = 0, square = 0; // x.r and r.r, for r = A x - value x
      for (int member = 0; member < team.size; ++member) {
        const Line *sums = first_totals + member * own + 3 * (j / kLanes);
        shift += sums[1][int(j % kLanes)], square += sums[2][int(j % kLanes)];
      }
      const double rest = square - shift * shift, least = 0x1p-52 * square;
      const double residual = __builtin_sqrt(rest < least ? least : rest);
      out[j] = (tridiagonal.values[chosen.row(m)[j]] + shift) * S.stack.scales[m];
      out[chosen.cols + j] = residual * S.stack.scales[m];
      worst = residual != residual ? HUGE_VAL : fmax(worst, residual / norm);
    }
  });
}

// Z, which comes zeroed, takes (value - A)^-1 b for each chosen value and its column of B.
template <class T>
void stack_resolve(ReducedStack<T> S, Matrix<Index> chosen, Matrix<double> B, Matrix<double> Z,
                   int threads) {
  const Index own = (1 + ShiftedSolver::kLinesPerRow) * S.greatest_order();
  S.for_members(threads * own * sizeof(Line), threads, [&](Index m, Team team, void *room) {
    const Tridiagonal tridiagonal = S.tridiagonal(m);
    const Index n = S.order(m), count = count_present(chosen.row(m), chosen.cols);
    Line *x = static_cast<Line *>(room) + team.member * own;
    for (Index first = kLanes * team.member; first < count; first += kLanes * team.size) {
      const int width = int(lesser(kLanes, count - first));
      Line shift{};
      for (int l = 0; l < width; ++l)
        shift[l] = tridiagonal.values[chosen.row(m)[first + l]];
      for (Index i = 0; i < n; ++i)
        for (int l = 0; l < kLanes; ++l)
          x[i][l] = l < width ? B.row(S.row(m) + i)[first + l] : 0;
      apply_q(S.triangle(m), S.reduced(m), n, true, x);
      ShiftedSolver(tridiagonal, shift, x + n).solve(x);
      apply_q(S.triangle(m), S.reduced(m), n, false, x);
      store_strip(x, n, width, -1 / S.stack.scales[m], Z, S.row(m), first);
    }
  });
}

} // namespace subeig::SUBEIG_ISA
