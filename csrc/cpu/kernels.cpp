// Resolves element types and calls the kernels. Compiled once per instruction set, SUBEIG_ISA.
#include "kernels.h"

#include "basis.h"
#include "columns.h"
#include "davidson.h"
#include "dense.h"
#include "entries.h"
#include "extended.h"
#include "graphs.h"
#include "householder.h"
#include "lanczos.h"
#include "members.h"
#include "ritz.h"
#include "segments.h"
#include "slices.h"
#include "small_pairs.h"
#include "sparse.h"
#include "stacks.h"
#include "supernodes.h"
#include "survey.h"
#include "symmetric.h"
#include "vectors.h"
#include "wy.h"

namespace subeig::SUBEIG_ISA {
namespace {

namespace isa = subeig::SUBEIG_ISA;

class Implementation final : public Kernels {
  void gram(Block X, Block Y, bool symmetric, Block out, int threads) const override {
    with_type(X, [&](auto zero) {
      using F = decltype(zero);
      isa::gram(X.as<F>(), Y.as<F>(), symmetric, out.elements<double>(), threads);
    });
  }

  void rotate(Block X, Block S, Block out, int threads) const override {
    with_type(X, [&](auto zero) {
      using F = decltype(zero);
      multiply_add(X.as<F>(), S.as<F>(), Matrix<F>{}, out.as<F>(), threads);
    });
  }

  void add_product(Block B, Block X, Block S, int threads) const override {
    multiply_add(X.as<double>(), S.as<double>(), B.as<double>(), B.as<double>(), threads);
  }

  void dense_matmul(Block A, Block B, Block out, int threads) const override {
    with_type(A, [&](auto zero) {
      using F = decltype(zero);
      isa::dense_matmul(A.as<F>(), B.as<F>(), out.as<F>(), false, threads);
    });
  }

  void dense_chebyshev_steps(Block A, Block R, Block Z, Block previous, Block weights,
                             double center, int threads) const override {
    with_type(A, [&](auto zero) {
      using F = decltype(zero);
      isa::dense_chebyshev_steps(A.as<F>(), R.as<F>(), Z.as<F>(), previous.as<F>(), weights.as<F>(),
                                 F(center), threads);
    });
  }

  void apply_h(Block Y, Block T, Block B, bool transpose, Block out, int threads) const override {
    with_type(Y, [&](auto zero) {
      using F = decltype(zero);
      isa::apply_h(Y.as<F>(), T.as<F>(), B.as<F>(), transpose, out.as<F>(), threads);
    });
  }

  void modified_lu(Block Q, Block Y, Block U, Block T, Block signs, int threads) const override {
    with_type(Q, [&](auto zero) {
      using F = decltype(zero);
      isa::modified_lu(Q.as<F>(), Y.as<F>(), U.as<F>(), T.as<F>(), signs.elements<F>(), threads);
    });
  }

  void wy_step(Block X, Block W, Block tail, WyState state, int threads) const override {
    threads = wy_threads(threads, X.as<double>());
    if (!state.control->stopped)
      isa::wy_step(X.as<double>(), W.as<double>(), tail.as<double>(), state, threads, [](Range) {});
  }

  void wy_steps(Pattern A, Block values, Block X, Block W, WyState state,
                int threads) const override {
    with_type(values, [&](auto zero) {
      isa::wy_steps(A, values.as<decltype(zero)>(), X.as<double>(), W.as<double>(), state, threads);
    });
  }

  void residual(Block X, Block W, Block shifts, Block sums, int threads) const override {
    with_type(X, [&](auto zero) {
      using F = decltype(zero);
      isa::residual(X.as<F>(), W.as<F>(), shifts.elements<F>(), sums.elements<double>(), threads);
    });
  }

  void column_peaks(Block X, Block out) const override {
    isa::column_peaks(X.as<double>(), out.elements<double>());
  }

