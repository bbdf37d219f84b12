// The meshes of cars, vans, buses, lorries and trailers. Lamps, windows and plates are painted on by the shader.
#include "road_users.h"
#include "textures.h"

namespace render {
namespace {

constexpr float kFinePixelsPerM = 10.f;  // below this, rounded corners and mirrors do not show
constexpr float kCoarsePixelsPerM = 4.f;  // nor, below this, do hubs
const Rgb kRubber = grey(0.055f);

struct Skin {
  int rear, front, left, right, top;
};

Skin skin_of(const RoadUser& user, const Shape& shape, Rgb colour, Part rear, Part front, Part side) {
  const auto add = [&](Part part, float turn) { return user.raster.add_surface(user.made_of(part, colour, shape, turn)); };
  return {add(rear, kPi), add(front, 0.f), add(side, -0.5f * kPi), add(side, 0.5f * kPi), add(kTop, kPi)};
}

// Joins slices, bottom to top, whose corners are cut back by `corner`.
void loft(const RoadUser& user, const Skin& skin, std::initializer_list<Body::Slice> slices, float corner) {
  if (user.pixels_per_m() < kFinePixelsPerM) corner = 0.f;
  const auto outline = [&](Body::Slice s, Vec3 (&p)[8]) {
    const float w = s.half_width, inner = w - corner;
    p[0] = {s.rear, -inner, s.z}, p[1] = {s.rear, inner, s.z}, p[2] = {s.rear + corner, w, s.z}, p[3] = {s.front - corner, w, s.z};
    p[4] = {s.front, inner, s.z}, p[5] = {s.front, -inner, s.z}, p[6] = {s.front - corner, -w, s.z}, p[7] = {s.rear + corner, -w, s.z};
  };
  const int walls[8] = {skin.rear, skin.rear, skin.right, skin.front, skin.front, skin.front, skin.left, skin.rear};
  const auto quad = [&](Vec3 a, Vec3 b, Vec3 c, Vec3 d, int surface) {
    const auto mapped = [&](Vec3 p) -> Vertex {
      if (surface == skin.top) return {p, p.y, p.x};
      return {p, surface == skin.rear ? p.y : surface == skin.front ? -p.y : p.x, p.z};
    };
    user.body.patch({mapped(a), mapped(b), mapped(c), mapped(d)}, surface);
  };
  Vec3 low[8], high[8];
  outline(*slices.begin(), low);
  for (const Body::Slice* slice = slices.begin() + 1; slice != slices.end(); ++slice) {
    outline(*slice, high);
    for (int i = 0; i < 8; i += corner > 0.f ? 1 : 2) {
      const bool flat = std::abs(high[i].x - low[i].x) > 5.f * (high[i].z - low[i].z) && i % 4 != 2;
      quad(low[i], low[(i + 1) % 8], high[(i + 1) % 8], high[i], flat ? skin.top : walls[i]);
    }
    std::copy(high, high + 8, low);
  }
  quad(low[7], low[2], low[3], low[6], skin.top);
  if (corner > 0.f) quad(low[0], low[1], low[2], low[7], skin.top), quad(low[6], low[3], low[4], low[5], skin.top);
}

void box(const RoadUser& user, float rear, float front, float y, float half_width, float low, float high, Rgb colour) {
  const Body body = user.body.shifted({0.f, y, 0.f});
  const Body::Slice base{rear, front, half_width, low}, top{rear, front, half_width, high};
  if (colour.y < 0.1f) body.solid(base, top, user.raster.add_surface(user.matt(colour)));
  else body.solid(base, top, user.matt(colour));
}

void draw_axle(const RoadUser& user, float x, float w, float r, float tyre_m) {
  const int rubber = user.raster.add_surface(user.matt(kRubber));
  Surface wheel = user.matt(kRubber);
  wheel.material = Material::Wheel, wheel.mask = kDiscMask;
  const float y = w + 0.01f;
  if (user.pixels_per_m() > kCoarsePixelsPerM) {
    user.body.face({x - r, y, 0}, {x + r, y, 0}, {x + r, y, 2 * r}, {x - r, y, 2 * r}, wheel, true);
    user.body.face({x + r, -y, 0}, {x - r, -y, 0}, {x - r, -y, 2 * r}, {x + r, -y, 2 * r}, wheel, true);
  }
  for (float side : {-1.f, 1.f}) {
    const float half = 0.5f * tyre_m;
    user.body.shifted({x, side * (w - 0.03f - half), 0.f}).solid({-0.4f * r, 0.4f * r, half, 0.f}, {-r, r, half, 1.1f * r}, rubber);
  }
}

void draw_car(const RoadUser& user, const Shape& s, bool shows_tail = true) {
  const float l = s.l, w = s.w, floor = s.floor(), belt = s.belt(), roof_w = s.roof_w();
  const float cabin_rear = s.deck() - l, cabin_front = l - s.bonnet(), nose = std::min(0.4f, 0.8f * s.bonnet());
  const float roof_rear = cabin_rear + s.rake(), roof_front = cabin_front - s.screen_rake();
  loft(user, skin_of(user, s, user.prop.colour, kRear, kFront, kSide),
       {{0.14f - l, l - 0.12f, 0.94f * w, floor},
        {-l, l, w, floor + 0.14f},
        {0.04f - l, l - 0.06f, w, belt - 0.2f},
        {0.1f - l, l - nose, std::max(0.93f * w, roof_w), belt},
        {cabin_rear, cabin_front, std::max(0.89f * w, roof_w), belt + 0.04f},
        {roof_rear, roof_front, roof_w, s.height - 0.06f},
        {roof_rear + 0.15f, roof_front - 0.2f, 0.8f * roof_w, s.height}},
       s.upright() ? 0.1f : s.pick(13, 0.14f, 0.26f));
  const float r = s.wheel_radius();
  draw_axle(user, s.axle(), w, r, 0.7f * r);
  if (s.axle() > 0.f) draw_axle(user, -s.axle(), w, r, 0.7f * r);
  box(user, -0.7f * l, 0.7f * l, 0.f, 0.7f * w, 0.62f * floor, floor, grey(0.03f));
  if (user.pixels_per_m() > kFinePixelsPerM) {
    for (float side : {-1.f, 1.f}) {
      const float x = cabin_front - 0.6f * s.screen_rake();
      box(user, x, x + 0.08f, side * (w + 0.05f), 0.1f, belt + 0.03f, belt + (s.boxy() ? 0.3f : 0.16f), user.prop.colour * 0.4f);
    }
  }
  if (s.model() == kPickup && s.has(14, 0.35f)) {  // a load, or a canopy
    box(user, 0.2f - l, cabin_rear, 0.f, w * s.pick(15, 0.4f, 0.85f), belt, s.pick(16, belt + 0.15f, s.height), s.hue(17) * 0.6f);
  } else if (!s.upright() && s.has(14, 0.07f)) {
    box(user, roof_rear + 0.2f, roof_front - 0.2f, 0.f, 0.4f, s.height + 0.05f, s.height + 0.33f, grey(s.pick(15, 0.08f, 0.5f)));
  }
  for (float side : {-1.f, 1.f}) {
    if (shows_tail) user.tail_glow({-l, side * s.lamp_y(), s.lamp_z()}, 1.f);
    user.head_glow({l, side * 0.72f * w, s.headlamp_z()}, 1.f);
  }
  if (shows_tail && s.has_high_lamp()) {
    const float z = s.high_lamp_z();
    user.tail_glow({mix(cabin_rear, roof_rear, (z - belt) / (s.height - belt)), 0.f, z}, 0.6f, true);
  }
}

// What pulls a load: `shape` at the front of the whole.
void draw_tractor(const RoadUser& user, const Shape& shape) {
  const Body ahead = user.body.shifted({0.5f * user.prop.length - shape.l, 0.f, 0.f});
  draw_car({user.raster, ahead, user.prop, user.look, user.heading, user.vehicle}, shape, false);
}

// The beam under a load's rear, with its lamps and plate. Its Shape's height is that of its middle.
void draw_lamp_beam(const RoadUser& user, const Shape& whole, float z) {
  const float x = -whole.l, w = whole.w;
  const int beam = user.raster.add_surface(user.made_of(kLampBeam, grey(whole.pick(18, 0.06f, 0.3f)), {whole, whole.l, w, z}, kPi));
  const auto at = [&](float y, float height) { return Vertex{{x, y, height}, y, height}; };
  user.body.patch({at(-w, z - 0.12f), at(w, z - 0.12f), at(w, z + 0.12f), at(-w, z + 0.12f)}, beam);
  for (float side : {-1.f, 1.f}) user.tail_glow({x, side * (w - 0.24f), z}, 1.f);
}

void draw_cargo(const RoadUser& user, const Shape& s, float front, float bed, float top, Rgb colour) {
  const Skin skin = skin_of(user, {s, s.l, s.w, top}, colour, kCargoDoors, kCargoSide, kCargoSide);
  loft(user, skin, {{0.02f - s.l, front, s.w, bed}, {0.02f - s.l, front, s.w, top}}, 0.f);
}

void draw_tank(const RoadUser& user, const Shape& s, float front, float bed, Rgb colour) {
  constexpr int kStaves = 12;
  const float half = 0.5f * (s.height - bed), rear = 0.1f - s.l;
  const auto rim = [&](float x, int i) { return Vec3{x, s.w * std::cos(2.f * kPi * i / kStaves), bed + half * (1.f + std::sin(2.f * kPi * i / kStaves))}; };
  for (int i = 0; i < kStaves; ++i) {
    user.body.face(rim(rear, i), rim(front, i), rim(front, i + 1), rim(rear, i + 1), user.matt(colour), false);
    if (i % 2) continue;
    user.body.face(rim(rear, i), rim(rear, i + 1), rim(rear, i + 2), {rear - 0.1f, 0.f, bed + half}, user.matt(colour * 0.85f), false);
    user.body.face(rim(front, i + 2), rim(front, i + 1), rim(front, i), {front, 0.f, bed + half}, user.matt(colour * 0.85f), false);
  }
}

void draw_lorry(const RoadUser& user, const Shape& s) {
  const float l = s.l, w = s.w, bed = s.pick(19, 0.95f, 1.25f), front = l - 2.4f;
  draw_tractor(user, {s, 1.15f, 0.96f * w, std::min(s.height, s.pick(20, 2.5f, 3.3f))});
  const Rgb colour = s.has(21, 0.55f) ? grey(s.pick(22, 0.6f, 0.92f)) : user.prop.colour;
  if (s.model() == kBoxLorry) {
    draw_cargo(user, s, front, bed, s.height, colour);
  } else if (s.model() == kTanker) {
    draw_tank(user, s, front, bed, colour);
  } else {
    const float deck = bed + (s.has(23, 0.5f) ? 0.16f : s.pick(24, 0.4f, 1.3f));  // bare, or with sides
    draw_cargo(user, s, front, bed, deck, user.prop.colour * 0.7f);
    for (int i = 0; i < 3; ++i) {
      const float start = mix(0.3f - l, front, i / 3.f), end = mix(0.3f - l, front, (i + 0.85f) / 3.f);
      if (s.has(25 + i, 0.5f)) box(user, start, end, 0.f, w * s.pick(28 + i, 0.5f, 0.95f), deck, deck + s.pick(31 + i, 0.3f, 1.4f), s.hue(34) * 0.8f);
    }
  }
  box(user, 0.5f - l, front + 0.2f, 0.f, 0.5f * w, 0.38f, bed, grey(0.04f));
  box(user, -l, 0.1f - l, 0.f, 0.92f * w, 0.42f, 0.53f, grey(s.pick(35, 0.08f, 0.6f)));  // the underrun bar
  for (float side : {-1.f, 1.f}) box(user, 0.6f - l, 0.63f - l, side * (w - 0.33f), 0.3f, 0.24f, bed, kRubber);  // mud flaps
  draw_axle(user, 1.5f - l, w, 0.5f, 0.55f);
  if (l > 4.5f) draw_axle(user, 2.7f - l, w, 0.5f, 0.55f);
  if (l > 6.f) draw_axle(user, l - 4.2f, w, 0.5f, 0.55f);
  draw_lamp_beam(user, s, bed - 0.12f);
}

void draw_towing(const RoadUser& user, const Shape& s) {
  constexpr float kCarM = 4.6f, kBedM = 0.62f;
  draw_tractor(user, {{(s.style & 0xffff) | (s.has(19, 0.5f) ? kSuv : kPickup) << 16}, 0.5f * kCarM, 0.93f, 1.75f});
  const float front = s.l - kCarM - 0.9f;
  draw_cargo(user, s, front, kBedM, s.has(20, 0.5f) ? s.height : s.pick(21, 0.85f, 1.4f), grey(s.pick(22, 0.2f, 0.9f)));
  box(user, 0.3f - s.l, s.l - kCarM, 0.f, 0.08f, 0.42f, kBedM, grey(0.1f));
  draw_axle(user, 0.5f * (front - s.l) - 0.2f, s.w, 0.3f, 0.2f);
  draw_lamp_beam(user, s, kBedM - 0.1f);
}

// 1 for a lamp that points at the camera, falling to 0 for one seen from the side.
float facing(const RoadUser& user, Vec3 at, float direction) {
  const Vec3 sight = unit(user.raster.eye - user.body.world(at));
  return smooth(1.3f * direction * (sight.x * std::cos(user.heading) + sight.y * std::sin(user.heading)));
}

}  // namespace

Surface RoadUser::made_of(Part part, Rgb colour, const Shape& shape, float turn) const {
  Surface surface{kRoadUser, colour, {shape.l, shape.w, shape.height}, heading + turn, static_cast<float>(part), prop.glow};
  surface.style = shape.style, surface.vehicle = vehicle;
  return surface;
}

Surface RoadUser::matt(Rgb colour) const {
  Surface surface{Material::Rough, colour, colour * 0.85f, 0.04f};
  surface.style = style().style, surface.vehicle = vehicle;
  return surface;
}

void RoadUser::tail_glow(Vec3 at, float strength, bool brake_only) const {
  const bool braking = is(kBraking);
  if (!braking && (brake_only || !is(kLightsOn) || look.darkness <= 0.f)) return;
  const float level = facing(*this, at, -1.f) * style().lamp_gain() * (braking ? 0.35f + 1.5f * look.darkness : 0.75f * look.darkness);
  const float radius_m = strength * (braking ? 0.08f + 0.16f * look.darkness : 0.14f);
  if (level > 0.f) raster.glows.push_back({body.world(at - Vec3{0.1f, 0.f, 0.f}), Rgb{1.f, braking ? 0.17f : 0.1f, 0.07f} * level, radius_m});
}

void RoadUser::head_glow(Vec3 at, float strength) const {
  const float level = is(kLightsOn) * facing(*this, at, 1.f) * style().lamp_gain() * (0.2f + 1.9f * look.darkness);
  const Rgb colour = mix(Rgb{1.f, 0.86f, 0.62f}, Rgb{0.88f, 0.95f, 1.f}, chance(style().style, 36));
  if (level > 0.f) raster.glows.push_back({body.world(at + Vec3{0.1f, 0.f, 0.f}), colour * level, strength * (0.1f + 0.25f * look.darkness)});
}

void draw_road_user(const RoadUser& user) {
  const Shape shape{user.style(), 0.5f * user.prop.length, 0.5f * user.prop.width, user.prop.height};
  if (shape.model() >= kMotorcycle) return draw_figure(user);
  if (shape.model() == kTowing) return draw_towing(user, shape);
  shape.model() >= kBoxLorry ? draw_lorry(user, shape) : draw_car(user, shape);
}

}  // namespace render
