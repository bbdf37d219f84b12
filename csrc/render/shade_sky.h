// Whatever lies beyond the drawn world: sky, clouds, the skyline and distant land.
#pragma once

#include "borrowed.h"
#include "light.h"

namespace render {

struct SkyShader : Light {
  float heading = std::atan2(raster.forward.y, raster.forward.x);
  std::shared_ptr<const Borrowed> backdrop = borrowed_backdrop(look.backdrop);

  INLINE Lanes3 shade(const Lanes3& ray) const {
    const Rgb horizon = vec(look.sky_horizon), light = vec(look.ambient) + vec(look.sunlight) * 0.8f;
    const Vec3 forward = raster.forward;
    const Lanes tangent = (ray.y * forward.x - ray.x * forward.y) / max(ray.x * forward.x + ray.y * forward.y, 1e-3f);
    const Lanes azimuth = heading + tangent / (1.f + 0.28f * square(tangent)), elevation = (0.f - ray.z) / length(ray.x, ray.y);

    Lanes3 colour = mix(vec(look.sky_top), horizon, decay(max(elevation, 0.f) * 6.f));
    if (look.cloud_cover > 0.f) {
      const Lanes cloud = panorama(textures.clouds, azimuth, elevation, 130.f, 480.f);
      const Lanes amount = smooth(cloud * 0.7f + (look.cloud_cover * 4.f - 1.6f)) * decay(1500.f / look.visibility_m);
      colour = mix(colour, Lanes3(vec(look.cloud)) * (1.f - 0.07f * cloud), amount);
    }
    if (backdrop) colour = backdrop->over(colour, azimuth + static_cast<float>(look.seed & 255), elevation);
    colour = colour + glare(ray, 1.f);
    if (!any_positive(3.5f * look.skyline_rad - elevation)) return colour;

    const float focal = raster.view.focal_px;
    const Lanes hills = look.skyline_rad * (1.f + 0.6f * panorama(textures.clouds, azimuth, 0.f, 70.f, 0.f));
    const Lanes trees = look.skyline_rad * (0.4f + look.skyline_roughness * panorama(textures.clouds, azimuth + 1.f, 0.f, 420.f, 0.f));
    const Lanes leaves = panorama(textures.grain, azimuth, elevation, 420.f, 600.f);
    const Lanes3 wood = vec(look.foliage) * light;
    colour = mix(colour, mix(horizon, wood, 0.7f * decay(2000.f / look.visibility_m)), saturate((hills - elevation) * focal));
    colour = mix(colour, through_haze(wood * (0.85f + 0.22f * leaves), 600.f), saturate((trees - elevation) * focal));
    if (look.skyline_town > 0.f) {
      const Lanes block = textures.grain.sample(floor(azimuth * 45.f + 0.8f * hills / look.skyline_rad) * 37.f, static_cast<float>(look.seed & 255), 1.f, 1.f);
      const Lanes roof = look.skyline_rad * min(block + 2.f * look.skyline_town - 1.f, 2.f);
      const Lanes wall = 0.25f + 0.5f * (block * 7.f - floor(block * 7.f)) + 0.09f * leaves;
      colour = mix(colour, through_haze(Lanes3(light) * wall, 700.f), saturate((roof - elevation) * focal));
    }
    const Lanes3 land = mix(vec(look.verge) * light, wood, saturate(0.5f + 0.5f * leaves));
    return mix(colour, through_haze(land, 4.5f / max(ray.z, 0.005f)), saturate(0.f - elevation * focal));
  }

  INLINE Lanes panorama(const Texture& texture, const Lanes& azimuth, const Lanes& elevation, float across, float up) const {
    const float pixel = 1.f / raster.view.focal_px, shift = static_cast<float>(look.seed & 255);
    return texture.sample(azimuth * across + shift, elevation * up + shift, pixel * across, pixel * up);
  }
};

}  // namespace render