  void ritz_grams(Block X, Block W, Block anchor, Block out, int threads) const override {
    isa::ritz_grams(X.as<double>(), W.as<double>(), anchor.as<double>(), out.elements<double>(),
                    threads);
  }

  void ritz_rotate(Block X, Block W, Block S, Block shifts, Block sums,
                   int threads) const override {
    isa::ritz_rotate(X.as<double>(), W.as<double>(), S.as<double>(), shifts.elements<double>(),
                     sums.elements<double>(), threads);
  }

  void projected_pairs(Block G, Block H, Ranking ranking, double least_independence,
                       Block out) const override {
    isa::projected_pairs(G.as<double>(), H.as<double>(), ranking, least_independence,
                         out.as<double>());
  }

  void chebyshev_weights(Block shifts, double center, double radius, Block out) const override {
    with_type(out, [&](auto zero) {
      for (Index j = 0; j < out.cols; ++j)
        fill_weights(shifts.elements<double>()[j], center, radius, j, out.as<decltype(zero)>());
    });
  }

  void basis_grams(Block X, Block N, Block Z, Block R, Block AN, Block AZ, double center,
                   double unit, Block out, int threads) const override {
    with_type(Z, [&](auto zero) {
      using F = decltype(zero);
      isa::basis_grams<F>({X.as<double>(), N.as<F>(), Z.as<F>()}, R.as<F>(), AN.as<F>(), AZ.as<F>(),
                          F(center), F(unit), out.as<double>(), threads);
    });
  }

  void basis_pairs(Block grams, Block values, Projection how, Ranking ranking, Block out,
                   int threads) const override {
    const Index width = grams.cols, members = grams.rows / (2 * width);
    for_each(members, threads, [&](Index m, int) {
      isa::basis_pairs(rows_of(grams.as<double>(), 2 * width * m, 2 * width),
                       values.elements<double>(), values.cols, how, ranking,
                       rows_of(out.as<double>(), (width + 3) * m, width + 3));
    });
  }

  void rotate_basis(Block X, Block N, Block Z, Block S, int threads) const override {
    with_type(Z, [&](auto zero) {
      using F = decltype(zero);
      isa::rotate_basis<F>({X.as<double>(), N.as<F>(), Z.as<F>()}, S.as<double>(), threads);
    });
  }

  void basis_residuals(Block X, Block W, Block values, Block R, Block squares,
                       int threads) const override {
    with_type(R, [&](auto zero) {
      isa::basis_residuals(X.as<double>(), W.as<double>(), values.elements<double>(),
                           R.as<decltype(zero)>(), squares.elements<double>(), threads);
    });
  }

  void basis_step(Pattern A, Block values, Slices S, Block sliced, BasisBlocks V, Block shifts,
                  Projection how, Ranking ranking, Block found, Block squares,
                  int threads) const override {
    const Index width = found.cols;
    Scratch<double> sums(2 * width * width);
    const Block N = V.known_neighbours(),
                grams{sums.get(), 2 * width, width, width, sizeof(double)};
    if (N.cols)
      slices_matmul(S, sliced, N, V.AN, threads);
    slices_matmul(S, sliced, V.Z, V.AZ, threads);
    basis_grams(V.X, N, V.Z, V.R, V.AN, V.AZ, how.center, how.unit, grams, threads);
    basis_pairs(grams, shifts, how, ranking, found, 1);
    rotate_basis(V.X, V.N, V.Z, leading_vectors(found, V), threads);
    csr_matmul(A, values, V.X, V.W, threads);
    basis_residuals(V.X, V.W, leading_values(found, V), V.R, squares, threads);
  }

  void first_terms(Block R, Block weights, Block Z, Block previous, int threads) const override {
    with_type(R, [&](auto zero) {
      using F = decltype(zero);
      isa::first_terms(R.as<F>(), weights.elements<F>(), Z.as<F>(), previous.as<F>(), threads);
    });
  }

