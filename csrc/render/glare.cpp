#include "glare.h"

#include "splat.h"
#include "textures.h"

namespace render {
namespace {

constexpr float kTypicalHeightM = 1.3f;  // of the camera

struct Spot {  // where a point of the world falls in the picture
  float x, y, depth;
  Spot(const Raster& raster, Vec3 world) {
    const Vec3 p = raster.project(world);
    x = p.x / p.z, y = p.y / p.z, depth = p.z;
  }
  bool in_frame(const View& view) const { return depth > 1.f && x >= 0.f && y >= 0.f && x < view.width - 1 && y < view.height - 1; }
  bool seen(const Raster& raster) const {
    return in_frame(raster.view) &&
           raster.inverse_depth[raster.sample_index(floor_int(x + 0.5f), floor_int(y + 0.5f), 0)] * (depth - 0.6f) <= 1.f;
  }
};

float peak(Rgb colour) { return std::max({colour.x, colour.y, colour.z}); }

// A rough wet road draws a light out toward the camera, from the foot of the light to beyond its mirror image.
void add_reflection(const Raster& raster, const Look& look, const Glow& glow, const Spot& light, float core_px, Rgb colour,
                    std::vector<Rgb>& image) {
  const View& view = raster.view;
  const Spot foot(raster, {glow.world.x, glow.world.y, raster.eye.z + kTypicalHeightM});
  const float reach = 1.5f * std::abs(foot.y - light.y) + view.focal_px * 0.09f;
  const int last = std::min(view.height - 1, floor_int(foot.y + reach));
  for (int y = std::max(0, floor_int(foot.y) + 1); y <= last; ++y) {
    const float t = (y - foot.y) / reach, half_width = std::max(core_px, 1.3f) * (1.f + 1.2f * t);
    const int left = std::max(0, floor_int(light.x - half_width) + 1), right = std::min(view.width - 1, floor_int(light.x + half_width));
    if (left > right) continue;
    const float s = view.s + 1.f / (raster.inverse_depth[raster.sample_index(left, y, 0)] + 1e-3f);
    const float puddles = saturate(0.6f + 0.3f * textures().grain.sample(s * 4.f, glow.world.y * 9.f, 2.f, 1.f)[0]);
    const Rgb row = colour * (0.75f * look.wetness * puddles * smooth(8.f * t) * square(1.f - t));
    for (int x = left; x <= right; ++x) {
      const int seen = raster.visible[raster.sample_index(x, y, 0)];
      if (seen == Raster::kNothing || raster.surfaces[raster.triangles[seen].surface].material != Material::Ground) continue;
      Rgb& pixel = image[y * view.width + x];
      pixel = pixel + row * square(1.f - square((x - light.x) / half_width));
    }
  }
}

void add_lamp(const Raster& raster, const Look& look, const Glow& glow, std::vector<Rgb>& image) {
  const View& view = raster.view;
  const Spot light(raster, glow.world);
  if (!(light.depth > 1.f && peak(glow.colour) > 0.f)) return;
  const Rgb colour = glow.colour * decay(light.depth / look.visibility_m + light.depth / 450.f);
  const float size_m = std::min(glow.radius_m, 0.6f), bright = peak(colour);
  const float core_px = view.focal_px * std::min(0.003f * std::sqrt(look.bloom * bright) + 0.45f * size_m / light.depth, 0.03f);
  const bool seen = light.seen(raster);
  if (look.wetness > 0.f && look.darkness > 0.f && (seen || light.y < 0.f)) {
    add_reflection(raster, look, glow, light, core_px, colour * look.darkness, image);
  }
  if (!seen) return;
  const float halo_px = view.focal_px * std::min((3.f * glow.radius_m / light.depth + 0.04f * size_m) * look.bloom, 0.16f);
  for_ellipse(view, light.x, light.y, halo_px, halo_px,
              [&](int i, float r2) { image[i] = image[i] + colour * (0.8f * (1.f - r2) / (1.f + 22.f * r2)); });
  if (look.darkness <= 0.f) return;
  // At night a lamp saturates the sensor, so its middle is whiter than its halo.
  add_spot(view, light.x, light.y, core_px, (colour + grey(0.16f * look.bloom * bright)) * look.darkness, image);
  if (look.flare > 0.f && bright > 0.9f) {
    const float reach = halo_px * (1.f + bright), angle = look.flare_angle_rad + 0.8f * (light.x - view.cx) / view.focal_px;
    const float dx = reach * std::sin(angle), dy = reach * std::cos(angle);
    add_streak(view, light.x, light.y, dx, dy, colour * look.flare, image);
    if (look.seed & 1) add_streak(view, light.x, light.y, 0.6f * dy, -0.6f * dx, colour * look.flare, image);
  }
  if (look.ghosts > 0.f) {  // mirrored through the lens's axis, which puts them on the road ahead
    const float axis_y = view.cy + view.focal_px * 0.06f * chance(look.seed, 20);
    add_spot(view, 2.f * view.cx - light.x, 2.f * axis_y - light.y, 1.3f * core_px, colour * look.ghosts, image);
  }
}

// Lights too far off to move, in clusters along the horizon.
void add_far_lights(const Raster& raster, const Look& look, std::vector<Rgb>& image) {
  constexpr Rgb kColours[] = {{1.f, 0.95f, 0.85f}, {0.8f, 0.92f, 1.f}, {1.f, 0.6f, 0.2f}, {1.f, 0.15f, 0.08f}, {0.15f, 0.9f, 0.6f}};
  const float heading = std::atan2(raster.forward.y, raster.forward.x), clear = decay(400.f / look.visibility_m);
  for (int light = 0; light < static_cast<int>(bound(look.far_lights, 0.f, 4000.f)); ++light) {
    const int id = (look.seed & 0xffff) * 4096 + light, cluster = id & ~7;
    const float azimuth = 2.f * kPi * chance(cluster, 1) + 0.16f * chance(cluster, 2) * chance(id, 3);
    const float aside = azimuth - heading;
    if (std::abs(aside - 2.f * kPi * floor_int(aside / (2.f * kPi) + 0.5f)) > 0.8f) continue;
    const float elevation = 0.002f + 0.06f * square(chance(cluster, 4)) * chance(id, 5) + 0.008f * chance(id, 6);
    const Spot spot(raster, raster.eye + Vec3{std::cos(azimuth), std::sin(azimuth), -elevation} * 260.f);
    if (!spot.seen(raster)) continue;
    const float kind = chance(id, 7), bright = 0.15f + 1.3f * square(square(chance(id, 8)));
    const Rgb colour = kind < 0.45f ? vec(look.lamp_colour) : kColours[static_cast<int>(square(chance(id, 9)) * 5.f)];
    add_spot(raster.view, spot.x, spot.y, raster.view.focal_px * (0.0025f + 0.003f * bright), colour * (bright * clear), image);
  }
}

// A low sun, scattered by the windscreen: a veil over everything, and a streak where the wipers have scored the glass.
FOR_EACH_CPU void add_sun_veil(const Raster& raster, const Look& look, std::vector<Rgb>& image) {
  const View& view = raster.view;
  const Spot sun(raster, raster.eye + vec(look.sun_direction) * 1000.f);
  if (!(sun.depth > 300.f)) return;
  const Rgb colour = Rgb{1.f, 0.85f, 0.75f} * vec(look.lamp_colour) * look.sun_veil;
  const float per_px = 1.f / view.focal_px, lean = 0.3f * look.flare_angle_rad, streak = 3.f * look.flare;
  for (int y = 0; y < view.height; ++y) {
    const float down = (y - sun.y) * per_px, row_streak = streak / (1.f + 14.f * square(down));
    Rgb* row = &image[y * view.width];
    for (int x = 0; x < view.width; ++x) {
      const float across = (x - sun.x) * per_px;
      const float amount = 0.2f + 1.f / (1.f + 35.f * (square(across) + square(down))) + row_streak / (1.f + 5000.f * square(across - lean * down));
      row[x] = row[x] + colour * amount;
    }
  }
}

// Flakes fall through a box of the world that repeats, and are drawn out by the car's motion during the exposure.
void add_snowfall(const Raster& raster, const Look& look, std::vector<Rgb>& image) {
  constexpr float kBoxM = 9.f, kFallMps = 1.2f, kExposureS = 0.012f;
  const View& view = raster.view;
  const Vec3 centre = raster.eye + raster.forward * (0.5f * kBoxM + 1.f);
  const Vec3 moved = raster.forward * (view.speed_mps * kExposureS) + Vec3{0.f, 0.f, -kFallMps * kExposureS};
  const Rgb lit = vec(look.ambient) * 0.3f + vec(look.headlight_colour) * (0.5f * look.headlights);
  const auto wrapped = [](float at, float middle) { return at - kBoxM * floor_int((at - middle) / kBoxM + 0.5f); };
  for (int flake = 0; flake < static_cast<int>(bound(look.snowflakes, 0.f, 4000.f)); ++flake) {
    const Vec3 world{wrapped(kBoxM * chance(flake, 1), centre.x), wrapped(kBoxM * chance(flake, 2), centre.y),
                     wrapped(kBoxM * chance(flake, 3) + kFallMps * seconds(view), centre.z)};
    const Spot now(raster, world);
    if (!now.seen(raster)) continue;
    const Spot before(raster, world + moved);
    add_streak(view, now.x, now.y, now.x - before.x, now.y - before.y, lit * ((0.3f + chance(flake, 4)) * view.focal_px / (110.f * now.depth + 150.f)), image);
  }
}

}  // namespace

void add_glare(const Raster& raster, const Look& look, std::vector<Rgb>& image) {
  add_far_lights(raster, look, image);
  for (const Glow& glow : raster.glows) add_lamp(raster, look, glow, image);
  add_snowfall(raster, look, image);
  if (look.sun_veil > 0.f) add_sun_veil(raster, look, image);
}

}  // namespace render
