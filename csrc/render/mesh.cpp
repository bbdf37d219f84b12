#include "mesh.h"

#include "textures.h"

namespace render {
namespace {

// Steps lengthen with distance but stay on fixed multiples, so that the mesh does not swim as the camera moves.
float next_cut(float s, float camera_s) {
  const float ahead = std::abs(s - camera_s), step = ahead < 48.f ? 2.f : ahead < 120.f ? 4.f : ahead < 240.f ? 8.f : 16.f;
  return (floor_int(s / step) + 1) * step;
}

}  // namespace

void draw_ground(Raster& raster, const Road& road, Sight sight, float overlap_m, int surface) {
  constexpr float kBanked = Section::kBankedHalfWidthM;
  constexpr float kCuts[] = {-150.f, -kBanked, -6.f, 0.f, 6.f, kBanked, 150.f};
  for (float s = sight.from; s < std::min(sight.to, sight.camera_s + kDrawDistanceM);) {
    const float next = std::min(next_cut(s, sight.camera_s), sight.to), far_s = std::min(next + overlap_m, sight.to);
    const Section near(road, s), far(road, far_s);
    const auto vertex = [](const Section& section, float at, float d) {
      d = section.reachable(d);
      return Vertex{section.point(d, 0.f), at, d};
    };
    for (size_t i = 0; i + 1 < std::size(kCuts); ++i) {
      raster.draw_quad(vertex(near, s, kCuts[i]), vertex(near, s, kCuts[i + 1]), vertex(far, far_s, kCuts[i + 1]),
                       vertex(far, far_s, kCuts[i]), surface);
    }
    s = next;
  }
}

void draw_plain(Raster& raster, float z, int surface) {
  // Its d is one that no road or mark reaches.
  constexpr float kOffRoadM = 2560.f;
  const float shift = kOffRoadM * (1 - floor_int(raster.eye.y / kOffRoadM + 0.5f));
  const auto corner = [&](float ahead, float aside) {
    const float x = raster.eye.x + ahead * kDrawDistanceM, y = raster.eye.y + aside * kDrawDistanceM;
    return Vertex{{x, y, z}, x, y + shift};
  };
  raster.draw_quad(corner(-1.f, -1.f), corner(-1.f, 1.f), corner(1.f, 1.f), corner(1.f, -1.f), surface);
}

void draw_ribbon(Raster& raster, const Road& road, Sight sight, const Ribbon& ribbon, const Look& look) {
  const float end = std::min({ribbon.s1, sight.to, sight.camera_s + kDrawDistanceM});
  float s = std::max(ribbon.s0, sight.from);
  if (!(s < end)) return;
  const float span = length(ribbon.d1 - ribbon.d0, ribbon.h1 - ribbon.h0);
  const auto rim = [&](float at, Vertex& low, Vertex& high) {
    const Section section(road, at);
    float scale = 1.f;
    if (ribbon.undulation > 0.f) {
      const float taper = smooth(std::min(at - ribbon.s0, ribbon.s1 - at) / (4.f * std::abs(ribbon.h1) + 1.f));
      scale = taper * (1.f + ribbon.undulation * textures().clouds.sample(at * 0.6f, ribbon.s0 + (look.seed & 255), 4.f, 1.f)[0]);
    }
    const float base = road.track(floor_int(ribbon.track), at);
    low = {section.point(section.reachable(base + ribbon.d0), ribbon.h0 * scale), at, 0.f};
    high = {section.point(section.reachable(base + ribbon.d1), ribbon.h1 * scale), at, span};
  };
  Vertex near_low, near_high, far_low, far_high;
  rim(s, near_low, near_high);
  Surface surface{Material::Rough, ribbon.colour, ribbon.second_colour, ribbon.grain, ribbon.joint_period};
  surface.style = floor_int(ribbon.s0 + ribbon.d1 * 31.f);
  // Lit as a whole, from the way its shadow falls: flat shading for each step would show the mesh.
  const float upright = std::abs(ribbon.h1 - ribbon.h0) / (span + 1e-3f);
  const bool faces_sun = look.shadow_dd * (road.track(floor_int(ribbon.track), s) + ribbon.d0) > 0.f;
  surface.sun = mix(1.f, faces_sun ? 0.9f : 0.1f, upright * upright);
  const int id = raster.add_surface(surface);
  while (s < end) {
    s = std::min(next_cut(s, sight.camera_s), end);
    rim(s, far_low, far_high);
    raster.draw_quad(near_low, far_low, far_high, near_high, id);
    near_low = far_low, near_high = far_high;
  }
}

}  // namespace render
