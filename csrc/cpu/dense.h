// A dense matrix times a narrow block. The vectors run along the matrix's rows, so that no lane is
// idle however few the columns are, and each entry is the sum of several partial sums.
#pragma once

#include "parallel.h"

namespace subeig::SUBEIG_ISA {

// A block stored column by column, each on cache lines of its own.
template <class T> class Columns {
public:
  explicit Columns(Matrix<T> B)
      : storage_(B.cols * padded<T>(B.rows)),
        view{storage_.get(), B.cols, B.rows, padded<T>(B.rows)} {
    for (Index l = 0; l < B.rows; ++l)
      for (Index j = 0; j < B.cols; ++j)
        view.row(j)[l] = B.row(l)[j];
  }

  void copy_to(Matrix<T> B) const {
    for (Index l = 0; l < B.rows; ++l)
      for (Index j = 0; j < B.cols; ++j)
        B.row(l)[j] = view.row(j)[l];
  }

private:
  Scratch<T> storage_;

public:
  const Matrix<T> view;
};

// Calls take(i + m, j + c, A[i + m, :] . B[j + c, :]), where B is the transposed block.
template <int M, int C, class T, class Take>
void dot_tile(const Matrix<T> &A, const Matrix<T> &B, Index i, Index j, const Take &take) {
  typename Strip<T, 1, false>::Vector sum[M][C] = {};
  const auto add = [&](auto strip) __attribute__((always_inline)) {
    typename Strip<T, 1, false>::Vector a[M];
#pragma GCC unroll 6
    for (int m = 0; m < M; ++m)
      a[m] = in_register(strip.load(A.row(i + m), 0));
#pragma GCC unroll 5
    for (int c = 0; c < C; ++c) {
      const auto b = in_register(strip.load(B.row(j + c), 0));
#pragma GCC unroll 6
      for (int m = 0; m < M; ++m)
        sum[m][c] += a[m] * b;
    }
  };
  constexpr int lanes = Strip<T, 1, false>::lanes;
  Index l = 0;
  for (; l + lanes <= A.cols; l += lanes)
    add(Strip<T, 1, false>{l, lanes});
  if (l < A.cols)
    add(Strip<T, 1, true>{l, int(A.cols - l)});
  // Taking the sums apart where they are would make GCC keep them in memory throughout.
  volatile typename Strip<T, 1, false>::Vector finished[M * C];
#pragma GCC unroll 24
  for (int e = 0; e < M * C; ++e)
    finished[e] = sum[e / C][e % C];
  for (int e = 0; e < M * C; ++e)
    take(i + e / C, j + e % C, sum_of_lanes<T>(finished[e]));
}

template <int M, int C, class T, class Take>
void dot_rows(const Matrix<T> &A, const Matrix<T> &B, Index i, Index j, const Take &take) {
  for (; j + C <= B.rows; j += C)
    dot_tile<M, C>(A, B, i, j, take);
  if constexpr (C > 1)
    dot_rows<M, C - 1>(A, B, i, j, take);
}

template <int M, int C, class T, class Take>
void dots_by_tiles(Matrix<T> A, Matrix<T> B, bool backward, Team team, const Take &take) {
  const Range mine = team.share(ceil_div(A.rows, M));
  for (Index t = mine.first; t < mine.last; ++t) {
    const Index i = M * (backward ? mine.first + mine.last - 1 - t : t);
    if (i + M <= A.rows)
      dot_rows<M, C>(A, B, i, 0, take);
    else
      for (Index r = i; r < A.rows; ++r)
        dot_rows<1, C>(A, B, r, 0, take);
  }
}

// This thread's rows of the product. Calls that go `backward` in turn find their first rows in
// cache. A tile of one column takes as long as a full one, so the shape suits the columns.
template <class T, class Take>
void dots(Matrix<T> A, Matrix<T> B, bool backward, Team team, Take take) {
  if (B.rows == 1)
    dots_by_tiles<6, 1>(A, B, backward, team, take);
  else if (B.rows % 5 == 0 || B.rows == 9)
    dots_by_tiles<kRegisters / 8, 5>(A, B, backward, team, take);
  else
    dots_by_tiles<3 * kRegisters / 16, 4>(A, B, backward, team, take);
}

// out = A B. Traffic: A once.
template <class T>
void dense_matmul(Matrix<T> A, Matrix<T> B, Matrix<T> out, bool backward, int threads) {
  const Columns<T> columns(B);
  in_parallel(useful_threads(threads, A.rows * A.cols), [&](Team team) {
    dots(A, columns.view, backward, team, [=](Index i, Index j, T sum) { out.row(i)[j] = sum; });
  });
}

// As `chebyshev_steps` in slices.h. The blocks stay transposed, and the threads awake, throughout.
template <class T>
void dense_chebyshev_steps(Matrix<T> A, Matrix<T> R, Matrix<T> Z, Matrix<T> previous,
                           Matrix<T> weights, T center, int threads) {
  const Columns<T> even(Z), odd(previous);
  in_parallel(useful_threads(threads, A.rows * A.cols), [&](Team team) {
    for (Index step = 0; 2 * step < weights.rows; ++step) {
      const Matrix<T> from = (step % 2 ? odd : even).view, to = (step % 2 ? even : odd).view;
      const T *a = weights.row(2 * step), *b = weights.row(2 * step + 1);
      dots(A, from, step % 2, team, [=](Index i, Index j, T sum) {
        to.row(j)[i] = a[j] * (sum - center * from.row(j)[i] + R.row(i)[j]) - b[j] * to.row(j)[i];
      });
      team.wait();
    }
  });
  even.copy_to(Z);
  odd.copy_to(previous);
}

} // namespace subeig::SUBEIG_ISA