  void lanczos_vector_step(Block w, Block v, Block before, Block last, Block out,
                           int threads) const override {
    with_type(w, [&](auto zero) {
      using F = decltype(zero);
      SUBEIG_ISA::lanczos_vector_step(w.elements<F>(), v.elements<F>(), before.elements<F>(),
                                      w.rows, last.elements<double>()[1], out.elements<double>(),
                                      threads);
    });
  }

  void lanczos_block_step(Block V, Index old, Index coupled, Block block, double floor, Block out,
                          int threads) const override {
    with_type(V, [&](auto zero) {
      using F = decltype(zero);
      const Index n = V.cols, count = block.rows / n;
      for_members(count, threads, [&](Index m, int team) {
        SUBEIG_ISA::lanczos_block_step(
            rows_of(V.as<F>(), m * (V.rows / count), old + kLanczosBlock), coupled,
            rows_of(block.as<F>(), m * n, n), floor, out.as<double>().row(m * 2 * kLanczosBlock),
            team);
      });
    });
  }

  void basis_combine(Blocks blocks, Block S, Block out, Block gram, int threads) const override {
    with_type(out, [&](auto zero) {
      using F = decltype(zero);
      isa::basis_combine(blocks, S.as<F>(), out.as<F>(), gram.elements<double>(), threads);
    });
  }

  void row_dots(Block V, Block B, Block out, int threads) const override {
    with_type(V, [&](auto left) {
      with_type(B, [&](auto right) {
        isa::row_dots(V.as<decltype(left)>(), B.as<decltype(right)>(), out.elements<double>(),
                      threads);
      });
    });
  }

  void row_combine(Block S, Block V, Block out, bool add, int threads) const override {
    with_type(V, [&](auto from) {
      with_type(out, [&](auto to) {
        isa::row_combine(S.as<double>(), V.as<decltype(from)>(), out.as<decltype(to)>(), add,
                         threads);
      });
    });
  }

  void orthonormalize_row(Block w, Block recent, Block V, double harmless, Block out,
                          int threads) const override {
    with_type(V, [&](auto stored) {
      with_type(w, [&](auto own) {
        using F = decltype(stored);
        isa::orthonormalize_row(w.as<decltype(own)>(), recent.as<F>(), V.as<F>(), harmless,
                                out.elements<double>(), threads);
      });
    });
  }

  void scaled_residual(Block X, Block W, Block shifts, Block scales, Block out,
                       int threads) const override {
    with_type(out, [&](auto zero) {
      isa::scaled_residual(X.as<double>(), W.as<double>(), shifts.elements<double>(),
                           scales.elements<double>(), out.as<decltype(zero)>(), threads);
    });
  }

  void add_correction(Block X, Block Z, Block scales, Index first, Block out, Block squares,
                      int threads) const override {
    with_type(Z, [&](auto zero) {
      isa::add_correction(X.as<double>(), Z.as<decltype(zero)>(), scales.elements<double>(), first,
                          out.as<double>(), squares.elements<double>(), threads);
    });
  }

  void random_block(Index seed, Index first_row, Block out, int threads) const override {
    with_type(out, [&](auto zero) {
      isa::random_block(std::uint32_t(seed), first_row, out.as<decltype(zero)>(), threads);
    });
  }

  void chebyshev_update(Block product, Block R, Block Z, Block previous, Block weights,
                        double center, int threads) const override {
    with_type(R, [&](auto zero) {
      using F = decltype(zero);
      isa::chebyshev_update(product.as<F>(), R.as<F>(), Z.as<F>(), previous.as<F>(),
                            weights.as<F>(), F(center), threads);
    });
  }

  bool arrange_slices(Pattern A, Block values, Block rows, Block offsets,
                      int threads) const override {
    bool paired = false;
    with_type(values,
              [&](auto zero) { paired = isa::is_real_form(A, values.elements<decltype(zero)>()); });
    isa::arrange_slices(A, paired, rows.elements<std::int32_t>(), offsets.elements<Index>(),
                        threads);
    return paired;
  }

