// Pictures from real footage. A Look is plain numbers, so it names them by handles.
#pragma once

#include <memory>
#include <optional>

#include "textures.h"

namespace render {

struct Borrowed {
  static constexpr int kColumns = 1024, kRows = 56;  // of a backdrop, which spans half a turn and repeats
  static constexpr float kTexelsPerRad = kColumns / kPi;

  std::optional<Texture> texture;
  std::vector<int32_t> backdrop;  // bytes of red, green, blue and opacity; rows run up from the horizon

  // Lays the backdrop over `behind`.
  INLINE Lanes3 over(const Lanes3& behind, const Lanes& azimuth, const Lanes& elevation) const {
    const Lanes x = azimuth * kTexelsPerRad, y = min(max(elevation * kTexelsPerRad, 0.f), kRows - 1.001f);
    const Ints column = floor_ints(x), row = floor_ints(y);
    const Lanes right = x - to_lanes(column), up = y - to_lanes(row);
    Lanes3 colour = Rgb{};
    Lanes opacity = 0.f;
    for (int corner = 0; corner < 4; ++corner) {
      const Ints i = (row + corner / 2) * kColumns + ((column + corner % 2) & (kColumns - 1));
      const int32_t* t = backdrop.data();
      const Ints texel{t[i[0]], t[i[1]], t[i[2]], t[i[3]], t[i[4]], t[i[5]], t[i[6]], t[i[7]]};
      const Lanes weight = (corner % 2 ? right : 1.f - right) * (corner / 2 ? up : 1.f - up) * (1.f / 255.f);
      colour = colour + Lanes3(to_lanes(texel & 255), to_lanes(texel >> 8 & 255), to_lanes(texel >> 16 & 255)) * weight;
      opacity = opacity + to_lanes(texel >> 24 & 255) * weight;
    }
    return mix(behind, colour, opacity);
  }
};

// Each copies its argument and returns a handle, which is never 0.
int keep_texture(const float* texels);     // Texture::kSize squared, of unit variance
int keep_backdrop(const uint8_t* texels);  // kRows x kColumns x 4
void release_borrowed(int handle);

// Null unless the handle is of that kind.
std::shared_ptr<const Borrowed> borrowed_texture(int handle);
std::shared_ptr<const Borrowed> borrowed_backdrop(int handle);

}  // namespace render
