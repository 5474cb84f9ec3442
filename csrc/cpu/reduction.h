// A = Q T Q^T with a tridiagonal T, by Householder reflections from the last row upward (Golub and
// Van Loan, section 8.3.1); and products with Q.
#pragma once

#include "lines.h"
#include "tiles.h"

namespace subeig::SUBEIG_ISA {

// Reflectors are applied four at a time.
constexpr int kFan = 4;

// What the reduction leaves for row i. Its reflector is I - tau v v^T.
struct ReducedRow {
  double diagonal, off_diagonal;   // T[i, i] and T[i, i - 1]
  double tau, couplings[kFan - 1]; // the products of v with the earlier ones of its four
};

// A strict lower triangle whose rows are padded with zeros to whole cache lines. It has a multiple
// of kFan rows.
template <class T> struct Triangle {
  T *data;
  static SUBEIG_INLINE Index before_row(Index i) {
    constexpr std::size_t line = kLineBytes / sizeof(T);
    const std::size_t band = std::size_t(i) / line;
    return line * (band + 1) * (line * band / 2 + std::size_t(i) % line);
  }
  SUBEIG_INLINE T *row(Index i) const { return data + before_row(i); }
};

template <class T> class Reducer {
  typedef T Vector __attribute__((vector_size(kVectorBytes), may_alias));
  static constexpr int lanes = kVectorBytes / sizeof(T), kRows = kRegisters / 8;

public:
  // Room for a team: each thread's own vectors, and its share of two products.
  static Index room(Index n, int threads) { return 7 * threads * padded<T>(n); }

  Reducer(Triangle<T> L, Index n, T *room, Team team)
      : L_(L), n_(n), pitch_(padded<T>(n)), room_(room), team_(team) {
    T *own = room + 7 * pitch_ * team.member;
    std::memset(own, 0, 7 * pitch_ * sizeof(T));
    v_ = own + 2 * pitch_, old_v_ = v_ + pitch_, old_w_ = old_v_ + pitch_;
    diagonal_ = old_w_ + pitch_, dots_ = diagonal_ + pitch_;
    for (int l = 0; l < lanes; ++l)
      places_[l] = l;
  }

  // Traffic: the rest of the triangle is read and written once for each row.
  template <class G> void run(Matrix<G> A, double scale, ReducedRow *out) {
    load(A, scale);
    team_.wait();
    for (Index i = n_ - 1; i >= 0; --i) {
      const Index count = ceil_div(i, lanes);
      out_row_ = {};
      reflector(i, count);
      multiply(i, count);
      team_.wait();
      if (team_.member == 0) {
        std::memcpy(L_.row(i), v_, count * sizeof(Vector));
        out[i] = out_row_;
      }
      next_update(i, count);
    }
    if (team_.member == 0)
      measure(out);
  }

private:
  static SUBEIG_INLINE Vector *vectors(T *x) { return reinterpret_cast<Vector *>(x); }
  SUBEIG_INLINE T *product(int member, Index i) const {
    return room_ + (7 * member + i % 2) * pitch_;
  }
  SUBEIG_INLINE Vector first_lanes(Vector x, Index count) const {
    return places_ < T(count) ? x : Vector{};
  }

  template <class G> void load(Matrix<G> A, double scale) {
    const Index height = ceil_div(n_, kFan) * kFan;
    for (Index top = kPanelRows * team_.member; top < n_; top += kPanelRows * team_.size) {
      T *first = L_.row(top);
      std::memset(first, 0, (L_.row(lesser(top + kPanelRows, height)) - first) * sizeof(T));
      symmetric_panel(
          A, scale, top, [](Index i) { return i; }, [L = L_](Index i) { return L.row(i); });
    }
    for (Index i = 0; i < n_; ++i)
      diagonal_[i] = T(A.row(i)[i] * scale);
  }

  // Row i takes the last update, and becomes the v, of squared norm 2, that reflects it.
  SUBEIG_INLINE void reflector(Index i, Index count) {
    Vector *v = vectors(v_), *old_v = vectors(old_v_), *old_w = vectors(old_w_), sum{};
    const Vector *row = vectors(L_.row(i));
    const T v_i = old_v_[i], w_i = old_w_[i];
    for (Index c = 0; c < count; ++c) {
      v[c] = first_lanes(row[c] - v_i * old_w[c] - w_i * old_v[c], i - c * lanes);
      sum += v[c] * v[c];
    }
    out_row_.diagonal = diagonal_[i];
    // The matrix has entries near one, so a row whose square would underflow is as good as zero.
    const T squares = sum_of_lanes<T>(sum), least = T(sizeof(T) == 4 ? 1e-30 : 1e-280);
    const bool reflects = squares > least;
    const T last = i ? v_[i - 1] : 0, norm = T(__builtin_sqrt(squares));
    const T beta = last > 0 ? -norm : norm;
    const T factor = reflects ? 1 / T(__builtin_sqrt(squares - last * beta)) : 0;
    out_row_.off_diagonal = reflects ? beta : 0;
    for (Index c = 0; c < count; ++c)
      v[c] = factor * (places_ == T(i - 1 - c * lanes) ? v[c] - beta : v[c]);
  }

  // Rows r to r + M - 1 take the last update, and add their share to the product with v.
  template <int M> SUBEIG_INLINE void rows(Index r, Vector *p) {
    const Vector *v = vectors(v_), *old_v = vectors(old_v_), *old_w = vectors(old_w_);
    Vector *row[M], sum[M] = {};
    T v_r[M], old_v_r[M], old_w_r[M];
    for (int m = 0; m < M; ++m) {
      row[m] = vectors(L_.row(r + m));
      v_r[m] = v_[r + m], old_v_r[m] = old_v_[r + m], old_w_r[m] = old_w_[r + m];
    }
    const auto step = [&](Index c, bool last) __attribute__((always_inline)) {
      const Vector x = in_register(old_v[c]), y = in_register(old_w[c]), z = in_register(v[c]);
      Vector total = p[c];
      for (int m = 0; m < M; ++m) {
        Vector a = row[m][c] - old_v_r[m] * y - old_w_r[m] * x;
        row[m][c] = a = last ? first_lanes(a, r + m - c * lanes) : a;
        sum[m] += a * z;
        total += a * v_r[m];
      }
      p[c] = total;
    };
    const Index whole = std::size_t(r) / lanes;
    for (Index c = 0; c < whole; ++c)
      step(c, false);
    step(whole, true);
    for (int m = 0; m < M; ++m)
      dots_[r + m] = sum_of_lanes<T>(sum[m]);
  }

  // This thread's share of the strict triangles' product with v. It keeps its panels throughout.
  SUBEIG_INLINE void multiply(Index i, Index count) {
    Vector *p = vectors(product(team_.member, i));
    for (Index c = 0; c < count; ++c)
      p[c] = Vector{};
    dots_[i] = 0;
    const Index panels = ceil_div(greater(ceil_div(i, kPanelRows) - team_.member, 0), team_.size);
    for (Index t = 0; t < panels; ++t) {
      // In turns up and down, so that a sweep begins with the rows that are still in cache.
      Index r = kPanelRows * (team_.member + team_.size * (i % 2 ? t : panels - 1 - t));
      const Index bottom = lesser(r + kPanelRows, i);
      for (; r + kRows <= bottom; r += kRows)
        rows<kRows>(r, p);
      for (; r < bottom; ++r)
        rows<1>(r, p);
    }
    for (Index c = 0; c < count; ++c)
      p[c] += vectors(dots_)[c];
  }

  // The reflection is A -= v w^T + w v^T, with p = A v and w = p - (p.v / 2) v.
  SUBEIG_INLINE void next_update(Index i, Index count) {
    Vector *v = vectors(v_), *w = vectors(old_w_), *diagonal = vectors(diagonal_), sum{};
    for (Index c = 0; c < count; ++c) {
      Vector p = diagonal[c] * v[c];
      for (int member = 0; member < team_.size; ++member)
        p += vectors(product(member, i))[c];
      sum += (w[c] = p) * v[c];
    }
    const T half = sum_of_lanes<T>(sum) / 2;
    for (Index c = 0; c < count; ++c) {
      w[c] -= half * v[c];
      diagonal[c] -= 2 * v[c] * w[c];
    }
    T *const spent = old_v_;
    old_v_ = v_, v_ = spent;
  }

  // In double, so that Q is orthogonal to that precision whatever the reflectors' own.
  void measure(ReducedRow *out) const {
    for (Index i = 0; i < n_; ++i)
      for (Index j = i - i % kFan; j <= i; ++j) {
        const T *u = L_.row(i), *v = L_.row(j);
        const Index length = ceil_div(j, lanes) * lanes;
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Index r = 0; r < length; ++r)
          sum += double(u[r]) * v[r];
        if (j < i)
          out[i].couplings[j % kFan] = sum;
        else
          out[i].tau = sum > 0 ? 2 / sum : 0;
      }
  }

