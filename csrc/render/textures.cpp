#include "textures.h"

namespace render {
namespace {

constexpr int kSize = Texture::kSize;

int origin(int level) { return 2 * (kSize - (kSize >> level)); }

// Octaves of tiling value noise; each finer octave is `persistence` times as strong.
std::vector<float> fractal(int seed, float persistence) {
  std::vector<float> texels(kSize * kSize, 0.f);
  float amplitude = 1.f;
  for (int cells = 4; cells <= kSize; cells *= 2, amplitude *= persistence) {
    const auto corner = [&](int i, int j) { return chance(seed * 1024 + cells, i % cells * cells + j % cells); };
    const int span = kSize / cells;
    for (int u = 0; u < kSize; ++u) {
      for (int v = 0; v < kSize; ++v) {
        const int su = u + cells * 7 / 3, sv = v + cells * 5 / 3;  // octaves on one lattice would show it
        const int i = su / span, j = sv / span;
        const float tu = smooth(static_cast<float>(su % span) / span), tv = smooth(static_cast<float>(sv % span) / span);
        texels[u * kSize + v] +=
            amplitude * mix(mix(corner(i, j), corner(i, j + 1), tv), mix(corner(i + 1, j), corner(i + 1, j + 1), tv), tu);
      }
    }
  }
  double sum = 0, sum_squares = 0;
  for (float t : texels) sum += t, sum_squares += t * t;
  const double mean = sum / texels.size(), deviation = std::sqrt(sum_squares / texels.size() - mean * mean);
  for (float& t : texels) t = static_cast<float>((t - mean) / deviation);
  return texels;
}

// Cracks are stretches of a smooth field's zero contour.
std::vector<float> cracks() {
  std::vector<float> texels = fractal(3, 0.5f);
  const std::vector<float> present = fractal(4, 0.4f);
  for (size_t i = 0; i < texels.size(); ++i) texels[i] = 3.f * saturate(1.f - std::abs(texels[i]) * 16.f) * saturate(present[i] * 3.f);
  return texels;
}

// By index, in turn: two broad-leaved trees, a conifer, a sparse tree, and two bushes.
void draw_tree(int index, const std::vector<float>& leaves, uint8_t* mask) {
  const int species = index % 6;
  const bool conifer = species == 2, sparse = species == 3, bush = species >= 4;
  const float crown_base = bush ? -0.15f : conifer ? 0.08f : 0.12f + 0.25f * chance(index, 1);
  const float trunk = 0.012f + 0.02f * chance(index, 2);
  for (int row = 0; row < kMaskSize; ++row) {
    for (int column = 0; column < kMaskSize; ++column) {
      const float u = (column + 0.5f) / kMaskSize - 0.5f, v = (row + 0.5f) / kMaskSize;
      const float t = (v - crown_base) / (1.f - crown_base);
      const float outline = conifer ? std::min((1.f - t) * 0.9f - std::abs(u) * 2.f, t * 4.f) : 0.82f - length(u * 2.f, t * 2.f - 1.f);
      const float noise = leaves[(row + index * 37) % kSize * kSize + (column + index * 91) % kSize];
      const float density = std::min(outline, sparse ? 0.03f : 0.3f) + noise * (conifer ? 0.09f : 0.15f);
      const bool clear_of_border = std::abs(u) < 0.49f && v < 0.99f && outline > -0.17f;
      mask[row * kMaskSize + column] = (density > 0.f && clear_of_border) || (!bush && v < 0.6f && std::abs(u) < trunk);
    }
  }
}

std::vector<uint8_t> masks() {
  constexpr int kArea = kMaskSize * kMaskSize;
  std::vector<uint8_t> all((kTreeMasks + 1) * kArea);
  const std::vector<float> leaves = fractal(5, 1.f);
  for (int index = 0; index < kTreeMasks; ++index) draw_tree(index, leaves, all.data() + index * kArea);
  for (int i = 0; i < kArea; ++i) all[kDiscMask * kArea + i] = length(i / kMaskSize - 63.5f, i % kMaskSize - 63.5f) < 64.f;
  return all;
}

}  // namespace

Texture::Texture(const std::vector<float>& texels) : atlas_(4 * kSize * kSize) {
  std::vector<float> rows = texels;  // summed along u alone
  for (int level_u = 0; level_u <= kLevels; ++level_u) {
    const int size_u = kSize >> level_u;
    for (int i = 0; level_u && i < size_u * kSize; ++i) rows[i] = rows[i + i / kSize * kSize] + rows[i + (i / kSize + 1) * kSize];
    std::vector<float> sums = rows;
    for (int level_v = 0; level_v <= kLevels; ++level_v) {
      const int size_v = kSize >> level_v;
      for (int i = 0; level_v && i < size_u * size_v; ++i) sums[i] = sums[2 * i] + sums[2 * i + 1];
      const auto byte = [&](int u, int v) {
        const float mean = sums[(u & (size_u - 1)) * size_v + (v & (size_v - 1))] / (1 << (level_u + level_v));
        return static_cast<uint32_t>(bound(mean * kUnit + 128.5f, 0.f, 255.f));
      };
      for (int i = 0; i < size_u * size_v; ++i) {
        const int u = i / size_v, v = i % size_v;
        const uint32_t corners = byte(u, v) | byte(u, v + 1) << 8 | byte(u + 1, v) << 16 | byte(u + 1, v + 1) << 24;
        atlas_[(origin(level_u) + u) * 2 * kSize + origin(level_v) + v] = static_cast<int32_t>(corners);
      }
    }
  }
}

const Textures& textures() {
  static const Textures shared{Texture(fractal(1, 0.6f)), Texture(fractal(2, 1.f)), Texture(cracks()), masks()};
  return shared;
}

}  // namespace render
