// Lanczos's method, on one vector and on a narrow block.
#pragma once

#include "dense.h"
#include "products.h"
#include "slices.h"

namespace subeig::SUBEIG_ISA {

// From w = A v. `out` gets alpha and beta, and w becomes the next unit vector.
// Traffic: three passes over the vectors.
template <class T>
void lanczos_vector_step(T *w, const T *v, const T *before, Index n, double beta, double *out,
                         int threads) {
  threads = useful_threads(threads, n / 2);
  sum_rows(n, 1, out, threads, [&](Range rows, double *partial, int) {
    T sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = rows.first; i < rows.last; ++i)
      sum += v[i] * (w[i] -= T(beta) * before[i]);
    *partial += sum;
  });
  const T alpha = T(out[0]);
  sum_rows(n, 1, out + 1, threads, [&](Range rows, double *partial, int) {
    T squares = 0;
#pragma omp simd reduction(+ : squares)
    for (Index i = rows.first; i < rows.last; ++i) {
      w[i] -= alpha * v[i];
      squares += w[i] * w[i];
    }
    *partial += squares;
  });
  out[1] = __builtin_sqrt(out[1]);
  const T inverse = out[1] > 0 ? T(1 / out[1]) : T(0);
  in_parallel(threads, [&](Team team) {
    const Range mine = team.share(n);
    for (Index i = mine.first; i < mine.last; ++i)
      w[i] *= inverse;
  });
}

// Steps on a sparse matrix, from row 1 of `vectors` and with row 0 before it. The three rows take
// turns. Each further row of `table` gets a step's alpha and beta.
inline void lanczos_steps(Slices S, const float *values, Matrix<float> vectors,
                          Matrix<double> table, int threads) {
  auto *multiply = S.paired ? slices_matvec<true, float> : slices_matvec<false, float>;
  for (Index step = 1; step < table.rows; ++step) {
    float *v = vectors.row(step % 3), *w = vectors.row((step + 1) % 3);
    multiply(S, values, v, w, threads);
    lanczos_vector_step(w, v, vectors.row((step + 2) % 3), vectors.cols, table.row(step - 1)[1],
                        table.row(step), threads);
  }
}

constexpr Index kLanczosBlock = 4;

// The rows of a basis, of which the last four are the new block W. Each thread keeps to one piece
// of every row, which so stays in its cache.
template <class T> class GrowingBasis {
  static constexpr Index B = kLanczosBlock;
  Matrix<T> V;
  Index old;
  int threads;
  Scratch<double> partial;

  Matrix<T> piece(Index first, Index last, Team team) const {
    const Range lines = team.share(ceil_div(V.cols, padded<T>(1)));
    const Index from = lesser(lines.first * padded<T>(1), V.cols);
    return {V.row(first) + from, last - first, lesser(lines.last * padded<T>(1), V.cols) - from,
            V.stride};
  }

public:
  GrowingBasis(Matrix<T> rows, int most_threads)
      : V(rows), old(rows.rows - B), threads(useful_threads(most_threads, rows.rows * rows.cols)),
        partial(threads * (B * rows.rows + 8)) {}

  // shares = V[first, last) W^T, contiguous.
  void inner(Index first, Index last, double *shares) {
    const Index size = B * (last - first), pitch = B * V.rows + 8;
    for (Index e = 0; e < threads * pitch; ++e)
      partial[e] = 0;
    in_parallel(threads, [&](Team team) {
      double *own = &partial[team.member * pitch];
      const Matrix<T> rows = piece(first, last, team), W = piece(old, old + B, team);
      for (Index l = 0; l < W.cols; l += kLeastSegmentRows) { // short sums round less
        const Index length = lesser(kLeastSegmentRows, W.cols - l);
        dots(Matrix<T>{rows.row(0) + l, rows.rows, length, V.stride},
             Matrix<T>{W.row(0) + l, B, length, V.stride}, false, Team{0, 1},
             [=](Index i, Index j, T sum) { own[i * B + j] += sum; });
      }
    });
    for (Index e = 0; e < size; ++e) {
      shares[e] = 0;
      for (int t = 0; t < threads; ++t)
        shares[e] += partial[t * pitch + e];
    }
  }

  // W loses its `shares` in the older rows from `first` on, which are a multiple of four.
  void project(Index first, double *shares) {
    inner(first, old, shares);
    in_parallel(threads, [&](Team team) {
      const Matrix<T> rows = piece(first, old, team), W = piece(old, old + B, team);
      for (Index i = rows.rows - B; i >= 0; i -= B) { // backward, to find the last ones in cache
        const T *a = rows.row(i), *b = a + V.stride, *c = b + V.stride, *d = c + V.stride;
        for (Index j = 0; j < B; j += 2) {
          T *u = W.row(j), *v = u + V.stride, f[B][2];
          for (Index e = 0; e < 2 * B; ++e)
            f[e / 2][e % 2] = T(shares[(i + e / 2) * B + j + e % 2]);
#pragma omp simd
          for (Index l = 0; l < W.cols; ++l) {
            const T p = a[l], q = b[l], r = c[l], s = d[l];
            u[l] -= f[0][0] * p + f[1][0] * q + f[2][0] * r + f[3][0] * s;
            v[l] -= f[0][1] * p + f[1][1] * q + f[2][1] * r + f[3][1] * s;
          }
        }
      }
    });
  }

  // W = U^-T W, for an upper triangle.
  void divide(const double (&U)[B][B]) {
    in_parallel(threads, [&](Team team) {
      const Matrix<T> W = piece(old, old + B, team);
      for (Index j = 0; j < B; ++j) {
        T *w = W.row(j);
        for (Index i = 0; i <= j; ++i) {
          const T *v = W.row(i), factor = T(i < j ? U[i][j] : 1 / U[j][j]);
#pragma omp simd
          for (Index l = 0; l < W.cols; ++l)
            w[l] = i < j ? w[l] - factor * v[l] : factor * w[l];
        }
      }
    });
  }
};

