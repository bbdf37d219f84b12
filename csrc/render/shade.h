// The colour of whatever a pixel sees.
#pragma once

#include "marks.h"
#include "raster.h"
#include "textures.h"

namespace render {

// A point on a surface, and how much of the surface the pixel covers.
struct Fragment {
  float u, v, footprint_u, footprint_v, depth;
  Fragment(const Triangle& triangle, float x, float y, float inverse_depth_floor);
};

class Shader {
 public:
  Shader(const Raster& raster, const Road& road, const Look& look, const MarkIndex& fixed, const MarkIndex& moving, float smear_m);
  // `triangle` may be Raster::kNothing; `inverse_depth` is that of a sample which saw it.
  Rgb shade(int triangle, float x, float y, float inverse_depth) const;

 private:
  struct Ground {
    Rgb albedo;
    float paint = 0.f, shadow = 0.f;
    Rgb lamplight{};
  };

  Rgb sky(Vec3 ray) const;
  Rgb verge(const Fragment& f) const;
  Rgb ground(Fragment f, Vec3 ray) const;
  void apply_marks(const MarkIndex& marks, const Fragment& f, float texture, Ground& ground) const;
  Rgb object(const Surface& surface, const Fragment& f, Vec3 ray) const;
  Rgb vehicle_albedo(const Surface& surface, const Fragment& f, Rgb& emitted) const;
  float headlight(Vec3 ray, float depth) const;
  float glare(Vec3 ray, float vertical_spread) const;
  float noise(const Texture& texture, const Fragment& f, float per_u, float per_v, int shift = 0) const {
    const float offset = static_cast<float>((look_.seed + shift * 53) & 255);
    return texture.sample(f.u * per_u + offset, f.v * per_v + offset * 0.37f, f.footprint_u * per_u, f.footprint_v * per_v);
  }

  const Raster& raster_;
  const Road& road_;
  const Look& look_;
  const MarkIndex &fixed_, &moving_;
  const Textures& textures_;
  const float smear_m_, heading_, floor_z_, grain_per_m_;
};

}  // namespace render
