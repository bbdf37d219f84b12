// People, cyclists and motorcyclists. Limbs and tubes are flat strips between joints, turned to face the camera.
#include "road_users.h"
#include "textures.h"

namespace render {
namespace {

constexpr float kFinePixelsPerM = 14.f;  // below this, rounded joints do not show

class Figure {
 public:
  explicit Figure(const RoadUser& user) : user_(user), s_(user.style()), fine_(user.pixels_per_m() > kFinePixelsPerM) {}

  void on_foot() const {
    const float h = user_.prop.height, girth = h * s_.pick(1, 0.85f, 1.3f), phase = travelled_m() * 2.f * kPi / (0.8f * h);
    const float stride = user_.is(kMoving) ? 0.42f : 0.f, stance = s_.pick(2, 0.04f, 0.085f) * h;
    const Vec3 hips{0.f, 0.f, 0.51f * h}, neck{0.04f * stride * h, 0.f, 0.83f * h};
    for (float side : {-1.f, 1.f}) {
      const float swing = side * stride * std::sin(phase), bend = 1.6f * stride * saturate(side * std::cos(phase));
      const Vec3 hip = hips + Vec3{0.f, side * 0.048f * girth, 0.f}, knee = hip + hanging(swing + 0.3f * bend) * (0.245f * h);
      Vec3 ankle = knee + hanging(swing - bend) * (0.245f * h);
      ankle.y = side * (stride > 0.f ? 0.04f * h : stance);
      leg(hip, knee, ankle, girth);
      const Vec3 shoulder = neck + Vec3{0.f, side * 0.108f * girth, -0.03f * h};
      const Vec3 elbow = shoulder + hanging(-0.9f * swing) * (0.17f * h) + Vec3{0.f, side * 0.025f * h, 0.f};
      arm(shoulder, elbow, elbow + hanging(-swing + (s_.has(side > 0.f ? 3 : 4, 0.2f) ? 1.6f : 0.25f)) * (0.17f * h), girth);
    }
    if (s_.has(5, 0.25f)) {  // a long coat, or a skirt
      strip(hips - Vec3{0.f, 0.f, 0.22f * h}, hips, 0.115f * girth, 0.095f * girth, cloth(s_.has(6, 0.6f) ? user_.prop.colour : s_.hue(7)), 0.7f);
    }
    trunk(hips, neck, girth, 0.05f + 0.038f * h, s_.has(8, 0.15f));
  }

  void riding(bool motor) const {
    const float l = 0.5f * user_.prop.length, h = user_.prop.height, r = motor ? 0.31f : 0.34f, girth = motor ? 2.f : 1.7f;
    const float tyre = motor ? s_.pick(1, 0.06f, 0.095f) : 0.024f;
    const Vec3 rear{r - l, 0.f, r}, front{l - r, 0.f, r}, crank{-0.1f, 0.f, 0.3f}, bars{l - r - 0.22f, 0.f, 1.03f};
    const Vec3 hips{-0.3f, 0.f, motor ? 0.86f : 0.98f}, neck{s_.pick(2, -0.15f, 0.15f), 0.f, h - 0.27f};
    const int paint = cloth(s_.has(9, 0.5f) ? grey(0.1f) : s_.hue(10)), dark = cloth(grey(0.06f));
    wheel(rear, r, tyre, dark), wheel(front, r, 0.8f * tyre, dark);
    limb(front, bars, motor ? 0.06f : 0.02f, motor ? 0.12f : 0.02f, paint);
    const Vec3 grip{0.f, 0.5f * user_.prop.width - 0.04f, 0.f};
    strip(bars - grip, bars + grip, 0.018f, 0.018f, dark);
    if (motor) {
      limb({0.3f - l, 0.f, 0.76f}, {0.35f, 0.f, 0.72f}, 0.13f, 0.21f, paint);
      limb({-0.3f, 0.f, 0.42f}, {0.2f, 0.f, 0.42f}, 0.19f, 0.22f, dark);
      limb({0.2f - l, 0.2f, 0.42f}, {0.f, 0.17f, 0.28f}, 0.06f, 0.04f, cloth(grey(0.5f)));
      luggage(-l);
    } else {
      for (const auto& [a, b] : {std::pair{rear, crank}, {rear, hips}, {crank, hips}, {crank, bars}, {hips - Vec3{0.f, 0.f, 0.15f}, bars}}) {
        strip(a, b, 0.02f, 0.02f, paint);
      }
    }
    for (float side : {-1.f, 1.f}) {
      const float phase = travelled_m() * 1.5f, pedal = motor ? 0.f : 0.17f * side, out = side * (motor ? 0.26f : 0.13f);
      Vec3 foot = crank + Vec3{pedal * std::cos(phase), out, 0.05f - pedal * std::sin(phase)};
      if (!user_.is(kMoving) && side < 0.f) foot = {-0.15f, -0.36f, 0.05f};
      const Vec3 hip = hips + Vec3{0.f, side * 0.09f, 0.f};
      leg(hip, {0.1f, 0.5f * (out + foot.y), 0.42f + 0.7f * foot.z}, foot, girth);
      const Vec3 shoulder = neck + Vec3{0.f, side * 0.105f * girth, -0.05f}, hand = bars + grip * side;
      arm(shoulder, mix(shoulder, hand, 0.5f) + Vec3{-0.03f, side * 0.04f, -0.05f}, hand, girth);
      if (motor && fine_) ball(hand + Vec3{0.05f, 0.f, 0.2f}, 0.06f, 0.04f, cloth(grey(0.12f), true));
    }
    trunk(hips, neck, girth, motor ? 0.145f : 0.12f, motor || s_.has(8, 0.6f));
    if (motor || s_.has(11, 0.92f)) lamps({0.1f - l, 0.f, 0.8f}, bars + Vec3{0.2f, 0.f, -0.1f}, motor);
  }

