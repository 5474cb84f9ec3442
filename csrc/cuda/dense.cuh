// What a dense matrix needs beside cuBLAS's products: its survey, its gradient, and the rest of a
// step of the filter.
#pragma once

#include "sparse.cuh"

namespace subeig::cuda {

// The gridDim.x / members blocks of a member write the maxima of `CudaKernels.dense_survey`, each
// into its row of `partial`. Traffic: A once, and once more if it is `mirrored`.
template <class T>
__global__ void __launch_bounds__(kThreads)
    survey_members(Matrix<T> all, bool mirrored, Matrix<double> partial) {
  SUBEIG_SHARED(T, tile, kWarp * (kWarp + 1));
  SUBEIG_SHARED(double, shared, kWarps);
  const Index n = all.cols, blocks = gridDim.x / (all.rows / n), own = blockIdx.x % blocks;
  const Matrix<T> A{all.row(blockIdx.x / blocks * n), n, n, all.stride};
  const int lane = threadIdx.x % kWarp, warp = threadIdx.x / kWarp;
  double found[] = {0, 0, -HUGE_VAL, -HUGE_VAL, -HUGE_VAL};
  for (Index i = own * kWarps + warp; i < n; i += blocks * kWarps) {
    T sum = 0, peak = 0;
#pragma unroll 8
    for (Index j = lane; j < n; j += kWarp) {
      const T size = std::abs(A.row(i)[j]);
      sum += size, peak = size > peak ? size : peak;
    }
    const double diagonal = A.row(i)[i], radius = warp_sum(sum) - fabs(diagonal);
    const double largest = warp_max(sum == sum ? peak : sum);
    found[0] = larger(found[0], largest);
    found[2] = larger(found[2], radius - diagonal), found[3] = larger(found[3], radius + diagonal);
    found[4] = larger(found[4], largest > 0 ? -largest : -HUGE_VAL);
  }
  const Index side = mirrored ? ceil_div(n, kWarp) : 0;
  for (Index t = own; t < side * (side / 2 + 1); t += blocks) { // each tile, or its mirror image
    const Index top = t % side * kWarp, left = (t + t / side) % side * kWarp;
    T held[kWarp / kWarps];
    SUBEIG_UNROLLED(c, kWarp / kWarps) {
      const int r = warp + c * kWarps;
      held[c] = top + r < n && left + lane < n ? A.row(top + r)[left + lane] : 0;
      tile[r * (kWarp + 1) + lane] =
          left + r < n && top + lane < n ? A.row(left + r)[top + lane] : 0;
    }
    __syncthreads(); // the mirror image is loaded
    SUBEIG_UNROLLED(c, kWarp / kWarps) {
      found[1] = larger(found[1], std::abs(held[c] - tile[lane * (kWarp + 1) + warp + c * kWarps]));
    }
    __syncthreads(); // and spent
  }
  SUBEIG_UNROLLED(f, 5) {
    if (const double most = block_max(found[f], shared); threadIdx.x == 0)
      partial.row(blockIdx.x)[f] = most;
  }
}

constexpr int kOuterSide = 64, kOuterDepth = 8;

// A block forms a square of (U V^T + V U^T) / 2 for one member, and a thread 4 x 4 of that. The two
// sums are kept apart, so that (i, j) and (j, i) get the same bits.
template <class T, class Out>
__global__ void __launch_bounds__(kThreads, 1)
    outer_squares(Matrix<T> U, Matrix<T> V, Matrix<Out> out) {
  constexpr int side = kOuterSide, lanes = side / 4, size = side * kOuterDepth;
  SUBEIG_SHARED(T, tiles, 4 * size); // U and V for the rows, and then for the columns
  const Index n = out.cols, across = ceil_div(n, side), first = blockIdx.x / (across * across) * n;
  const Index top = blockIdx.x / across % across * side, left = blockIdx.x % across * side;
  const int row = threadIdx.x / lanes, column = threadIdx.x % lanes;
  T one[4][4] = {}, other[4][4] = {};
  for (Index depth = 0; depth < U.cols; depth += kOuterDepth) {
    SUBEIG_EACH(e, 2 * size) {
      const Index i = (e < size ? top : left) + e % side, l = depth + e % size / side;
      const bool inside = i < n && l < U.cols;
      tiles[e / size * size + e] = inside ? U.row(first + i)[l] : 0;
      tiles[e / size * size + e + size] = inside ? V.row(first + i)[l] : 0;
    }
    __syncthreads(); // the tiles are loaded
    for (int l = 0; l < kOuterDepth && depth + l < U.cols; ++l)
      SUBEIG_UNROLLED(e, 16) {
        const T *i = tiles + l * side + row + e / 4 * lanes;
        const T *j = tiles + 2 * size + l * side + column + e % 4 * lanes;
        one[e / 4][e % 4] = std::fma(i[0], j[size], one[e / 4][e % 4]);
        other[e / 4][e % 4] = std::fma(i[size], j[0], other[e / 4][e % 4]);
      }
    __syncthreads(); // and spent
  }
  SUBEIG_UNROLLED(e, 16) {
    const Index i = top + row + e / 4 * lanes, j = left + column + e % 4 * lanes;
    if (i < n && j < n)
      out.row(first + i)[j] = Out(one[e / 4][e % 4] / 2 + other[e / 4][e % 4] / 2);
  }
}

// These two finish a step from its product, and project Y out of the new term. A block takes a
// segment of the rows, and the first leaves that segment's Y^T term in its row of `partial`.
template <class T>
__global__ void __launch_bounds__(kThreads)
    finish_and_sum(Step<T> step, Matrix<T> product, Matrix<T> Y, Matrix<T> partial) {
  const Index first = Y.rows * blockIdx.x / gridDim.x;
  const int rows = int(Y.rows * (blockIdx.x + 1) / gridDim.x - first), width = int(product.cols);
  SUBEIG_EACH(e, rows * width) {
    step.finish(first + e / width, e % width,
                load<T, 1>(product.row(first + e / width) + e % width));
  }
  __syncthreads(); // the term is written
  SUBEIG_EACH(e, int(partial.cols)) {
    T sum = 0;
#pragma unroll 16
    for (Index i = first; i < first + rows; ++i)
      sum += Y.row(i)[e / width] * step.previous.row(i)[e % width];
    partial.row(blockIdx.x)[e] = sum;
  }
}

template <class T>
__global__ void __launch_bounds__(kThreads)
    subtract_shares(Matrix<T> Y, Matrix<T> partial, Matrix<T> term) {
  SUBEIG_SHARED(T, shares, kMostShares);
  const Index first = Y.rows * blockIdx.x / gridDim.x;
  const int rows = int(Y.rows * (blockIdx.x + 1) / gridDim.x - first), width = int(term.cols);
  SUBEIG_EACH(e, int(partial.cols)) {
    T sum = 0;
#pragma unroll 32
    for (Index s = 0; s < partial.rows; ++s)
      sum += partial.row(s)[e];
    shares[e] = sum;
  }
  __syncthreads(); // the shares are summed
  SUBEIG_EACH(e, rows * width) {
    T sum = 0;
#pragma unroll 4
    for (int l = 0; l < Y.cols; ++l)
      sum += Y.row(first + e / width)[l] * shares[l * width + e % width];
    term.row(first + e / width)[e % width] -= sum;
  }
}

// In both of these, block (s, c) takes tile c of the columns over segment s of the rows. Row s of
// `peaks` holds that segment's greatest magnitudes, and its last row the columns' scales.

// It finishes a step from the product of the scaled factors, if there is one, and finds the peaks
// of the latest term.
static __global__ void __launch_bounds__(kThreads)
    finish_scaled_step(Step<float> step, Matrix<float> product, Matrix<float> peaks) {
  SUBEIG_SHARED(float, shared, kThreads);
  const Index j = Index(blockIdx.y) * kWarp + threadIdx.x % kWarp, n = step.Z.rows;
  const Index last = j < step.Z.cols ? n * (blockIdx.x + 1) / gridDim.x : 0;
  float peak = 0;
  for (Index i = n * blockIdx.x / gridDim.x + threadIdx.x / kWarp; i < last; i += kWarps) {
    Pack<float, 1> term = load<float, 1>((product.data ? product : step.Z).row(i) + j);
    if (product.data)
      term = step.finish<1>(i, j, {term[0] * peaks.row(gridDim.x)[j]});
    peak = fmaxf(peak, fabsf(term[0]));
  }
  if (peak = max_down_columns(peak, shared); threadIdx.x < kWarp && j < step.Z.cols)
    peaks.row(blockIdx.x)[j] = peak;
}

// Each column of Z goes into float16 at the power of two that fills its range. The scale that is
// noted also undoes that of A's copy, which is `unit`.
static __global__ void __launch_bounds__(kThreads)
    narrow_columns(Matrix<float> Z, float unit, Matrix<float> peaks, Matrix<__half> out) {
  SUBEIG_SHARED(float, shared, kThreads);
  const Index j = Index(blockIdx.y) * kWarp + threadIdx.x % kWarp;
  const Index last = j < Z.cols ? Z.rows * (blockIdx.x + 1) / gridDim.x : 0;
  float peak = 0x1p-100f;
  for (Index s = threadIdx.x / kWarp; s < gridDim.x && j < Z.cols; s += kWarps)
    peak = fmaxf(peak, peaks.row(s)[j]);
  const int exponent = ilogbf(fminf(max_down_columns(peak, shared), 0x1p126f)) - 14;
  for (Index i = Z.rows * blockIdx.x / gridDim.x + threadIdx.x / kWarp; i < last; i += kWarps)
    out.row(i)[j] = __half(ldexpf(Z.row(i)[j], -exponent));
  if (blockIdx.x == 0 && threadIdx.x < kWarp && j < Z.cols)
    peaks.row(gridDim.x)[j] = ldexpf(unit, exponent);
}

} // namespace subeig::cuda
