#include "mesh.h"
#include "road_users.h"
#include "textures.h"

namespace render {
namespace {

void draw_vehicle(Raster& raster, const Body& body, const Prop& prop, const Look& look, int vehicle) {
  const int style = floor_int(prop.style);
  const bool lorry = prop.kind == kLorry;
  const auto made_of = [&](Material material) {
    Surface surface{material, prop.colour, prop.colour};
    surface.style = style, surface.vehicle = vehicle, surface.glow = prop.glow;
    return surface;
  };
  const Surface paint = made_of(Material::Bodywork), glass = made_of(Material::Glass);
  const float l = 0.5f * prop.length, w = 0.5f * prop.width;
  const float floor = lorry ? 0.5f : 0.2f + 0.14f * chance(style, 1);
  const float belt = lorry ? 1.15f : prop.height * (0.58f + 0.1f * chance(style, 2));
  body.solid({-l, l, w, floor}, {-l + 0.08f, l - 0.2f, w * 0.96f, belt},
             {made_of(Material::Tail), made_of(Material::Nose), paint, paint}, true);
  if (lorry) {
    Surface box = made_of(Material::Rough);
    box.second_colour = prop.colour * (0.3f + 0.7f * chance(style, 3)), box.grain = 0.05f, box.period = w;
    body.solid({-l, l - 2.f, w, belt}, {-l, l - 2.f, w, prop.height}, box);
    body.solid({l - 1.9f, l - 0.2f, w * 0.95f, belt}, {l - 1.9f, l - 0.5f, w * 0.9f, 2.7f}, {paint, glass, glass, paint}, true);
  } else {
    const float boot = chance(style, 4) < 0.45f ? 0.7f : 0.1f;
    const Surface& rear = prop.height > 1.9f && chance(style, 5) < 0.6f ? paint : glass;
    body.solid({-l + boot, l * 0.5f, w * 0.94f, belt}, {-l + boot * 1.6f + 0.2f, l * 0.15f, w * 0.74f, prop.height},
               {rear, glass, glass, paint}, true);
  }
  Surface tyre = made_of(Material::Rough), wheel = made_of(Material::Wheel);
  tyre.colour = tyre.second_colour = grey(0.07f);
  wheel.mask = kDiscMask;
  const float r = lorry ? 0.5f : 0.33f, y = w + 0.01f;
  for (float axle : {-l * 0.62f, l * 0.62f}) {
    body.face({axle - r, y, 0}, {axle + r, y, 0}, {axle + r, y, 2 * r}, {axle - r, y, 2 * r}, wheel, true);
    body.face({axle + r, -y, 0}, {axle - r, -y, 0}, {axle - r, -y, 2 * r}, {axle + r, -y, 2 * r}, wheel, true);
    for (float side : {-1.f, 1.f}) {
      body.shifted({axle, side * (w - 0.17f), 0.f}).solid({-0.15f, 0.15f, 0.13f, 0.f}, {-r, r, 0.13f, floor}, tyre);
    }
  }
  if (prop.glow <= 0.f || look.darkness <= 0.f) return;
  for (float side : {-0.75f * w, 0.75f * w}) {
    raster.glows.push_back({body.world({-l - 0.1f, side, belt * 0.85f}), Rgb{1.f, 0.16f, 0.1f} * (prop.glow * look.darkness), 0.2f});
    raster.glows.push_back({body.world({l + 0.1f, side, belt * 0.75f}), Rgb{2.f, 1.9f, 1.7f} * look.darkness, 0.35f});
  }
}

void draw_tree(Raster& raster, Vec3 foot, const Prop& prop) {
  Surface leaves{Material::Foliage, prop.colour, prop.colour};
  leaves.style = floor_int(prop.style) & 0xffff;
  leaves.mask = leaves.style % kTreeMasks;
  leaves.period = prop.height;
  const Vec3 sight = foot - raster.eye;
  const Vec3 side = unit({-sight.y, sight.x, 0.f}) * (0.5f * prop.width), up{0.f, 0.f, -prop.height};
  raster.draw_quad({foot - side, 0, 0}, {foot + side, 1, 0}, {foot + side + up, 1, 1}, {foot - side + up, 0, 1},
                   raster.add_surface(leaves));
}

}  // namespace

void draw_prop(Raster& raster, const Road& road, const Prop& prop, const Look& look, int vehicle) {
  const float ahead = prop.s - raster.view.s;
  if (ahead < -kBehindM - prop.length || ahead > kDrawDistanceM || prop.s > road.end()) return;
  const Section section(road, prop.s);
  if (section.reachable(prop.d) != prop.d) return;
  const Vec3 foot = section.point(prop.d, prop.base);
  if (!raster.may_see(foot, 0.5f * (prop.length + prop.width))) return;
  if (prop.kind == kTree) return draw_tree(raster, foot, prop);

  const bool wheeled = prop.kind == kCar || prop.kind == kLorry;
  const float slope = wheeled ? (road.at(prop.s + 1.f).z - section.station.z) * std::cos(prop.yaw) : 0.f;
  const Body body(raster, look, foot, section.station.heading + prop.yaw, slope);
  if (is_road_user(prop)) return draw_road_user({raster, body, prop, look, section.station.heading + prop.yaw, vehicle});
  if (wheeled) return draw_vehicle(raster, body, prop, look, vehicle);

  const int style = floor_int(prop.style);
  const float l = 0.5f * prop.length, w = 0.5f * prop.width;
  Surface surface{Material::Rough, prop.colour, prop.colour * (0.5f + 0.5f * chance(style, 1)), 0.06f};
  surface.style = style;
  if (prop.kind == kLamp) {
    surface.material = Material::Emissive;
    raster.glows.push_back({body.world({-l - 0.1f, 0.f, 0.f}), prop.colour * prop.glow, prop.width});
  } else if (prop.kind == kBuilding) {
    if (prop.height < 9.f && chance(style, 2) < 0.7f) {
      const Rgb tiles = mix(Rgb{0.5f, 0.27f, 0.2f}, grey(0.27f), chance(style, 3));
      body.solid({-l - 0.4f, l + 0.4f, w + 0.4f, prop.height}, {-l * 0.8f, l * 0.8f, 0.05f, prop.height + 0.6f * w},
                 Surface{Material::Rough, tiles, tiles * 0.8f, 0.08f});
    }
    surface.material = Material::Facade;
  }
  body.solid({-l, l, w, 0.f}, {-l, l, w, prop.height}, surface);
  if (prop.base > 2.f) body.face({l, -w, 0}, {l, w, 0}, {-l, w, 0}, {-l, -w, 0}, surface, false);
}

}  // namespace render