 private:
  static Vec3 hanging(float forward_rad) { return {std::sin(forward_rad), 0.f, -std::cos(forward_rad)}; }
  // The gait follows the ground that is covered, so it needs no clock.
  float travelled_m() const { return (user_.prop.s + user_.prop.d) * std::copysign(1.f, std::cos(user_.prop.yaw) + std::sin(user_.prop.yaw)); }

  int surface(Part part, Rgb colour, bool round) const {
    Surface made = user_.made_of(part, colour, {s_, 0.f, 0.f, 0.f});
    made.mask = round ? kDiscMask : -1;
    return user_.raster.add_surface(made);
  }
  int cloth(Rgb colour, bool round = false) const { return surface(kCloth, colour, round); }
  Rgb skin() const { return mix(Rgb{0.28f, 0.18f, 0.13f}, Rgb{0.85f, 0.66f, 0.56f}, std::sqrt(chance(s_.style, 12))); }

  // `depth` is its thickness from front to back, as a share of its width.
  void strip(Vec3 from, Vec3 to, float from_radius, float to_radius, int id, float depth = 1.f) const {
    const Vec3 a = user_.body.world(from), b = user_.body.world(to), sight = unit(a - user_.raster.eye);
    const float along = sight.x * std::cos(user_.heading) + sight.y * std::sin(user_.heading);
    const Vec3 side = unit(cross(sight, b - a)) * mix(depth, 1.f, square(along));
    user_.raster.draw_quad({a - side * from_radius, 0, 0}, {a + side * from_radius, 1, 0}, {b + side * to_radius, 1, 1}, {b - side * to_radius, 0, 1}, id);
  }

  void ball(Vec3 centre, float half_width, float half_height, int id, float depth = 1.f) const {
    strip(centre - Vec3{0.f, 0.f, half_height}, centre + Vec3{0.f, 0.f, half_height}, half_width, half_width, id, depth);
  }

  void limb(Vec3 from, Vec3 to, float from_radius, float to_radius, int id) const {
    strip(from, to, from_radius, to_radius, id);
    if (!fine_ && from_radius < 0.1f) return;
    const int round = cloth(user_.raster.surfaces[id].colour, true);
    ball(from, from_radius, from_radius, round), ball(to, to_radius, to_radius, round);
  }

  void wheel(Vec3 hub, float radius, float tyre, int id) const {
    constexpr int kSegments = 10;
    const auto rim = [&](int i) { return hub + hanging(2.f * kPi * i / kSegments) * (radius - 0.5f * tyre); };
    for (int i = 0; i < kSegments; ++i) strip(rim(i), rim(i + 1), tyre, tyre, id);
  }

  void leg(Vec3 hip, Vec3 knee, Vec3 ankle, float girth) const {
    const Rgb denim = Rgb{0.2f, 0.27f, 0.4f} * s_.pick(13, 0.5f, 1.4f);
    const int trousers = cloth(s_.has(14, 0.35f) ? denim : s_.has(15, 0.75f) ? grey(0.06f + 0.6f * square(square(chance(s_.style, 16)))) : s_.hue(17));
    limb(hip, knee, 0.052f * girth, 0.037f * girth, trousers);
    strip(knee, ankle, 0.037f * girth, 0.025f * girth, s_.has(18, 0.15f) ? cloth(skin()) : trousers);
    limb(ankle, ankle + Vec3{0.08f * girth, 0.f, 0.f}, 0.028f * girth, 0.022f * girth, cloth(grey(s_.has(19, 0.3f) ? 0.8f : 0.07f)));
  }

