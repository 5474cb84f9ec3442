// Products with the members of a batch, which lie one below another.
#pragma once

#include "dense.h"

namespace subeig::SUBEIG_ISA {

template <class T> SUBEIG_INLINE Matrix<T> rows_of(Matrix<T> B, Index first, Index count) {
  return {B.row(first), count, B.cols, B.stride};
}

// Calls body(member, threads). A thread takes whole members; if they are too few for the threads,
// each in turn has them all.
template <class Body> void for_members(Index count, int threads, Body body) {
  if (count >= threads)
    return for_each(count, threads, [&](Index member, int) { body(member, 1); });
  for (Index member = 0; member < count; ++member)
    body(member, threads);
}

template <class T> void members_matmul(Matrix<T> A, Matrix<T> B, Matrix<T> out, int threads) {
  const Index n = A.cols;
  for_members(A.rows / n, threads, [&](Index member, int team) {
    const auto own = [=](Matrix<T> C) { return rows_of(C, member * n, n); };
    dense_matmul(own(A), own(B), own(out), false, team);
  });
}

} // namespace subeig::SUBEIG_ISA
