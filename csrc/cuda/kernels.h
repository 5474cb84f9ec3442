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
// `out` may be X only if S has at most kWidestInPlace columns.
void rotate(Block X, Block S, Block out, Stream stream);
// `inner` is float64 scratch and `S` is scratch of Y's type, both k x m.
void apply_h(Block Y, Block T, Block B, bool transpose, Block partial, Block inner, Block S,
             Block out, Stream stream);
// `work` is float64 scratch, 3k x k, and `inverse` is scratch of Q's type, k x k.
void modified_lu(Block Q, Block work, Block inverse, Block Y, Block U, Block T, Block signs,
                 Stream stream);
// `partial` has (2k + 1) k columns, and X has at most kWyTileElements.
void wy_step(Block X, Block W, Block tail, WyState state, Block partial, Stream stream);
void residual(Block X, Block W, Block shifts, Block partial, Block sums, Stream stream);
// For at most kWidestProjection columns. `work` is scratch of three squares.
void projected_pairs(Block G, Block H, Ranking ranking, double least_independence, Block work,
                     Block out, Stream stream);
void basis_combine(Blocks blocks, Block S, Block out, Block partial, Block gram, Stream stream);
void chebyshev_weights(Block shifts, double center, double radius, Block out, Stream stream);
// `partial` has as many columns as `out` has entries, and `work` as many entries and k^2 more.
void basis_grams(Block X, Block N, Block Z, Block R, Block AN, Block AZ, double center, double unit,
                 Block partial, Block work, Block out, Stream stream);
// These two are for a basis of at most kWidestBasis columns. `work` is scratch of five squares for
// each member.
void basis_pairs(Block grams, Block values, Projection how, Ranking ranking, Block work, Block out,
                 Stream stream);
void rotate_basis(Block X, Block N, Block Z, Block S, Stream stream);
void basis_residuals(Block X, Block W, Block values, Block R, Block partial, Block squares,
                     Stream stream);
// `rough` holds the values in Z's type. `partial` is that of `basis_grams`, and `work` is scratch
// of seven squares.
void basis_step(Pattern A, Block values, Block hubs, Block chunks, Block rough, BasisBlocks V,
                Block shifts, Projection how, Ranking ranking, Block partial, Block work,
                Block found, Block squares, Stream stream);
void random_block(Index seed, Index first_row, Block out, Stream stream);
// In float32. See `multiply_dense`.
void dense_matmul(Block A, Block which, Block B, Block out, Stream stream);
void chebyshev_update(Block product, Block R, Block Z, Block previous, Block weights, double center,
                      Stream stream);
void first_terms(Block R, Block weights, Block Z, Block previous, Stream stream);
// `hubs` lists the rows that have more than kHubEntries entries, and perhaps others. Each gets a
// thread block. Given the float64 scratch `chunks`, with a row of B's width for each kChunkEntries
// entries of A, every such chunk that lies within one row gets a block too.
void csr_matmul(Pattern A, Block values, Block hubs, Block chunks, Block B, Block out,
                Stream stream);
// If `center_at` is given, its one entry replaces `center`.
void chebyshev_steps(Pattern A, Block values, Block hubs, Block chunks, Block R, Block Z,
                     Block previous, Block weights, double center, Block center_at, Stream stream);
// `table` is contiguous, and `partial` has two columns.
void lanczos_steps(Pattern A, Block values, Block hubs, Block chunks, Block vectors, Block table,
                   Block partial, Stream stream);
void sparse_gradient(Pattern A, Block U, Block V, Block out, Stream stream);
// These two leave the greatest of each column of `partial`, or of its one row, to the caller.
// `chunks` has five columns.
void survey(Block offsets, Block columns, Block values, Index width, Block chunks, Block partial,
            Stream stream);
void csr_asymmetry(Pattern A, Block values, Block means, Block partial, Stream stream);
// For members of at most kMostJacobiOrder. `work` and `vectors` are laid out as the entries are,
// and their type is the one that it works in. The next two take float64 vectors.
void diagonalize(Block members, Block entries, Block work, Block scales, Block values,
                 Block vectors, Stream stream);
// X and `sums` start as zeros.
void stack_pairs(Block members, Block entries, Block scales, Block vectors, Block chosen, Block X,
                 Block sums, Stream stream);
void stack_resolve(Block members, Block scales, Block values, Block vectors, Block chosen, Block B,
                   Block shares, Block Z, Stream stream);
void segment_gram(Block offsets, Block U, Block V, Block out, Stream stream);
void segment_rotate(Block offsets, Block X, Block S, Block B, Block out, Stream stream);

constexpr Index kHubEntries = 128, kChunkEntries = 2048;
constexpr int kWidestInPlace = 32;
constexpr int kWidestProjection = 64;
constexpr int kWidestBasis = 128, kBasisTileElements = 2048;
constexpr int kMostJacobiOrder = 256;
constexpr int kWyTileElements = 2048;

} // namespace subeig::cuda
