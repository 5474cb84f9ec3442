// The CPU kernels. kernels.cpp implements them once and is compiled once per instruction set.
// Each is specified by the reference of the same name in torch_subeig/_kernels/reference*.py; the
// slices only serve `chebyshev_steps`, `lanczos_steps`, `basis_step` and `csr_matmul`.
#pragma once

#include "../recurrence.h"

namespace subeig {

// What one pass over a CSR matrix learns. Only `bad_entry` is meaningful if it is not negative.
struct Survey {
  Index bad_entry;     // the first entry whose column is out of range, or -1
  bool canonical;      // columns strictly increase along every row
  bool finite;         // no NaN or Inf among the values
  double largest;      // the greatest magnitude
  double lower, upper; // Gershgorin's bounds
};

class Kernels {
public:
  virtual void gram(Block X, Block Y, bool symmetric, Block out, int threads) const = 0;
  virtual void rotate(Block X, Block S, Block out, int threads) const = 0;
  virtual void add_product(Block B, Block X, Block S, int threads) const = 0;
  virtual void dense_matmul(Block A, Block B, Block out, int threads) const = 0;
  virtual void dense_chebyshev_steps(Block A, Block R, Block Z, Block previous, Block weights,
                                     double center, int threads) const = 0;
  virtual void apply_h(Block Y, Block T, Block B, bool transpose, Block out, int threads) const = 0;
  virtual void modified_lu(Block Q, Block Y, Block U, Block T, Block signs, int threads) const = 0;
  virtual void wy_step(Block X, Block W, Block tail, WyState state, int threads) const = 0;
  virtual void wy_steps(Pattern A, Block values, Block X, Block W, WyState state,
                        int threads) const = 0;
  virtual void residual(Block X, Block W, Block shifts, Block sums, int threads) const = 0;
  virtual void column_peaks(Block X, Block out) const = 0;
  virtual void ritz_grams(Block X, Block W, Block anchor, Block out, int threads) const = 0;
  virtual void ritz_rotate(Block X, Block W, Block S, Block shifts, Block sums,
                           int threads) const = 0;
  virtual void projected_pairs(Block G, Block H, Ranking ranking, double least_independence,
                               Block out) const = 0;
  virtual void chebyshev_weights(Block shifts, double center, double radius, Block out) const = 0;
  virtual void basis_grams(Block X, Block N, Block Z, Block R, Block AN, Block AZ, double center,
                           double unit, Block out, int threads) const = 0;
  virtual void basis_pairs(Block grams, Block values, Projection how, Ranking ranking, Block out,
                           int threads) const = 0;
  virtual void rotate_basis(Block X, Block N, Block Z, Block S, int threads) const = 0;
  virtual void basis_residuals(Block X, Block W, Block values, Block R, Block squares,
                               int threads) const = 0;
  virtual void basis_step(Pattern A, Block values, Slices S, Block sliced, BasisBlocks V,
                          Block shifts, Projection how, Ranking ranking, Block found, Block squares,
                          int threads) const = 0;
  virtual void first_terms(Block R, Block weights, Block Z, Block previous, int threads) const = 0;
  virtual void lanczos_vector_step(Block w, Block v, Block before, Block last, Block out,
                                   int threads) const = 0;
  virtual void lanczos_block_step(Block V, Index old, Index coupled, Block block, double floor,
                                  Block out, int threads) const = 0;
  virtual void basis_combine(Blocks blocks, Block S, Block out, Block gram, int threads) const = 0;
  virtual void row_dots(Block V, Block B, Block out, int threads) const = 0;
  virtual void row_combine(Block S, Block V, Block out, bool add, int threads) const = 0;
  virtual void orthonormalize_row(Block w, Block recent, Block V, double harmless, Block out,
                                  int threads) const = 0;
  virtual void scaled_residual(Block X, Block W, Block shifts, Block scales, Block out,
                               int threads) const = 0;
  virtual void add_correction(Block X, Block Z, Block scales, Index first, Block out, Block squares,
                              int threads) const = 0;
  virtual void random_block(Index seed, Index first_row, Block out, int threads) const = 0;
  virtual void chebyshev_update(Block product, Block R, Block Z, Block previous, Block weights,
                                double center, int threads) const = 0;
  virtual bool arrange_slices(Pattern A, Block values, Block rows, Block offsets,
                              int threads) const = 0;
  virtual Index fill_slices(Pattern A, Block values, Slices S, Block out, int threads) const = 0;
  virtual void slices_matmul(Slices S, Block values, Block B, Block out, int threads) const = 0;
  virtual void chebyshev_steps(Slices S, Block values, Block R, Block Z, Block previous,
                               Block weights, double center, Block room, int threads) const = 0;
  virtual Index strip_columns(Slices S, Block Z, Index steps, int threads) const = 0;
  virtual void lanczos_steps(Slices S, Block values, Block vectors, Block table,
                             int threads) const = 0;
  virtual void csr_matmul(Pattern A, Block values, Block B, Block out, int threads) const = 0;
  virtual void permute_pattern(Pattern A, Block order, Block places, Block offsets, Block columns,
                               Block entries, int threads) const = 0;
  virtual void sparse_gradient(Pattern A, Block U, Block V, Block out, int threads) const = 0;
  virtual void triangular_solve(Pattern A, Block values, Block inverse_diagonal, bool lower,
                                Block B, Block source, Block X, Block out, Block target,
                                int threads) const = 0;
  virtual Index find_runs(Pattern U, Block starts) const = 0;
  virtual void symmetric_solve(Pattern U, Block values, Block pivots, Block starts, Block order,
                               bool forward, bool backward, Block B, Block out,
                               Block panels) const = 0;
  virtual void extended_residual(Pattern A, Block values, Block X, Block B, Block shifts,
                                 Block high, Block low, int threads) const = 0;
  virtual Survey survey(Block offsets, Block columns, Block values, Index width, Block narrowed,
                        int threads) const = 0;
  virtual void dense_survey(Block A, bool mirrored, Block out, int threads) const = 0;
  virtual double csr_asymmetry(Pattern A, Block values, Block means, int threads) const = 0;
  virtual void segment_gram(Block offsets, Block U, Block V, Block out, int threads) const = 0;
  virtual void segment_rotate(Block offsets, Block X, Block S, Block B, Block out,
                              int threads) const = 0;
  virtual void entries_of(Block terms, Block U, Block V, Block W, Block G, int threads) const = 0;
  virtual void entries_to_rows(Block terms, int side, Block other, Block W, Block G, Block out,
                               int threads) const = 0;
  virtual void entries_to_weights(Block terms, Block U, Block V, Block G, Block W,
                                  int threads) const = 0;
  virtual void symmetric_outer(Block U, Block V, Block out, int threads) const = 0;
  virtual Index lay_out_stack(Block orders, int itemsize, Block members) const = 0;
  virtual void reduce_stack(Stack S, Index low, Index high, int threads) const = 0;
  virtual void stack_vectors(Stack S, Block chosen, Block X, Block sums, int threads) const = 0;
  virtual void stack_resolve(Stack S, Block chosen, Block B, Block Z, int threads) const = 0;
  virtual void gram_matmul(Block A, Block B, Block out, int threads) const = 0;
  virtual void symmetric_matmul(Block A, bool mirrored, Block B, Block out, int threads) const = 0;
  virtual void members_matmul(Block A, Block B, Block out, int threads) const = 0;
  virtual Index pair_edges(Block edges, Block offsets, Block entries, Block places) const = 0;
  virtual void normalized_laplacian(Pattern A, Block weights, Block degrees, Block values,
                                    Block roots) const = 0;
  virtual void laplacian_gradient(Pattern A, Block mirror, Block places, Block values, Block roots,
                                  Block values_bar, Block roots_bar, Block out) const = 0;
  virtual Index components(Pattern A, Block weights, Block out) const = 0;
  virtual void deflated_laplacians(Pattern A, Block values, Block null, Block nodes, Block places,
                                   Block layout, Block out, Block tops, int threads) const = 0;

protected:
  ~Kernels() = default;
};

namespace portable {
const Kernels &kernels();
}
namespace avx2 {
const Kernels &kernels();
}
namespace avx512 {
const Kernels &kernels();
}

} // namespace subeig