// The `lanczos_block_step` of reference_blocks.py. Traffic: V twice, unless a product cancels.
template <class T>
void lanczos_block_step(Matrix<T> V, Index coupled, Matrix<T> block, double floor, double *out,
                        int threads) {
  constexpr Index B = kLanczosBlock;
  const Index old = V.rows - B;
  for (Index l = 0; l < V.cols; ++l)
    for (Index j = 0; j < B; ++j)
      V.row(old + j)[l] = block.row(l)[j];
  GrowingBasis<T> basis(V, threads);
  Scratch<double> shares(B * V.rows);
  double *alpha = out, *beta = out + B * B, U[B][B];
  basis.project(coupled, shares.get());
  for (Index e = 0; e < B * B; ++e) {
    alpha[e] = old ? shares[(old - coupled - B) * B + e] : 0;
    beta[e] = e / B == e % B;
  }
  bool sound = false;
  for (int round = 0; round < 5 && !sound; ++round) {
    double removed = 0, trace = 0, least = __builtin_inf();
    basis.project(0, shares.get());
    for (Index e = 0; e < old * B; ++e)
      removed += shares[e] * shares[e];
    for (Index e = 0; e < B * B && old && !round; ++e)
      alpha[e] += shares[(old - B) * B + e];
    basis.inner(old, old + B, &U[0][0]);
    for (Index j = 0; j < B; ++j)
      trace += U[j][j];
    for (Index j = 0; j < B; ++j) {
      for (Index i = 0; i < j; ++i)
        for (Index c = j; c < B; ++c)
          U[j][c] -= U[i][j] * U[i][c];
      const double square = U[j][j] > floor * trace ? U[j][j] : floor * trace;
      least = square < least ? square : least;
      U[j][j] = __builtin_sqrt(square);
      for (Index c = j + 1; c < B; ++c)
        U[j][c] /= U[j][j];
    }
    basis.divide(U);
    for (Index i = 0; i < B; ++i) // beta = U beta
      for (Index c = i; c < B; ++c) {
        beta[i * B + c] *= U[i][i];
        for (Index j = i + 1; j <= c; ++j)
          beta[i * B + c] += U[i][j] * beta[j * B + c];
      }
    sound = 32 * least > trace && removed < least;
  }
  if (!sound)
    out[0] = __builtin_nan("");
  for (Index l = 0; l < V.cols; ++l)
    for (Index j = 0; j < B; ++j)
      block.row(l)[j] = V.row(old + j)[l];
}

} // namespace subeig::SUBEIG_ISA
