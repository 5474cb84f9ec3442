// Threads, scratch memory and sums over rows.
#pragma once

#include <new>
#ifdef _OPENMP
#include <omp.h>
#endif

#include "simd.h"

namespace subeig::SUBEIG_ISA {

constexpr Index kLineBytes = 64;

// The least whole number of cache lines that holds so many elements, in elements.
template <class T> SUBEIG_INLINE Index padded(Index count) {
  return ceil_div(count, kLineBytes / sizeof(T)) * (kLineBytes / sizeof(T));
}

// Zeroed scratch memory that begins a cache line. Not std::vector: the linker would share its code
// between instruction sets.
template <class T> class Scratch {
public:
  explicit Scratch(Index size)
      : whole_(new T[size + kLineBytes / sizeof(T)]()),
        data_(whole_ + -std::uintptr_t(whole_) % kLineBytes / sizeof(T)) {}
  Scratch(const Scratch &) = delete;
  ~Scratch() { delete[] whole_; }
  T *get() const { return data_; }
  T &operator[](Index i) const { return data_[i]; }

private:
  T *whole_, *data_;
};

// The tails of a localised eigenvector underflow, and x86 takes a hundred cycles for each
// operation on a denormal. So kernels flush them to zero. Only those that inspect a matrix keep
// them, since that has not been scaled yet.
template <bool flushed> class Denormals {
#if defined(__SSE2__)
  static constexpr unsigned kFlushToZero = 0x8000, kDenormalsAreZero = 0x40;
  unsigned saved_ = _mm_getcsr();

public:
  Denormals() {
    constexpr unsigned bits = kFlushToZero | kDenormalsAreZero;
    _mm_setcsr(flushed ? saved_ | bits : saved_ & ~bits);
  }
  ~Denormals() { _mm_setcsr(saved_); }
#endif
};
using FlushDenormals = Denormals<true>;
using KeepDenormals = Denormals<false>;

struct Range {
  Index first, last;
};

inline Range share(Index size, Index part, Index parts) {
  return {size * part / parts, size * (part + 1) / parts};
}

struct Team {
  int member, size;
  Range share(Index count) const { return SUBEIG_ISA::share(count, member, size); }
  void wait() const {
    if (size > 1) {
#pragma omp barrier
    }
  }
};

// Waking a thread takes microseconds, so each must get at least this many multiply-adds.
constexpr Index kWorkPerThread = 1 << 15;

inline int useful_threads(int threads, Index work) {
  return int(greater(1, lesser(threads, work / kWorkPerThread)));
}

template <class Body> void in_parallel(int threads, Body body) {
#ifdef _OPENMP
  if (threads > 1) {
#pragma omp parallel num_threads(threads)
    {
      [[maybe_unused]] FlushDenormals flush;
      body(Team{omp_get_thread_num(), omp_get_num_threads()});
    }
    return;
  }
#endif
  [[maybe_unused]] FlushDenormals flush;
  body(Team{0, 1});
}

// Calls body(job, thread) for jobs of uneven size, which threads take as they become free. The last
// go first, since callers sort them by size.
template <class Body> void for_each(Index jobs, int threads, Body body) {
  const Index chunk = greater(1, jobs / (32 * threads));
  Index taken = 0;
  in_parallel(int(lesser(threads, jobs)), [&](Team team) {
    for (Index first; (first = __atomic_fetch_add(&taken, chunk, __ATOMIC_RELAXED)) < jobs;)
      for (Index j = first; j < lesser(first + chunk, jobs); ++j)
        body(jobs - 1 - j, team.member);
  });
}

// Rows are summed in three levels: a chunk in registers, the chunks of a segment in double, then
// the segments. One running sum would lose a digit by n = 25,000.
constexpr Index kChunkRows = 64, kMostSegments = 64, kLeastSegmentRows = 2048;

// total[0, size) = the sum of what `add(chunk of rows, partial sums, thread)` contributes.
template <class Add> void sum_rows(Index rows, Index size, double *total, int threads, Add add) {
  const Index segments =
      threads * greater(1, lesser(kMostSegments, rows / kLeastSegmentRows) / threads);
  const Index pitch = size + 16; // keeps the threads off each other's cache lines
  Scratch<double> partial(segments * pitch);
  in_parallel(threads, [&](Team team) {
    const Range mine = team.share(segments);
    for (Index s = mine.first; s < mine.last; ++s) {
      const Range segment = share(rows, s, segments);
      for (Index i = segment.first; i < segment.last; i += kChunkRows)
        add(Range{i, lesser(i + kChunkRows, segment.last)}, &partial[s * pitch], team.member);
    }
  });
  for (Index j = 0; j < size; ++j)
    total[j] = 0;
  for (Index s = 0; s < segments; ++s)
    for (Index j = 0; j < size; ++j)
      total[j] += partial[s * pitch + j];
}

} // namespace subeig::SUBEIG_ISA
