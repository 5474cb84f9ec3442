// Eight doubles, one cache line, as a value. The small-matrix solver keeps eight matrices, or eight
// columns of one, in its lanes.
#pragma once

#include "parallel.h"

namespace subeig::SUBEIG_ISA {

constexpr int kLanes = kLineBytes / sizeof(double);

// Comparisons on a vector wider than the processor's would be compiled lane by lane, so a line is
// held in parts.
struct Line {
  typedef double Part __attribute__((vector_size(kVectorBytes), may_alias));
  static constexpr int parts = kLineBytes / kVectorBytes;
  Part part[parts];

  SUBEIG_INLINE double &operator[](int lane) { return reinterpret_cast<double *>(part)[lane]; }
  SUBEIG_INLINE double operator[](int lane) const {
    return reinterpret_cast<const double *>(part)[lane];
  }

  // this += factor x
  template <class Factor> SUBEIG_INLINE void add(Factor factor, const Line &x) {
    for (int p = 0; p < parts; ++p)
      if constexpr (std::is_same_v<Factor, Line>)
        part[p] += factor.part[p] * x.part[p];
      else
        part[p] += double(factor) * x.part[p];
  }
};

SUBEIG_INLINE Line::Part magnitude(Line::Part x) { return x < 0 ? -x : x; }

// Room for lines, each of which is a row of a block with kLanes columns.
class Lines {
public:
  explicit Lines(Index count) : storage_(count * kLanes) {}
  Line *get() const { return reinterpret_cast<Line *>(storage_.get()); }

private:
  Scratch<double> storage_;
};

inline Matrix<double> as_block(Line *x, Index rows) {
  return {reinterpret_cast<double *>(x), rows, kLanes, kLanes};
}

} // namespace subeig::SUBEIG_ISA
