// What every material's shader works from: the fragments, the scene's noise, and its lights.
#pragma once

#include "raster.h"
#include "textures.h"

namespace render {

// Eight points on one surface, and how much of the surface each one's pixel covers.
struct Fragments {
  Lanes u, v, footprint_u, footprint_v, depth;
  Lanes3 ray;  // in the world, one unit long along the optical axis
};

struct Light {
  const Raster& raster;
  const Look& look;
  const Textures& textures;

  INLINE Lanes noise(const Texture& texture, const Fragments& f, float per_u, float per_v, int shift) const {
    const float offset = static_cast<float>(((look.seed & 255) + (shift & 255) * 53) & 255);
    return texture.sample(f.u * per_u + offset, f.v * per_v + offset * 0.37f, f.footprint_u * per_u, f.footprint_v * per_v);
  }

  INLINE Lanes3 glare(const Lanes3& ray, float vertical_spread) const {
    if (look.sun_glare <= 0.f) return Rgb{};
    const Lanes3 off = ray * (1.f / sqrt(dot(ray, ray))) + vec(look.sun_direction) * -1.f;
    const Lanes spread = square(off.x) + square(off.y) + square(off.z * (1.f / vertical_spread));
    return Lanes3(Rgb{1.f, 0.93f, 0.8f}) * (look.sun_glare * decay(30.f * spread));
  }

  INLINE Lanes headlight(const Lanes3& ray, const Lanes& depth) const {
    if (look.headlights <= 0.f) return 0.f;
    const Lanes sideways = dot(ray, raster.right) * depth / (1.5f + 0.3f * depth);
    const Lanes dipped = saturate(0.55f + dot(ray, raster.down) * 14.f) + 0.08f;
    return look.headlights * dipped * decay(square(sideways)) / (1.f + square(depth * (1.f / look.headlight_range_m)));
  }

  INLINE Lanes3 through_haze(const Lanes3& colour, const Lanes& depth) const {
    return mix(vec(look.sky_horizon), colour, decay(depth * (1.f / look.visibility_m)));
  }
};

}  // namespace render
