// The CSR product, its Chebyshev step, and the sparse gradient.
#pragma once

#include "common.cuh"

namespace subeig::cuda {

// previous = a ((A - center) Z + R) - b previous, or just A Z if there are no weights.
template <class T> struct Step {
  Pattern A;
  const T *values, *a, *b;
  Matrix<T> R, Z, previous;
  T center;
  const T *center_at = nullptr; // in its place, where only the device knows it

  // Columns from j on of entries first, first + step, ... before `last`, times their rows of Z.
  // Four are in flight at a time.
  template <int Vec>
  __device__ Pack<T, Vec> product(Index first, Index last, int step, Index j) const {
    Pack<T, Vec> sum{};
    for (Index e = first; e < last; e += 4 * step) {
      int columns[4];
      T factors[4];
      Pack<T, Vec> rows[4];
      SUBEIG_UNROLLED(u, 4) {
        const bool there = e + u * step < last;
        columns[u] = there ? __ldg(A.columns + e + u * step) : -1;
        factors[u] = there ? __ldg(values + e + u * step) : 0;
      }
      SUBEIG_UNROLLED(u, 4) {
        rows[u] = columns[u] < 0 ? Pack<T, Vec>{} : load<T, Vec>(Z.row(columns[u]) + j);
      }
      SUBEIG_UNROLLED(u, 4) { sum.add(factors[u], rows[u]); }
    }
    return sum;
  }

  template <int Vec> __device__ Pack<T, Vec> finish(Index i, Index j, Pack<T, Vec> sum) const {
    if (a) {
      const T shift = center_at ? *center_at : center;
      const auto z = load<T, Vec>(Z.row(i) + j), r = load<T, Vec>(R.row(i) + j);
      const auto y = load<T, Vec>(previous.row(i) + j);
      SUBEIG_UNROLLED(v, Vec) {
        sum[v] = a[j + v] * (sum[v] - shift * z[v] + r[v]) - b[j + v] * y[v];
      }
    }
    store(previous.row(i) + j, sum);
    return sum;
  }
};

// A row with more entries is a hub.
inline Index hub_entries(Pattern A, Index entries) {
  return lesser(greater(4 * entries / greater(A.rows, 1), kHubEntries), kChunkEntries);
}

// A hub's entries go in pieces of kChunkEntries, each of which is the work of a whole block. Their
// list begins with one more, whose `piece` counts them, and whose `slot` counts the slots.
struct Piece {
  int row, piece, slot, arrivals; // a hub of several pieces has a slot for the sums of each
};

// The order of the list varies from run to run, and no sum depends on it.
static __global__ void __launch_bounds__(kThreads) list_pieces(Pattern A, Index most, Piece *list) {
  const Index i = Index(blockIdx.x) * kThreads + threadIdx.x;
  if (i >= A.rows || A.offsets[i + 1] - A.offsets[i] <= most)
    return;
  const int count = int(ceil_div(A.offsets[i + 1] - A.offsets[i], kChunkEntries));
  const int first = 1 + atomicAdd(&list->piece, count);
  const int slot = count > 1 ? atomicAdd(&list->slot, count) : 0;
  for (int piece = 0; piece < count; ++piece)
    list[first + piece] = {int(i), piece, slot, 0};
}

// How the threads share out the work. 2^lanes of them span a tile of the columns, and 2^ways such
// groups the entries of an ordinary row. The first `hub_blocks` take the hubs.
struct Shares {
  int lanes, ways, hub_blocks;
  Index most; // entries of an ordinary row
};

// The last block to finish a piece of a hub adds up all of them, in their order.
template <int Vec, class T>
__device__ void take_piece(const Step<T> &step, Piece *own, int lanes, T *slots) {
  SUBEIG_SHARED(T, shared, kWarps * kWarp);
  SUBEIG_SHARED(bool, is_last, 1);
  const int group = threadIdx.x / lanes, groups = kThreads / lanes;
  const Index i = own->row, width = step.Z.cols, end = step.A.offsets[i + 1];
  const Index first = step.A.offsets[i] + own->piece * kChunkEntries;
  const int count = int(ceil_div(end - step.A.offsets[i], kChunkEntries));
  const auto column = [&](Index tile) { return (tile * lanes + threadIdx.x % lanes) * Vec; };
  const auto total = [&](Pack<T, Vec> part) {
    SUBEIG_UNROLLED(v, Vec) {
      part[v] = sum_down_columns(part[v], lanes, shared);
      __syncthreads(); // the warps' sums are read
    }
    return part;
  };
  const Index j = column(blockIdx.y), last = j < width ? lesser(first + kChunkEntries, end) : 0;
  const auto sum = total(step.template product<Vec>(first + group, last, groups, j));
  if (group == 0 && j < width && count == 1)
    step.finish(i, j, sum);
  if (count == 1)
    return;
  slots += own->slot * width;
  if (group == 0 && j < width)
    store(slots + own->piece * width + j, sum);
  __threadfence();
  __syncthreads(); // the sums are visible to all blocks
  int *arrivals = &(own - own->piece)->arrivals;
  if (threadIdx.x == 0 && (*is_last = atomicAdd(arrivals, 1) == count * int(gridDim.y) - 1))
    *arrivals = 0; // for the next launch
  __threadfence();
  __syncthreads(); // all know whether this block is the last
  for (Index tile = *is_last ? 0 : gridDim.y; tile < gridDim.y; ++tile) {
    Pack<T, Vec> part{};
    for (int piece = group; piece < count && column(tile) < width; piece += groups) {
      const volatile T *sums = slots + piece * width + column(tile);
      SUBEIG_UNROLLED(v, Vec) { part[v] += sums[v]; }
    }
    if (part = total(part); group == 0 && column(tile) < width)
      step.finish(i, column(tile), part);
  }
}

// Traffic: A, R and Z are read, and previous is read and written. The tiles of the columns come one
// after another, so that the cache holds more of the rows that are gathered.
template <int Vec, class T>
__global__ void __launch_bounds__(kThreads, sizeof(T) * Vec > 16 ? 3 : 4)
    chebyshev_step(Step<T> step, Shares shares, Piece *hubs, T *slots) {
  if (int(blockIdx.x) < shares.hub_blocks) {
    for (int piece = blockIdx.x; piece < hubs->piece; piece += shares.hub_blocks)
      take_piece<Vec>(step, hubs + 1 + piece, 1 << shares.lanes, slots);
    return;
  }
  const int lanes = 1 << shares.lanes, ways = 1 << shares.ways;
  const int way = threadIdx.x >> shares.lanes & (ways - 1);
  const Index thread = Index(blockIdx.x - shares.hub_blocks) * kThreads + threadIdx.x;
  const Index i = thread >> (shares.lanes + shares.ways);
  const Index j = (Index(blockIdx.y) * lanes + (threadIdx.x & (lanes - 1))) * Vec;
  const bool inside = i < step.A.rows && j < step.Z.cols;
  const Index first = inside ? step.A.offsets[i] : 0, last = inside ? step.A.offsets[i + 1] : 0;
  const bool ordinary = inside && last - first <= shares.most;
  auto sum = step.template product<Vec>(first + way, ordinary ? last : 0, ways, j);
  for (int distance = lanes; distance < lanes * ways; distance *= 2)
    SUBEIG_UNROLLED(v, Vec) { sum[v] += __shfl_xor_sync(kWholeWarp, sum[v], distance); }
  if (ordinary && way == 0)
    step.finish(i, j, sum);
}

template <class T>
void take_step(Step<T> step, Index entries, bool packed, Block hubs, Block slots, Stream stream) {
  constexpr Index busy_threads = 1 << 17, most_hub_blocks = 512;
  const Index rows = step.A.rows, mean = entries / greater(rows, 1), vec = packed ? 4 : 1;
  Shares shares{0, 0, int(lesser(hubs.rows - 1, most_hub_blocks)), hub_entries(step.A, entries)};
  while (vec << shares.lanes < lesser(step.Z.cols, kWarp))
    ++shares.lanes;
  // A thread's entries come one after another, so a long row or an idle device calls for more.
  const auto across = [&] { return 1 << (shares.lanes + shares.ways); };
  while (across() < kWarp && (rows * across() < busy_threads ? 4 : 16) << shares.ways <= mean)
    ++shares.ways;
  const dim3 grid = grid_of(shares.hub_blocks + ceil_div(rows * across(), kThreads),
                            ceil_div(step.Z.cols, vec << shares.lanes));
  launch(packed ? chebyshev_step<4, T> : chebyshev_step<1, T>, grid, kThreads, stream, step, shares,
         hubs.elements<Piece>(), slots.elements<T>());
}

// The step from zero, which needs no product.
template <class T> __global__ void __launch_bounds__(kThreads) first_step(Step<T> step) {
  const Index e = Index(blockIdx.x) * kThreads + threadIdx.x, i = e / step.R.cols,
              j = e % step.R.cols;
  if (i < step.R.rows)
    step.Z.row(i)[j] = step.a[j] * step.R.row(i)[j], step.previous.row(i)[j] = 0;
}

// The same step, where torch or the user has formed the product.
template <class T>
__global__ void __launch_bounds__(kThreads) finish_step(Step<T> step, Matrix<T> product) {
  const Index e = Index(blockIdx.x) * kThreads + threadIdx.x, i = e / product.cols;
  if (const Index j = e % product.cols; i < product.rows)
    step.finish(i, j, load<T, 1>(product.row(i) + j));
}

constexpr int kGradientLanes = 4, kGradientRun = 8;

// out[e] = (U[i, :] . V[j, :] + V[i, :] . U[j, :]) / 2. A few threads take a run of entries, so the
// work is balanced whatever the rows' lengths; they find its first row by bisection.
template <int Vec, class T>
__global__ void __launch_bounds__(kThreads)
    gradient_entries(Pattern A, Matrix<T> U, Matrix<T> V, T *out, Index entries) {
  const Index first = (Index(blockIdx.x) * kThreads + threadIdx.x) / kGradientLanes * kGradientRun;
  const int lane = threadIdx.x % kGradientLanes;
  Index i = run_of(A.offsets, A.rows, first);
  for (Index e = first; e < first + kGradientRun; ++e) {
    T one = 0, other = 0; // kept apart, so that (i, j) and (j, i) get the same bits
    if (e < entries) {
      if (A.offsets[i + 1] <= e && A.offsets[++i + 1] <= e) // beyond empty rows
        i = run_of(A.offsets, A.rows, e);
      const Index j = A.columns[e];
      for (Index c = lane * Vec; c < U.cols; c += kGradientLanes * Vec) {
        const auto ui = load<T, Vec>(U.row(i) + c), vj = load<T, Vec>(V.row(j) + c);
        const auto vi = load<T, Vec>(V.row(i) + c), uj = load<T, Vec>(U.row(j) + c);
        SUBEIG_UNROLLED(v, Vec) {
          one = std::fma(ui[v], vj[v], one), other = std::fma(vi[v], uj[v], other);
        }
      }
    }
    T sum = one + other;
    for (int distance = kGradientLanes / 2; distance; distance /= 2)
      sum += __shfl_xor_sync(kWholeWarp, sum, distance);
    if (e < entries && lane == 0)
      out[e] = sum / 2;
  }
}

} // namespace subeig::cuda
