// Procedural textures. Nothing is loaded: each is computed once, from fixed seeds.
#pragma once

#include <vector>

#include "lanes.h"

namespace render {

// A tiling texture, prefiltered along each axis on its own: a road pixel is far longer than it is wide.
class Texture {
 public:
  static constexpr int kLevels = 8, kSize = 1 << kLevels;
  explicit Texture(const std::vector<float>& texels);

  // Position and footprint in texels.
  INLINE Lanes sample(const Lanes& u, const Lanes& v, const Lanes& footprint_u, const Lanes& footprint_v) const {
    const Axis along(u, footprint_u), across(v, footprint_v);
    const Ints index = along.texel * (2 * kSize) + across.texel;
    const int32_t* atlas = atlas_.data();
    const Ints corners{atlas[index[0]], atlas[index[1]], atlas[index[2]], atlas[index[3]],
                       atlas[index[4]], atlas[index[5]], atlas[index[6]], atlas[index[7]]};
    const Lanes first = mix(to_lanes(corners & 255), to_lanes(corners >> 8 & 255), across.fraction);
    const Lanes second = mix(to_lanes(corners >> 16 & 255), to_lanes(corners >> 24 & 255), across.fraction);
    return (mix(first, second, along.fraction) - 128.f) * (1.f / kUnit);
  }

 private:
  static constexpr float kUnit = 36.f;

  struct Axis {  // levels lie one after another along it, each half as long as the last
    Ints texel;
    Lanes fraction;
    INLINE Axis(const Lanes& position, const Lanes& footprint) {
      const Ints exponent = reinterpret_cast<Ints>(min(max(footprint * 1.2f, 1.f), static_cast<float>(kSize)).v) & 0x7f800000;
      const Lanes shrink = reinterpret_cast<Floats>(0x7f000000 - exponent);  // two to the power of minus the level
      const Lanes scaled = position * shrink - 0.5f;
      const Ints size = __builtin_convertvector((shrink * static_cast<float>(kSize)).v, Ints), whole = floor_ints(scaled);
      texel = 2 * (kSize - size) + (whole & (size - 1));
      fraction = scaled - to_lanes(whole);
    }
  };

  std::vector<int32_t> atlas_;  // each entry packs a texel with its three neighbours: one load interpolates
};

constexpr int kMaskSize = 128, kTreeMasks = 48, kDiscMask = kTreeMasks;

struct Textures {
  Texture clouds;              // mostly large features, unit variance
  Texture grain;               // every scale alike, unit variance
  Texture cracks;              // thin wandering lines, 0 to 3
  std::vector<uint8_t> masks;  // cut-outs over the unit square, v up: trees, then a disc
  const uint8_t* mask(int index) const { return masks.data() + index * kMaskSize * kMaskSize; }
};

const Textures& textures();

}  // namespace render