  Index fill_slices(Pattern A, Block values, Slices S, Block out, int threads) const override {
    Index jumps = 0;
    with_type(values, [&](auto given) {
      with_type(out, [&](auto zero) {
        jumps = isa::fill_slices(A, values.elements<decltype(given)>(), S,
                                 out.elements<decltype(zero)>(), threads);
      });
    });
    return jumps;
  }

  void slices_matmul(Slices S, Block values, Block B, Block out, int threads) const override {
    const float *entries = values.elements<float>();
    auto *multiply = S.paired ? isa::slices_matvec<true, float> : isa::slices_matvec<false, float>;
    if (B.cols == 1 && B.stride == 1)
      return multiply(S, entries, B.elements<float>(), out.elements<float>(), threads);
    isa::chebyshev_steps<float>(S, entries, {nullptr, out.rows, out.cols, 0}, B.as<float>(),
                                out.as<float>(), {nullptr, 2, out.cols, 0}, 0, {}, threads);
  }

  void chebyshev_steps(Slices S, Block values, Block R, Block Z, Block previous, Block weights,
                       double center, Block room, int threads) const override {
    with_type(R, [&](auto zero) {
      using F = decltype(zero);
      isa::chebyshev_steps(S, values.elements<F>(), R.as<F>(), Z.as<F>(), previous.as<F>(),
                           weights.as<F>(), F(center), room.as<F>(), threads);
    });
  }

  Index strip_columns(Slices S, Block Z, Index steps, int threads) const override {
    return Z.itemsize == sizeof(float) ? isa::strip_columns<float>(S, Z.cols, steps, threads)
                                       : isa::strip_columns<double>(S, Z.cols, steps, threads);
  }

  void lanczos_steps(Slices S, Block values, Block vectors, Block table,
                     int threads) const override {
    isa::lanczos_steps(S, values.elements<float>(), vectors.as<float>(), table.as<double>(),
                       threads);
  }

  void csr_matmul(Pattern A, Block values, Block B, Block out, int threads) const override {
    if (B.itemsize == sizeof(float))
      return isa::csr_matmul(A, values.elements<float>(), B.as<float>(), out.as<float>(), threads);
    with_type(values, [&](auto zero) {
      isa::csr_matmul(A, values.elements<decltype(zero)>(), B.as<double>(), out.as<double>(),
                      threads);
    });
  }

  void permute_pattern(Pattern A, Block order, Block places, Block offsets, Block columns,
                       Block entries, int threads) const override {
    using Narrow = std::int32_t;
    isa::permute_pattern(A, order.elements<Index>(), places.elements<Narrow>(),
                         offsets.elements<Index>(), columns.elements<Narrow>(),
                         entries.elements<Narrow>(), threads);
  }

  void sparse_gradient(Pattern A, Block U, Block V, Block out, int threads) const override {
    with_type(U, [&](auto zero) {
      using F = decltype(zero);
      isa::sparse_gradient(A, U.as<F>(), V.as<F>(), out.elements<F>(), threads);
    });
  }

  void triangular_solve(Pattern A, Block values, Block inverse_diagonal, bool lower, Block B,
                        Block source, Block X, Block out, Block target,
                        int threads) const override {
    isa::triangular_solve(A, values.elements<double>(), inverse_diagonal.elements<double>(), lower,
                          B.as<double>(), source.elements<Index>(), X.as<double>(),
                          out.as<double>(), target.elements<Index>(), threads);
  }

  Index find_runs(Pattern U, Block starts) const override {
    return SUBEIG_ISA::find_runs(U, starts.elements<Index>());
  }

