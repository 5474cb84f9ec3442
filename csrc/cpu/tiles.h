// Reading a dense matrix beside its transpose.
#pragma once

#include "parallel.h"

namespace subeig::SUBEIG_ISA {

constexpr Index kPanelRows = 16;

// The mirror image of A[top : top + height, left : left + width], up to kPanelRows each way.
template <class T> struct MirroredTile {
  alignas(kLineBytes) T at[kPanelRows][kPanelRows];

  SUBEIG_INLINE MirroredTile(Matrix<T> A, Index top, Index left, Index height, Index width) {
    typedef T Four __attribute__((vector_size(4 * sizeof(T))));
    Index c = 0;
    for (; c + 4 <= width; c += 4) {
      const T *source = A.row(left + c) + top;
      for (int m = 0; m < 4; ++m)
        prefetch(source, (2 * kPanelRows + m) * A.stride);
      Index r = 0;
      for (; r + 4 <= height; r += 4) {
        Four x[4], y[4];
        for (int m = 0; m < 4; ++m)
          std::memcpy(&x[m], source + m * A.stride + r, sizeof(Four));
        for (int m = 0; m < 4; m += 2) {
          y[m] = Four{x[m][0], x[m + 1][0], x[m][2], x[m + 1][2]};
          y[m + 1] = Four{x[m][1], x[m + 1][1], x[m][3], x[m + 1][3]};
        }
        for (int m = 0; m < 2; ++m) {
          x[m] = Four{y[m][0], y[m][1], y[m + 2][0], y[m + 2][1]};
          x[m + 2] = Four{y[m][2], y[m][3], y[m + 2][2], y[m + 2][3]};
        }
        for (int m = 0; m < 4; ++m)
          std::memcpy(&at[r + m][c], &x[m], sizeof(Four));
      }
      for (; r < height; ++r)
        for (int m = 0; m < 4; ++m)
          at[r][c + m] = source[m * A.stride + r];
    }
    for (; c < width; ++c)
      for (Index r = 0; r < height; ++r)
        at[r][c] = A.row(left + c)[top + r];
  }
};

// Calls take(i, left, c, a_ij, a_ji) for a panel of rows from `top` on, and j = left + c <
// width(i).
template <class T, class Width, class Take>
SUBEIG_INLINE void for_mirrored(Matrix<T> A, Index top, Width width, Take take) {
  const Index height = lesser(kPanelRows, A.rows - top), widest = width(top + height - 1);
  for (Index left = 0; left < widest; left += kPanelRows) {
    const MirroredTile<T> tile(A, top, left, height, lesser(kPanelRows, widest - left));
    const bool whole = left + kPanelRows <= width(top);
    for (Index r = 0; r < height; ++r) {
      const T *a = A.row(top + r) + left;
      const auto run = [&](Index count) __attribute__((always_inline)) {
#pragma omp simd
        for (Index c = 0; c < count; ++c)
          take(top + r, left, c, a[c], tile.at[r][c]);
      };
      whole ? run(kPanelRows) : run(lesser(kPanelRows, width(top + r) - left));
    }
  }
}

// out(i)[j] = scale (a_ij + a_ji) / 2, over the same places.
template <class T, class Width, class Row>
SUBEIG_INLINE void symmetric_panel(Matrix<T> A, double scale, Index top, Width width, Row out) {
  for_mirrored(A, top, width, [=](Index i, Index left, Index c, T a, T mirrored) {
    out(i)[left + c] = (double(a) + double(mirrored)) * (scale / 2);
  });
}

} // namespace subeig::SUBEIG_ISA
