// The CUDA kernels' launchers. Each is specified by the reference of the same name in
// torch_subeig/_kernels/reference.py. None allocates or waits; all check their launches.
//
// A `partial` block is float64 scratch with one row per segment of the rows. The segments are
// summed in a fixed order, with no atomics, so that runs repeat.
#pragma once

#include "../views.h"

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
// `hubs` lists the rows that have more than kHubEntries entries.
void chebyshev_steps(Pattern A, Block values, Block hubs, Block R, Block Z, Block previous,
                     Block weights, double center, Stream stream);
void sparse_gradient(Pattern A, Block U, Block V, Block out, Stream stream);

constexpr int kWidestInPlace = 32;
constexpr int kWyTileElements = 2048;
constexpr int kHubEntries = 128;

} // namespace subeig::cuda
