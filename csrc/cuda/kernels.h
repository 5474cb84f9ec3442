// The CUDA kernels' launchers. Each is specified by the reference of the same name in
// torch_subeig/_kernels/reference*.py. None allocates or waits; all check their launches.
//
// A `partial` block is float64 scratch with one row per segment of the rows. The segments are
// summed in a fixed order, with no atomics, so that runs repeat.
#pragma once

#include "../recurrence.h"

namespace subeig::cuda {

// A cudaStream_t of the current device.
using Stream = std::uintptr_t;

void gram(Block X, Block Y, bool symmetric, Block partial, Block out, Stream stream);
// out = B + [blocks] S, in out's type; B may be absent. There are at most kMostParts blocks. `out`
// may be B, and one of the blocks only if it has at most kWidestInPlace columns.
void multiply(Blocks blocks, Block S, Block B, Block out, Stream stream);
// `partial` is contiguous, and has two rows more.
void apply_h(Block Y, Block T, Block B, bool transpose, Block partial, Block out, Stream stream);
// Modified LU of Q's first k rows, and U's `inverse`, by which the others are to be multiplied.
// `work` is float64 scratch, 3k x k.
void factor_head(Block Q, Block work, Block inverse, Block Y, Block U, Block T, Block signs,
                 Stream stream);
// `partial` has (2k + 1) k columns, and X has at most kWyTileElements.
void wy_step(Block X, Block W, Block tail, WyState state, Block partial, Stream stream);
void residual(Block X, Block W, Block shifts, Block partial, Block sums, Stream stream);
void chebyshev_weights(Block shifts, double center, double radius, Block out, Stream stream);
// `partial` has as many columns as `out` has entries, and `work` as many entries and k^2 more.
void basis_grams(Block X, Block N, Block Z, Block R, Block AN, Block AZ, double center, double unit,
                 Block partial, Block work, Block out, Stream stream);
// For a basis without X, of at most kMostJacobiOrder columns, whose sums are those of A itself.
// `work` is scratch of three squares for each member.
void basis_pairs(Block grams, double least, Ranking ranking, Block work, Block out, Stream stream);
void basis_residuals(Block X, Block W, Block values, Block R, Block partial, Block squares,
                     Stream stream);
void random_block(Index seed, Index first_row, Block out, Stream stream);
// A's members lie below one another. Each has as many rows of `partial`, which has five columns.
void dense_survey(Block A, bool mirrored, Block partial, Stream stream);
// `chebyshev_update` in float32, from the product of the last `narrow` with a copy of A over
// `unit`. Then the new term goes into the float16 `narrow`, if that is given. Without a product, Z
// does. `peaks` is float32 scratch that the calls share, with a row more than there are segments.
void narrow_step(Block product, Block R, Block Z, Block previous, Block weights, double center,
                 double unit, Block peaks, Block narrow, Stream stream);
void chebyshev_update(Block product, Block R, Block Z, Block previous, Block weights, double center,
                      Stream stream);
void first_terms(Block R, Block weights, Block Z, Block previous, Stream stream);
// `hubs` starts as int32 zeros, with four columns and a row more than entries / kHubEntries.
void list_hubs(Pattern A, Index entries, Block hubs, Stream stream);
// Launches that share those `hubs` must not overlap. `slots` is scratch of B's type and width, with
// 2 entries / kChunkEntries rows.
void csr_matmul(Pattern A, Block values, Block hubs, Block slots, Block B, Block out,
                Stream stream);
// If `center_at` is given, its one entry replaces `center`.
void chebyshev_steps(Pattern A, Block values, Block hubs, Block slots, Block R, Block Z,
                     Block previous, Block weights, double center, Block center_at, Stream stream);
// `table` is contiguous, and `partial` has two columns.
void lanczos_steps(Pattern A, Block values, Block hubs, Block slots, Block vectors, Block table,
                   Block partial, Stream stream);
// For contiguous columns, and without a Y. `partial` has two columns.
void lanczos_vector_step(Block w, Block v, Block before, Block last, Block found, Block partial,
                         Stream stream);
// The members lie below one another. `partial` has 4 (old + 4) columns, at most kMostShares, and
// for each member a row more than there are segments.
void lanczos_block_step(Block V, Index old, Index coupled, Block block, double floor, Block partial,
                        Block out, Stream stream);
// `partial` is scratch of R's type, with a column for each entry of Y^T R: at most kMostShares.
void projected_update(Block product, Block R, Block Z, Block previous, Block weights, Block center,
                      Block Y, Block partial, Stream stream);
// The members lie below one another.
void symmetric_outer(Block U, Block V, Block out, Stream stream);
void normalized_laplacian(Block rows, Block columns, Block weights, Block degrees, Block values,
                          Block roots, Stream stream);
// `degrees_bar` is scratch.
void laplacian_gradient(Pattern pattern, Block mirror, Block places, Block values, Block roots,
                        Block values_bar, Block roots_bar, Block degrees_bar, Block out,
                        Stream stream);
void deflated_laplacians(Block members, Pattern L, Block values, Block null, Block nodes,
                         Block places, Block tops, Block out, Stream stream);
void sparse_gradient(Pattern A, Block U, Block V, Block out, Stream stream);
// These two leave the greatest of each column of `partial`, or of its one row, to the caller.
// `chunks` has five columns.
void survey(Block offsets, Block columns, Block values, Index width, Block chunks, Block partial,
            Stream stream);
void csr_asymmetry(Pattern A, Block values, Block means, Block partial, Stream stream);
// For members of up to this `order`, at most kMostJacobiOrder. The float64 `work` and `vectors` are
// laid out as the entries are.
void diagonalize(Block members, Index order, Block entries, Block work, Block scales, Block values,
                 Block vectors, Stream stream);
// X and `sums` start as zeros.
void stack_pairs(Block members, Block entries, Block scales, Block vectors, Block chosen, Block X,
                 Block sums, Stream stream);
void stack_resolve(Block members, Block scales, Block values, Block vectors, Block chosen, Block B,
                   Block shares, Block Z, Stream stream);
void segment_gram(Block offsets, Block U, Block V, Block out, Stream stream);
void segment_rotate(Block offsets, Block X, Block S, Block B, Block out, Stream stream);

constexpr Index kHubEntries = 128, kChunkEntries = 2048;
constexpr int kMostParts = 6, kWidestInPlace = 32;
constexpr int kMostJacobiOrder = 128, kMostShares = 4096, kLanczosRounds = 4;
// The shared memory that a kernel may declare, if its launch asks for more.
constexpr int kMostDeclaredBytes = 6 << 10;
constexpr int kWyTileElements = 2048;

} // namespace subeig::cuda
