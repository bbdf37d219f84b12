// Procedural textures. Nothing is loaded: each is computed once, from fixed seeds.
#pragma once

#include <cstring>
#include <vector>

#include "maths.h"

namespace render {

// A tiling texture, prefiltered along each axis on its own: a road pixel is far longer than it is wide.
class Texture {
 public:
  static constexpr int kLevels = 8, kSize = 1 << kLevels;
  explicit Texture(const std::vector<float>& texels);

  // Position and footprint in texels.
  float sample(float u, float v, float footprint_u, float footprint_v) const {
    const int level_u = level(footprint_u), level_v = level(footprint_v);
    const int size_u = kSize >> level_u, size_v = kSize >> level_v;
    u = u * (size_u * (1.f / kSize)) - 0.5f;
    v = v * (size_v * (1.f / kSize)) - 0.5f;
    const int iu = floor_int(u), iv = floor_int(v);
    const int8_t* base = atlas_.data() + origin(level_u) * 2 * kSize + origin(level_v);
    const int8_t* row0 = base + (iu & (size_u - 1)) * 2 * kSize;
    const int8_t* row1 = base + ((iu + 1) & (size_u - 1)) * 2 * kSize;
    const int v0 = iv & (size_v - 1), v1 = (iv + 1) & (size_v - 1);
    const float tv = v - iv;
    return mix(mix<float>(row0[v0], row0[v1], tv), mix<float>(row1[v0], row1[v1], tv), u - iu) * (1.f / kUnit);
  }

 private:
  static constexpr float kUnit = 36.f;
  static int origin(int level) { return 2 * kSize - (2 * kSize >> level); }
  static int level(float footprint) {
    const float scaled = footprint * 1.2f;
    uint32_t bits;
    std::memcpy(&bits, &scaled, sizeof bits);
    return std::clamp(static_cast<int>(bits >> 23 & 255) - 127, 0, kLevels);
  }
  std::vector<int8_t> atlas_;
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
