// Vectors of the instruction set that this translation unit is compiled for.
#pragma once

#include <cstring>
#include <type_traits>
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "../views.h"

namespace subeig::SUBEIG_ISA {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

// Asks for the line `offset` elements after p. That may lie beyond the array; it is never read.
template <int Cache = 1, class T> SUBEIG_INLINE void prefetch(const T *p, Index offset = 0) {
  const std::uintptr_t place = std::uintptr_t(p) + offset * sizeof(T);
  __builtin_prefetch(reinterpret_cast<const void *>(place), 0, 4 - Cache);
}

// GCC would rather load a vector again for each use, which makes a product wait for its loads.
template <class Vector> SUBEIG_INLINE Vector in_register(Vector x) {
#if defined(__AVX2__)
  asm("" : "+v"(x));
#elif defined(__aarch64__)
  asm("" : "+w"(x));
#endif
  return x;
}

// A strip of adjacent columns, held in `Count` vectors. If `Ragged`, the last vector holds only
// `tail` elements: the others read as zero, and their memory is never touched.
template <class T, int Count, bool Ragged, int Bytes = kVectorBytes> struct Strip {
  typedef T Vector __attribute__((vector_size(Bytes)));
  static constexpr int count = Count, lanes = Bytes / sizeof(T);
  static constexpr bool ragged = Ragged;
  Index first;
  int tail;

  SUBEIG_INLINE int columns_in(int v) const { return Ragged && v == Count - 1 ? tail : lanes; }

  SUBEIG_INLINE Vector load(const T *row, int v) const {
    const T *p = row + first + v * lanes;
    if (Ragged && v == Count - 1)
      return load_part(p);
    Vector x;
    std::memcpy(&x, p, Bytes);
    return x;
  }

  SUBEIG_INLINE void store(T *row, int v, Vector x) const {
    T *p = row + first + v * lanes;
    if (Ragged && v == Count - 1)
      store_part(p, x);
    else
      std::memcpy(p, &x, Bytes);
  }

private:
#if defined(__AVX2__)
  SUBEIG_INLINE __m256i word_mask() const {
    return _mm256_cmpgt_epi32(_mm256_set1_epi32(tail * int(sizeof(T) / 4)),
                              _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  }
  SUBEIG_INLINE unsigned word_bits() const { return (1u << (tail * (sizeof(T) / 4))) - 1; }
#endif

  SUBEIG_INLINE Vector load_part(const T *p) const {
#if defined(__AVX512F__)
    if constexpr (Bytes == 64)
      return (Vector)_mm512_maskz_loadu_ps(word_bits(), p);
#elif defined(__AVX2__)
    if constexpr (Bytes == 32)
      return (Vector)_mm256_maskload_ps(reinterpret_cast<const float *>(p), word_mask());
#endif
    Vector x{};
    for (int l = 0; l < lanes; ++l)
      if (l < tail)
        x[l] = p[l];
    return x;
  }

  SUBEIG_INLINE void store_part(T *p, Vector x) const {
#if defined(__AVX512F__)
    if constexpr (Bytes == 64)
      return _mm512_mask_storeu_ps(p, word_bits(), (__m512)x);
#elif defined(__AVX2__)
    if constexpr (Bytes == 32)
      return _mm256_maskstore_ps(reinterpret_cast<float *>(p), word_mask(), (__m256)x);
#endif
    for (int l = 0; l < lanes; ++l)
      if (l < tail)
        p[l] = x[l];
  }
};

template <class T, class Vector> SUBEIG_INLINE T sum_of_lanes(Vector x) {
  if constexpr (sizeof x == 2 * sizeof(T)) {
    return x[0] + x[1];
  } else {
    typedef T Half __attribute__((vector_size(sizeof x / 2)));
    Half low, high;
    std::memcpy(&low, &x, sizeof low);
    std::memcpy(&high, reinterpret_cast<const char *>(&x) + sizeof low, sizeof high);
    return sum_of_lanes<T>(low + high);
  }
}

// Covers columns [first, last) with strips of at most `Most` vectors, and calls `body` on each.
template <class T, int Most, class Body>
inline void for_strips(Index first, Index last, Body body) {
  constexpr int lanes = kVectorBytes / sizeof(T);
  // A masked load of half a vector would straddle cache lines that a plain half vector does not.
  if (Most == 1 && kVectorBytes > 16 && last - first == lanes / 2)
    return body(
        Strip<T, 1, false, (Most == 1 && kVectorBytes > 16 ? kVectorBytes / 2 : kVectorBytes)>{
            first, lanes / 2});
  for (; last - first >= Most * lanes; first += Most * lanes)
    body(Strip<T, Most, false>{first, lanes});
  if (last - first > (Most - 1) * lanes)
    body(Strip<T, Most, true>{first, int(last - first - (Most - 1) * lanes)});
  else if constexpr (Most > 1)
    for_strips<T, Most - 1>(first, last, body);
}

} // namespace subeig::SUBEIG_ISA
