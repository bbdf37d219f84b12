// NEON primitives for lanes.h.
#if defined(__aarch64__)

#include <arm_neon.h>

#include <cstring>

#include "lanes.h"

namespace warp {
namespace {

struct Neon {
  static constexpr int kLanes = 4;
  using Float = float __attribute__((vector_size(16)));
  using Int = int32_t __attribute__((vector_size(16)));
  using Words = uint16_t __attribute__((vector_size(16)));

  static Float sqrt(Float value) { return Float(vsqrtq_f32(float32x4_t(value))); }
  static Int truncate(Float value) { return __builtin_convertvector(value, Int); }
  static Float to_float(Int value) { return __builtin_convertvector(value, Float); }
  static Words subtract_or_zero(Words a, Words b) { return Words(vqsubq_u16(uint16x8_t(a), uint16x8_t(b))); }
  static Words add_neighbours(Words words) { return words + Words(vrev32q_u16(uint16x8_t(words))); }

  template <bool kInterleaved>
  static Quads<Neon> load(const uint8_t* data, const std::ptrdiff_t* at) {
    const uint8x16_t a = vcombine_u8(vld1_u8(data + at[0]), vld1_u8(data + at[1]));
    const uint8x16_t b = vcombine_u8(vld1_u8(data + at[2]), vld1_u8(data + at[3]));
    if constexpr (kInterleaved) return {Int(vuzp1q_u8(a, b)), Int(vuzp2q_u8(a, b))};
    return {Int(vuzp1q_u32(uint32x4_t(a), uint32x4_t(b))), Int(vuzp2q_u32(uint32x4_t(a), uint32x4_t(b)))};
  }

  static Int add_weighted(Int sum, Int quad, Int column_weights, Words row_weight) {
    const uint8x16_t samples = uint8x16_t(quad), weights = uint8x16_t(column_weights);
    const uint16x8_t pairs =
        vpaddq_u16(vmull_u8(vget_low_u8(samples), vget_low_u8(weights)), vmull_high_u8(samples, weights));
    return sum + Int(vpaddlq_u16(pairs)) * (Int(row_weight) >> 16);
  }

  static void store(uint8_t* out, Int levels) {
    const uint16x4_t words = vmovn_u32(uint32x4_t(levels));
    const uint32_t bytes = vget_lane_u32(vreinterpret_u32_u8(vmovn_u16(vcombine_u16(words, words))), 0);
    std::memcpy(out, &bytes, sizeof bytes);
  }
};

}  // namespace

void filter_row_neon(const Source& source, const Row& row) { filter_row<Neon>(source, row); }

}  // namespace warp

#endif
