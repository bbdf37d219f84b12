#include "shade.h"

namespace render {

Fragment::Fragment(const Triangle& t, float x, float y, float inverse_depth_floor) {
  // The pixel's centre may lie off the triangle, even past its horizon.
  depth = 1.f / std::max(t.inverse_depth.at(x, y), inverse_depth_floor);
  u = t.u_by_depth.at(x, y) * depth;
  v = t.v_by_depth.at(x, y) * depth;
  const Plane& w = t.inverse_depth;
  footprint_u = length(t.u_by_depth.per_x - u * w.per_x, t.u_by_depth.per_y - u * w.per_y) * depth + 1e-4f;
  footprint_v = length(t.v_by_depth.per_x - v * w.per_x, t.v_by_depth.per_y - v * w.per_y) * depth + 1e-4f;
}

Shader::Shader(const Raster& raster, const Road& road, const Look& look, const MarkIndex& fixed, const MarkIndex& moving, float smear_m)
    : raster_(raster),
      road_(road),
      look_(look),
      fixed_(fixed),
      moving_(moving),
      textures_(textures()),
      smear_m_(smear_m),
      heading_(std::atan2(raster.forward.y, raster.forward.x)),
      floor_z_(road.at(raster.view.s).z + 3.f),
      grain_per_m_(15.f + 60.f * chance(look.seed, 1)) {}

Rgb Shader::shade(int triangle, float x, float y, float inverse_depth) const {
  const View& view = raster_.view;
  const Vec3 ray = raster_.forward + raster_.right * ((x - view.cx) / view.focal_px) + raster_.down * ((y - view.cy) / view.focal_px);
  if (triangle == Raster::kNothing) return sky(ray);
  const Fragment f(raster_.triangles[triangle], x, y, 0.5f * inverse_depth);
  const Surface& surface = raster_.surfaces[raster_.triangles[triangle].surface];
  const Rgb colour = surface.material == Material::Ground ? ground(f, ray) : object(surface, f, ray);
  return mix(vec(look_.sky_horizon), colour, decay(f.depth / look_.visibility_m));
}

float Shader::glare(Vec3 ray, float vertical_spread) const {
  if (look_.sun_glare <= 0.f) return 0.f;
  const Vec3 off = unit(ray) - vec(look_.sun_direction);
  return look_.sun_glare * decay(30.f * (off.x * off.x + off.y * off.y + square(off.z / vertical_spread)));
}

Rgb Shader::sky(Vec3 ray) const {
  const Rgb horizon = vec(look_.sky_horizon), light = vec(look_.ambient) + vec(look_.sunlight) * 0.8f;
  const float ahead = ray.x * raster_.forward.x + ray.y * raster_.forward.y, aside = ray.y * raster_.forward.x - ray.x * raster_.forward.y;
  const float tangent = aside / std::max(ahead, 1e-3f);
  const float azimuth = heading_ + tangent / (1.f + 0.28f * tangent * tangent), elevation = -ray.z / length(ray.x, ray.y);
  const float pixel = 1.f / raster_.view.focal_px, shift = static_cast<float>(look_.seed & 255);
  const auto at = [&](const Texture& texture, float across, float up, float row) {
    return texture.sample(azimuth * across + shift, elevation * up + row + shift, pixel * across, pixel * up);
  };
  if (elevation < 0.f) {  // land beyond the drawn strip
    const float depth = std::min(std::max(floor_z_ - raster_.eye.z, 1.f) / ray.z, 900.f);
    const Rgb land = mix(vec(look_.verge), vec(look_.foliage), saturate(0.5f + 0.5f * at(textures_.grain, 150.f, 900.f, 0.f)));
    return mix(horizon, land * light, decay(depth / look_.visibility_m));
  }
  Rgb colour = mix(vec(look_.sky_top), horizon, decay(elevation * 6.f));
  if (look_.cloud_cover > 0.f) {
    const float cloud = at(textures_.clouds, 130.f, 480.f, 0.f);
    const float amount = smooth(cloud * 0.7f + look_.cloud_cover * 4.f - 1.6f) * decay(1500.f / look_.visibility_m);
    colour = mix(colour, vec(look_.cloud) * (1.f - 0.07f * cloud), amount);
  }
  colour = colour + Rgb{1.f, 0.93f, 0.8f} * glare(ray, 1.f);
  if (elevation > 3.5f * look_.skyline_rad) return colour;
  const float hills = look_.skyline_rad * (1.f + 0.6f * at(textures_.clouds, 70.f, 0.f, 40.f));
  colour = mix(colour, mix(horizon, vec(look_.foliage) * light, 0.7f * decay(2000.f / look_.visibility_m)), saturate((hills - elevation) / pixel));
  const float trees = look_.skyline_rad * (0.4f + look_.skyline_roughness * at(textures_.clouds, 420.f, 0.f, 90.f));
  if (elevation > trees) return colour;
  const Rgb wood = vec(look_.foliage) * light * (0.85f + 0.22f * at(textures_.grain, 420.f, 600.f, 0.f));
  return mix(colour, mix(horizon, wood, decay(600.f / look_.visibility_m)), saturate((trees - elevation) / pixel));
}

float Shader::headlight(Vec3 ray, float depth) const {
  if (look_.headlights <= 0.f) return 0.f;
  const float sideways = dot(ray, raster_.right) * depth / (1.5f + 0.3f * depth);
  const float dipped = saturate(0.55f + dot(ray, raster_.down) * 14.f) + 0.08f;
  return look_.headlights * dipped * decay(sideways * sideways) / (1.f + square(depth / look_.headlight_range_m));
}

Rgb Shader::verge(const Fragment& f) const {
  const float patches = noise(textures_.clouds, f, 2.2f, 5.f, 1), tufts = noise(textures_.grain, f, 9.f, 22.f, 2);
  return mix(vec(look_.verge), vec(look_.verge_second), smooth(0.45f + 0.45f * patches + 0.2f * tufts)) * (1.f + look_.verge_grain * tufts);
}

void Shader::apply_marks(const MarkIndex& marks, const Fragment& f, float texture, Ground& ground) const {
  const float left = f.v - f.footprint_v, right = f.v + f.footprint_v;
  for (const MarkIndex::Entry& entry : marks.near(f.u)) {
    if (right < entry.d_min || left > entry.d_max) continue;
    const Mark& mark = marks[entry];
    const float t = saturate((f.u - mark.s0) / (mark.s1 - mark.s0));
    const float half_width = 0.5f * mix(mark.width0, mark.width1, t);
    float d = f.v - mix(mark.d0, mark.d1, t) - road_.track(floor_int(mark.track), f.u);
    if (mark.kind == kLeafShadow || mark.kind == kLightPool) {
      const float inside = 1.f - square(d / half_width) - square(2.f * t - 1.f);
      if (inside <= 0.f) continue;
      if (mark.kind == kLightPool) {
        ground.lamplight = ground.lamplight + mark.colour * (inside * inside);
      } else {
        const float leaves = std::min(inside * 3.f - 1.2f, 0.7f) + noise(textures_.grain, f, 7.f, 9.f, 3);
        ground.shadow = std::max(ground.shadow, saturate(0.5f + leaves / (0.5f + 3.f * mark.softness)) * saturate(inside * 6.f));
      }
      continue;
    }
    if (mark.wiggle > 0.f) d += mark.wiggle * textures_.clouds.sample(f.u * 5.f, entry.mark * 17.f, f.footprint_u * 5.f, 1.f);
    const float s = f.u - mark.skew * d;
    float amount = cover(d, f.footprint_v + mark.softness, -half_width, half_width);
    if (amount <= 0.f) continue;
    amount *= mark.opacity * cover(s, f.footprint_u + mark.softness, mark.s0, mark.s1);
    if (mark.period > 0.f) amount *= cover_periodic(s - mark.s0, f.footprint_u, mark.period, mark.dash);
    if (amount <= 0.f) continue;
    if (mark.wear > 0.f) {
      const float scuff = noise(textures_.grain, f, 6.f, 50.f, entry.mark) + noise(textures_.clouds, f, 1.2f, 3.f, entry.mark);
      amount *= 1.f - saturate(mark.wear * (1.f + 0.7f * scuff));
    }
    if (mark.kind == kShadow) {
      ground.shadow = std::max(ground.shadow, amount);
    } else if (mark.kind == kPaint) {
      ground.albedo = mix(ground.albedo, mark.colour, amount);
      ground.paint = std::max(ground.paint, amount);
    } else {
      ground.albedo = mix(ground.albedo, mark.colour * texture, amount);
      ground.paint *= 1.f - amount;
    }
  }
}

Rgb Shader::ground(Fragment f, Vec3 ray) const {
  f.footprint_u += smear_m_;
  const float grain = noise(textures_.grain, f, grain_per_m_ * 0.6f, grain_per_m_);
  const float blotch = noise(textures_.clouds, f, 3.f, 9.f, 4);
  const float ragged = f.v + look_.ragged_edge_m * (blotch + 0.6f * grain);
  const float paved = cover(ragged, f.footprint_v + look_.ragged_edge_m, road_.track(kLeftEdgeTrack, f.u), road_.track(kRightEdgeTrack, f.u));
  float texture = 1.f + look_.road_grain * grain + look_.road_blotch * blotch;
  if (paved > 0.f) {
    texture += look_.road_streak * noise(textures_.grain, f, 0.25f, 14.f, 5);
    if (look_.road_cracks != 0.f) texture -= look_.road_cracks * noise(textures_.cracks, f, 9.f, 26.f, 6);
  }
  Ground g{vec(look_.road) * texture};
  if (paved < 1.f) g.albedo = mix(verge(f), g.albedo, paved);
  apply_marks(fixed_, f, texture, g);
  apply_marks(moving_, f, texture, g);

  // Paint is retroreflective: it returns more of the headlights, from further away.
  const float beam = headlight(ray, f.depth * (1.f - 0.45f * g.paint)) * (1.f + 0.3f * g.paint);
  Rgb colour = g.albedo * (vec(look_.ambient) + vec(look_.sunlight) * (1.f - g.shadow) + g.lamplight + Rgb{1.f, 0.97f, 0.9f} * beam);
  if (look_.wetness > 0.f && paved > 0.f) {
    const float film = look_.wetness * paved * saturate(0.75f + 0.25f * blotch + 0.12f * grain) * (1.f - 0.5f * g.paint);
    const Rgb mirrored = vec(look_.sky_horizon) + Rgb{1.f, 0.93f, 0.8f} * (glare({ray.x, ray.y, -ray.z}, 3.f) * 2.f * (1.f - g.shadow));
    colour = mix(colour, mirrored, saturate(film * (0.15f + decay(std::abs(ray.z) * 14.f) * 0.7f)) * saturate(g.albedo.y * 8.f));
  }
  return colour;
}

Rgb Shader::vehicle_albedo(const Surface& surface, const Fragment& f, Rgb& emitted) const {
  const int style = surface.style;
  const float off_centre = std::abs(f.u - 0.5f);
  const auto panel = [&](float inner, float outer, float low, float high) {
    return cover(off_centre, f.footprint_u, inner, outer) * cover(f.v, f.footprint_v, low, high);
  };
  const float sheen = noise(textures_.clouds, f, 22.f, 70.f, style);
  Rgb albedo = surface.colour * (0.68f + 0.4f * f.v + 0.07f * sheen) + grey(0.05f * f.v + 0.025f * sheen);
  switch (surface.material) {
    case Material::Glass: {
      const Rgb glass = mix(grey(0.07f), Rgb{0.45f, 0.5f, 0.58f}, saturate(square(chance(style, 6)) * f.v + 0.08f * sheen + 0.08f));
      return mix(surface.colour, glass, panel(-1.f, 0.43f, 0.1f, 0.86f));
    }
    case Material::Wheel:
      return grey(mix(0.2f + 0.4f * chance(style, 7), 0.07f, smooth((length(f.u - 0.5f, f.v - 0.5f) - 0.26f) * 12.f)));
    case Material::Tail:
    case Material::Nose: {
      const bool tail = surface.material == Material::Tail;
      const float lamp_low = 0.5f + 0.22f * chance(style, 8), plate_low = 0.2f + 0.35f * chance(style, 9);
      albedo = mix(albedo, grey(0.09f), panel(-1.f, 1.f, -1.f, 0.1f + 0.25f * chance(style, 10)));
      albedo = albedo * (1.f - 0.35f * panel(-1.f, 1.f, 0.42f, 0.47f));
      if (!tail) albedo = mix(albedo, grey(0.1f), panel(-1.f, 0.24f, 0.45f, 0.8f));
      const Rgb plate = chance(style, 11) < 0.8f ? grey(0.75f) : Rgb{0.8f, 0.7f, 0.2f};
      albedo = mix(albedo, plate, panel(-1.f, 0.08f + 0.06f * chance(style, 12), plate_low, plate_low + 0.19f));
      const float lamp = panel(0.22f + 0.17f * chance(style, 13), 0.49f, lamp_low, lamp_low + 0.15f + 0.14f * chance(style, 14));
      emitted = (tail ? Rgb{0.8f, 0.13f, 0.08f} : grey(0.9f)) * (lamp * surface.glow);
      return mix(albedo, tail ? Rgb{0.45f, 0.1f, 0.1f} : grey(0.7f), lamp);
    }
    default:
      return albedo;
  }
}

Rgb Shader::object(const Surface& surface, const Fragment& f, Vec3 ray) const {
  const int style = surface.style & 0xffff;
  Rgb albedo, emitted{};
  float sun = surface.sun;
  switch (surface.material) {
    case Material::Emissive:
      return surface.colour;
    case Material::Rough: {
      const float patches = noise(textures_.clouds, f, 3.f, 6.f, style), grain = noise(textures_.grain, f, 12.f, 18.f, style);
      albedo = mix(surface.colour, surface.second_colour, smooth(0.4f + 0.4f * patches + surface.grain * grain)) * (1.f + surface.grain * grain);
      if (surface.period > 0.f) albedo = albedo * (1.f - 0.55f * cover_periodic(f.u, f.footprint_u, surface.period, 0.08f * surface.period));
      break;
    }
    case Material::Facade: {
      const float bay = 1.6f + 2.8f * chance(style, 4), storey = 2.7f + chance(style, 5);
      const float window = cover_periodic(f.u - 0.6f, f.footprint_u, bay, bay * (0.3f + 0.55f * chance(style, 6))) *
                           cover_periodic(f.v - 0.9f, f.footprint_v, storey, storey * (0.35f + 0.35f * chance(style, 7)));
      const float room = chance(style * 64 + (floor_int((f.u - 0.6f) / bay) & 63), floor_int((f.v - 0.9f) / storey));
      const Rgb wall = surface.colour * (1.f + 0.07f * noise(textures_.grain, f, 5.f, 8.f, style));
      albedo = mix(wall, Rgb{0.9f, 1.f, 1.15f} * (0.08f + 0.35f * room * room), window);
      if (room > 0.75f) emitted = Rgb{0.7f, 0.6f, 0.4f} * (window * look_.darkness);
      break;
    }
    case Material::Foliage: {
      const float scale = 40.f + 5.f * surface.period;
      const float leaves = noise(textures_.grain, f, scale, scale, style);
      albedo = surface.colour * std::max(0.2f, 0.95f + 0.22f * leaves);
      sun = saturate(0.1f + 0.7f * f.v + 0.35f * leaves + (f.u - 0.5f) * bound(-look_.shadow_dd, -0.7f, 0.7f));
      break;
    }
    default:
      albedo = vehicle_albedo(surface, f, emitted);
  }
  return albedo * (vec(look_.ambient) + vec(look_.sunlight) * sun + grey(headlight(ray, f.depth))) + emitted;
}

}  // namespace render