  void symmetric_solve(Pattern U, Block values, Block pivots, Block starts, Block order,
                       bool forward, bool backward, Block B, Block out,
                       Block panels) const override {
    const SymmetricFactor F{U,
                            values.elements<double>(),
                            pivots.elements<double>(),
                            starts.elements<Index>(),
                            order.elements<Index>(),
                            starts.cols - 1};
    SUBEIG_ISA::symmetric_solve(F, forward, backward, B.as<double>(), out.as<double>(),
                                panels.as<double>());
  }

  void extended_residual(Pattern A, Block values, Block X, Block B, Block shifts, Block high,
                         Block low, int threads) const override {
    isa::extended_residual(A, values, X.as<double>(), B.as<double>(), shifts.elements<double>(),
                           high.as<double>(), low.as<double>(), threads);
  }

  Survey survey(Block offsets, Block columns, Block values, Index width, Block narrowed,
                int threads) const override {
    Survey found{};
    with_type(values, [&](auto zero) {
      const auto run = [&](auto *indices) {
        return isa::survey(offsets.elements<Index>(), offsets.cols - 1, indices,
                           values.elements<decltype(zero)>(), width,
                           narrowed.elements<std::int32_t>(), threads);
      };
      found = columns.itemsize == sizeof(Index) ? run(columns.elements<Index>())
                                                : run(columns.elements<std::int32_t>());
    });
    return found;
  }

  void dense_survey(Block A, bool mirrored, Block out, int threads) const override {
    with_type(A, [&](auto zero) {
      isa::dense_survey(A.as<decltype(zero)>(), mirrored, out.elements<DenseSurvey>(), threads);
    });
  }

  double csr_asymmetry(Pattern A, Block values, Block means, int threads) const override {
    return values.itemsize == sizeof(float)
               ? isa::csr_asymmetry(A, values.elements<float>(), means.elements<double>(), threads)
               : isa::csr_asymmetry(A, values.elements<double>(), means.elements<double>(),
                                    threads);
  }

  void segment_gram(Block offsets, Block U, Block V, Block out, int threads) const override {
    with_type(U, [&](auto zero) {
      using F = decltype(zero);
      isa::segment_gram(offsets.elements<Index>(), U.as<F>(), V.as<F>(), out.as<F>(), threads);
    });
  }

  void segment_rotate(Block offsets, Block X, Block S, Block B, Block out,
                      int threads) const override {
    with_type(X, [&](auto zero) {
      using F = decltype(zero);
      isa::segment_rotate(offsets.elements<Index>(), X.as<F>(), S.as<F>(), B.as<F>(), out.as<F>(),
                          threads);
    });
  }

  void entries_of(Block terms, Block U, Block V, Block W, Block G, int threads) const override {
    with_type(G, [&](auto zero) {
      using F = decltype(zero);
      isa::entries_of(terms.as<Index>(), U.as<F>(), V.as<F>(), W.as<F>(), G.as<F>(), threads);
    });
  }

  void entries_to_rows(Block terms, int side, Block other, Block W, Block G, Block out,
                       int threads) const override {
    with_type(G, [&](auto zero) {
      using F = decltype(zero);
      isa::entries_to_rows(terms.as<Index>(), side, other.as<F>(), W.as<F>(), G.as<F>(),
                           out.as<F>(), threads);
    });
  }

  void entries_to_weights(Block terms, Block U, Block V, Block G, Block W,
                          int threads) const override {
    with_type(G, [&](auto zero) {
      using F = decltype(zero);
      isa::entries_to_weights(terms.as<Index>(), U.as<F>(), V.as<F>(), G.as<F>(), W.as<double>(),
                              threads);
    });
  }

  void symmetric_outer(Block U, Block V, Block out, int threads) const override {
    if (U.itemsize == sizeof(float))
      return isa::symmetric_outer(U.as<float>(), V.as<float>(), out.as<float>(), threads);
    with_type(out, [&](auto zero) {
      isa::symmetric_outer(U.as<double>(), V.as<double>(), out.as<decltype(zero)>(), threads);
    });
  }