  const Triangle<T> L_;
  const Index n_, pitch_;
  T *const room_;
  const Team team_;
  T *v_, *old_v_, *old_w_, *diagonal_, *dots_;
  Vector places_;
  ReducedRow out_row_;
};

// x = Q x, or Q^T x if `transpose`, where Q = H_(n-1) ... H_1.
template <class T>
void apply_q(Triangle<T> L, const ReducedRow *reduced, Index n, bool transpose, Line *x) {
  const Index fans = ceil_div(n, kFan);
  for (Index f = 0; f < fans; ++f) {
    const Index top = kFan * (transpose ? fans - 1 - f : f), count = lesser(kFan, n - top);
    const Index length = top + count - 1;
    const T *v[kFan];
    for (int m = 0; m < kFan; ++m)
      v[m] = L.row(top + m);
    Line sums[kFan] = {};
    for (Index r = 0; r < length; ++r)
      for (int m = 0; m < kFan; ++m)
        sums[m].add(v[m][r], x[r]);
    const ReducedRow *row = reduced + top;
    Line steps[kFan] = {};
#pragma GCC unroll 4
    for (int a = 0; a < kFan; ++a) {
      const int m = transpose ? kFan - 1 - a : a;
      if (m >= count)
        continue;
      Line sum = sums[m];
      for (int j = 0; j < count; ++j)
        if (transpose ? j > m : j < m)
          sum.add(transpose ? row[j].couplings[m] : row[m].couplings[j], steps[j]);
      steps[m].add(-row[m].tau, sum);
    }
    for (Index r = 0; r < length; ++r) {
      Line y = x[r];
      for (int m = 0; m < kFan; ++m)
        y.add(v[m][r], steps[m]);
      x[r] = y;
    }
  }
}

} // namespace subeig::SUBEIG_ISA