  void arm(Vec3 shoulder, Vec3 elbow, Vec3 hand, float girth) const {
    const int sleeve = cloth(user_.prop.colour * 0.88f);
    limb(shoulder, elbow, 0.032f * girth, 0.027f * girth, sleeve);
    strip(elbow, hand, 0.026f * girth, 0.02f * girth, s_.has(20, 0.25f) ? cloth(skin()) : sleeve);
    if (fine_) ball(hand, 0.022f * girth, 0.03f * girth, cloth(skin(), true));
  }

  void trunk(Vec3 hips, Vec3 neck, float girth, float head_m, bool hat) const {
    const Vec3 shoulders = neck - Vec3{0.f, 0.f, 0.025f * girth};
    strip(hips - Vec3{0.f, 0.f, 0.03f}, shoulders, 0.098f * girth, 0.108f * girth, surface(kJacket, user_.prop.colour, false), 0.68f);
    ball(shoulders, 0.112f * girth, 0.04f * girth, cloth(user_.prop.colour, true), 0.68f);
    if (s_.has(21, 0.22f)) ball(mix(hips, neck, 0.58f) - Vec3{0.1f * girth, 0.f, 0.f}, 0.085f * girth, 0.125f * girth, cloth(s_.hue(22) * 0.6f, true), 0.7f);
    const Vec3 head = neck + Vec3{0.02f, 0.f, user_.prop.height - neck.z - head_m};
    strip(neck - Vec3{0.f, 0.f, 0.02f}, head, 0.4f * head_m, 0.4f * head_m, cloth(skin() * 0.8f));
    const Rgb hair = hat ? (s_.has(23, 0.5f) ? grey(s_.pick(24, 0.05f, 0.9f)) : s_.hue(24)) : Rgb{0.6f, 0.48f, 0.33f} * (0.1f + square(square(chance(s_.style, 24))));
    const int id = surface(kHead, hair, true);
    user_.raster.surfaces[id].second_colour = s_.model() == kMotorcycle ? grey(0.06f) : skin();
    ball(head, (s_.model() == kMotorcycle ? 0.92f : 0.78f) * head_m, head_m, id);
  }

  void luggage(float tail) const {
    const auto box = [&](Vec3 at, float half_width, float height, float length, Rgb colour) {
      user_.body.shifted(at).solid({0.f, length, half_width, 0.f}, {0.f, length, half_width, height}, user_.matt(colour));
    };
    const Rgb colour = grey(s_.pick(25, 0.06f, 0.6f));
    box({tail, 0.f, 0.55f}, 0.1f, 0.14f, 0.02f, s_.has(26, 0.75f) ? grey(0.85f) : Rgb{0.85f, 0.7f, 0.15f});  // the plate
    if (s_.has(27, 0.3f)) box({tail + 0.1f, 0.f, 0.92f}, 0.22f, 0.3f, 0.38f, colour);
    if (s_.has(28, 0.3f)) box({tail + 0.2f, -0.3f, 0.48f}, 0.11f, 0.36f, 0.5f, colour), box({tail + 0.2f, 0.3f, 0.48f}, 0.11f, 0.36f, 0.5f, colour);
  }

  void lamps(Vec3 tail, Vec3 head, bool motor) const {
    const auto lamp = [&](Vec3 at, Rgb colour, float half_width, float half_height) {
      Surface lit = user_.matt(colour);
      lit.material = Material::Emissive, lit.mask = kDiscMask;
      ball(at, half_width, half_height, user_.raster.add_surface(lit), 0.3f);
    };
    const float size = motor ? 1.f : 0.65f;
    if (user_.is(kBraking)) lamp(tail, {1.3f, 0.3f, 0.2f}, 0.1f * size, 0.055f * size);
    else lamp(tail, user_.is(kLightsOn) ? Rgb{0.6f + 0.35f * user_.look.darkness, 0.12f, 0.08f} : Rgb{0.35f, 0.05f, 0.05f} * user_.look.ambient[0], 0.1f * size, 0.055f * size);
    if (user_.is(kLightsOn)) lamp(head, grey(1.2f), 0.09f * size, 0.08f * size);
    user_.tail_glow(tail, motor ? 1.5f : 1.1f), user_.head_glow(head, size);
  }

  const RoadUser& user_;
  const Style s_;
  const bool fine_;
};

}  // namespace

void draw_figure(const RoadUser& user) {
  const int model = user.style().model();
  model == kPerson ? Figure(user).on_foot() : Figure(user).riding(model == kMotorcycle);
}

}  // namespace render
