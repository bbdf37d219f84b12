// Packs an I420 training frame into the model's layout, changing its look on the way.
#pragma once

#include <cstddef>
#include <cstdint>

namespace augment {

constexpr int kMaxWidth = 2048;
constexpr int kSmudges = 3;

// Positions are luma pixels of the output, that is, after mirroring.
struct Look {
  uint8_t tone[256];            // output luma for each input luma
  float chroma[6];              // 2x3 affine map of (U - 128, V - 128, 1)
  float sharpen;                // -1 is a 3x3 binomial blur, 0 nothing, +1 an unsharp mask
  float luma_noise;             // standard deviations, in grey levels
  float chroma_noise;
  float smudges[kSmudges * 6];  // each: x, y, x radius, y radius, luma, opacity
  int32_t window[4];            // left, top, right, bottom (exclusive); outside is unseen
  uint32_t noise_seed;
  uint32_t mirror;
};

// `out` is (6, height / 2, width / 2). Sides must be even, width at most kMaxWidth, and the look finite.
void pack(const uint8_t* i420, int width, int height, const Look& look, uint8_t* out);

// Starts reading memory-mapped bytes from disk, without waiting for them.
void read_ahead(const uint8_t* data, size_t size);

}  // namespace augment
