// AVX2 primitives for lanes.h. Only this file's code is built for AVX2, and it runs only where the CPU has it.
#if defined(__x86_64__)

#include <immintrin.h>

#include <cstring>

#include "row.h"

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2")
#endif

#include "lanes.h"

namespace warp {
namespace {

struct Avx2 {
  static constexpr int kLanes = 8;
  using Float = float __attribute__((vector_size(32)));
  using Int = int32_t __attribute__((vector_size(32)));
  using Words = uint16_t __attribute__((vector_size(32)));

  static Float sqrt(Float value) { return _mm256_sqrt_ps(value); }
  static Int truncate(Float value) { return __builtin_convertvector(value, Int); }
  static Float to_float(Int value) { return __builtin_convertvector(value, Float); }
  static Words subtract_or_zero(Words a, Words b) { return Words(_mm256_subs_epu16(__m256i(a), __m256i(b))); }

  static Words add_neighbours(Words words) {
    const __m128i swap = _mm_setr_epi8(2, 3, 0, 1, 6, 7, 4, 5, 10, 11, 8, 9, 14, 15, 12, 13);
    return words + Words(_mm256_shuffle_epi8(__m256i(words), _mm256_broadcastsi128_si256(swap)));
  }

  // Broadcasts and blends, because gather instructions are slower on AMD and on Intel with current microcode.
  static __m256i load_four(const uint8_t* a, const uint8_t* b, const uint8_t* c, const uint8_t* d) {
    return _mm256_blend_epi32(_mm256_blend_epi32(broadcast(a), broadcast(b), 0x0c),
                              _mm256_blend_epi32(broadcast(c), broadcast(d), 0xc0), 0xf0);
  }

  static __m256i broadcast(const uint8_t* bytes) {
    int64_t value;
    std::memcpy(&value, bytes, sizeof value);
    return _mm256_set1_epi64x(value);
  }

  template <bool kInterleaved>
  static Quads<Avx2> load(const uint8_t* data, const std::ptrdiff_t* at) {
    __m256i a = load_four(data + at[0], data + at[1], data + at[4], data + at[5]);
    __m256i b = load_four(data + at[2], data + at[3], data + at[6], data + at[7]);
    if constexpr (kInterleaved) {
      const __m256i evens_first =
          _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 2, 4, 6, 1, 3, 5, 7, 8, 10, 12, 14, 9, 11, 13, 15));
      a = _mm256_shuffle_epi8(a, evens_first);
      b = _mm256_shuffle_epi8(b, evens_first);
    }
    return {Int(_mm256_shuffle_ps(__m256(a), __m256(b), 0x88)), Int(_mm256_shuffle_ps(__m256(a), __m256(b), 0xdd))};
  }

  static Int add_weighted(Int sum, Int quad, Int column_weights, Words row_weight) {
    const __m256i pairs = _mm256_maddubs_epi16(__m256i(quad), __m256i(column_weights));
    return sum + Int(_mm256_madd_epi16(pairs, __m256i(row_weight)));
  }

  static void store(uint8_t* out, Int levels) {
    const __m256i lanes = __m256i(levels);
    const __m128i words = _mm_packus_epi32(_mm256_castsi256_si128(lanes), _mm256_extracti128_si256(lanes, 1));
    const int64_t bytes = _mm_cvtsi128_si64(_mm_packus_epi16(words, words));
    std::memcpy(out, &bytes, sizeof bytes);
  }
};

}  // namespace
}  // namespace warp

#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

void warp::filter_row_avx2(const Source& source, const Row& row) { filter_row<Avx2>(source, row); }

#endif