  void symmetric_matmul(Block A, bool mirrored, Block B, Block out, int threads) const override {
    with_types(A, B, [&](auto entry, auto zero) {
      using F = decltype(zero);
      isa::symmetric_matmul(A.as<decltype(entry)>(), mirrored, B.as<F>(), out.as<F>(), threads);
    });
  }

  void gram_matmul(Block A, Block B, Block out, int threads) const override {
    with_types(A, B, [&](auto entry, auto zero) {
      using F = decltype(zero);
      isa::gram_matmul(A.as<decltype(entry)>(), B.as<F>(), out.as<F>(), threads);
    });
  }

  void members_matmul(Block A, Block B, Block out, int threads) const override {
    with_type(A, [&](auto zero) {
      using F = decltype(zero);
      isa::members_matmul(A.as<F>(), B.as<F>(), out.as<F>(), threads);
    });
  }

  Index lay_out_stack(Block orders, int itemsize, Block members) const override {
    const auto lay_out =
        itemsize == sizeof(float) ? isa::lay_out_stack<float> : isa::lay_out_stack<double>;
    return lay_out(orders.elements<Index>(), orders.cols, members.elements<Stack::Member>());
  }

  void reduce_stack(Stack S, Index low, Index high, int threads) const override {
    with_type(S.reflectors, [&](auto zero) {
      with_type(S.entries, [&](auto given) {
        isa::reduce_stack<decltype(zero), decltype(given)>({S}, low, high, threads);
      });
    });
  }

  void stack_vectors(Stack S, Block chosen, Block X, Block sums, int threads) const override {
    with_type(S.reflectors, [&](auto zero) {
      with_type(S.entries, [&](auto given) {
        isa::stack_vectors<decltype(zero), decltype(given)>({S}, chosen.as<Index>(), X.as<double>(),
                                                            sums.as<double>(), threads);
      });
    });
  }

  void stack_resolve(Stack S, Block chosen, Block B, Block Z, int threads) const override {
    with_type(S.reflectors, [&](auto zero) {
      isa::stack_resolve<decltype(zero)>({S}, chosen.as<Index>(), B.as<double>(), Z.as<double>(),
                                         threads);
    });
  }

  Index pair_edges(Block edges, Block offsets, Block entries, Block places) const override {
    return isa::pair_edges(edges.as<Index>(), offsets.cols - 1, offsets.elements<Index>(),
                           entries.as<Index>(), places.elements<Index>());
  }

  void normalized_laplacian(Pattern A, Block weights, Block degrees, Block values,
                            Block roots) const override {
    isa::normalized_laplacian(A, weights.elements<double>(), degrees.elements<double>(),
                              values.elements<double>(), roots.elements<double>());
  }

  void laplacian_gradient(Pattern A, Block mirror, Block places, Block values, Block roots,
                          Block values_bar, Block roots_bar, Block out) const override {
    isa::laplacian_gradient(A, mirror.elements<Index>(), places.elements<Index>(), places.cols,
                            values.elements<double>(), roots.elements<double>(),
                            values_bar.elements<double>(), roots_bar.elements<double>(),
                            out.elements<double>());
  }

  Index components(Pattern A, Block weights, Block out) const override {
    return isa::components(A, weights.elements<double>(), out.as<Index>());
  }

  void deflated_laplacians(Pattern A, Block values, Block null, Block nodes, Block places,
                           Block layout, Block out, Block tops, int threads) const override {
    isa::deflated_laplacians(A, values.elements<double>(), null.elements<double>(),
                             nodes.elements<Index>(), places.elements<Index>(), layout.as<Index>(),
                             out.elements<double>(), tops.elements<double>(), threads);
  }
};

} // namespace

const Kernels &kernels() {
  static const Implementation instance;
  return instance;
}

} // namespace subeig::SUBEIG_ISA
