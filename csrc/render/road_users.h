// Vehicles, riders and people, from version 2 of the generator on: what their meshes and their shader agree about.
// A prop's `style` holds its Model above a 16-bit seed, and its `glow` holds State flags. See tools/roadgen/bodies.py.
#pragma once

#include "body.h"

namespace render {

enum Model { kSaloon = 1, kHatchback, kSuv, kPickup, kVan, kBus, kBoxLorry, kFlatLorry, kTanker, kTowing, kMotorcycle, kCyclist, kPerson };
enum State { kLightsOn = 1, kBraking = 2, kMoving = 4 };

// A surface of this material holds its Part in `period`, the heading that it faces in `grain`, and the Shape's size in
// `second_colour`. On a vehicle (u, v) is in metres: across or along it, and up.
constexpr Material kRoadUser = static_cast<Material>(64);
enum Part { kRear, kFront, kSide, kTop, kCargoDoors, kCargoSide, kLampBeam, kCloth, kJacket, kHead };

inline bool is_road_user(const Prop& prop) { return prop.kind >= kCar && prop.kind != kLamp && prop.style >= 65536.f; }

struct Style {
  int style;
  INLINE int model() const { return style >> 16; }
  INLINE float pick(int n, float low, float high) const { return mix(low, high, chance(style, n)); }
  INLINE bool has(int n, float share) const { return chance(style, n) < share; }
  INLINE Rgb hue(int n) const { return Rgb{pick(n, 0.1f, 0.8f), pick(n + 100, 0.25f, 0.6f), pick(n + 200, 0.1f, 0.7f)} * pick(n + 300, 0.5f, 1.2f); }
  INLINE float lamp_gain() const { return pick(0, 0.75f, 1.2f); }
};

// The proportions of a car, a van, a bus or a lorry's cab, in metres.
struct Shape : Style {
  float l, w, height;  // half its length and width
  INLINE bool upright() const { return model() >= kPickup; }
  INLINE bool boxy() const { return model() >= kVan; }
  INLINE float floor() const { return pick(1, 0.2f, 0.3f) + (model() >= kSuv ? 0.12f : 0.f); }
  INLINE float bumper() const { return floor() + pick(2, 0.28f, 0.38f); }
  INLINE float belt() const { return height * (boxy() ? pick(3, 0.48f, 0.58f) : pick(3, 0.65f, 0.73f)); }
  INLINE float roof_w() const { return w * (model() >= kBus ? 0.95f : boxy() ? pick(4, 0.82f, 0.92f) : pick(4, 0.66f, 0.8f)); }
  INLINE float deck() const { return model() == kSaloon ? pick(5, 0.45f, 0.7f) : model() == kPickup ? 0.72f * l : 0.14f; }
  INLINE float rake() const { return upright() ? 0.08f : model() == kSaloon ? pick(6, 0.55f, 0.85f) : pick(6, 0.18f, 0.5f); }
  INLINE float bonnet() const { return model() >= kBus ? 0.14f : l * (boxy() ? 0.3f : 0.5f); }
  INLINE float screen_rake() const { return model() >= kBus ? 0.2f : 0.7f; }
  INLINE float wheel_radius() const { return model() >= kBus ? 0.5f : model() >= kSuv ? 0.37f : 0.31f; }
  INLINE float axle() const { return l < 1.4f ? 0.f : 0.6f * l; }

  INLINE bool tall_lamps() const { return upright() || has(7, model() == kSaloon ? 0.08f : 0.25f); }
  INLINE float lamp_half_width() const { return tall_lamps() ? pick(8, 0.06f, 0.11f) : pick(8, 0.13f, 0.27f); }
  INLINE float lamp_half_height() const { return tall_lamps() ? pick(9, 0.13f, 0.22f) : pick(9, 0.045f, 0.1f); }
  INLINE float lamp_y() const { return 0.95f * w - lamp_half_width(); }
  INLINE float lamp_z() const { return std::min(belt(), 1.45f) - lamp_half_height() - pick(10, 0.04f, 0.16f); }
  INLINE bool has_high_lamp() const { return has(11, 0.9f); }
  INLINE float high_lamp_z() const { return model() == kSaloon && has(12, 0.6f) ? belt() + 0.1f : height - 0.09f; }
  INLINE float headlamp_z() const { return std::min(belt() - 0.3f, 0.95f); }
};

// One road user while it is drawn.
struct RoadUser {
  Raster& raster;
  Body body;
  const Prop& prop;
  const Look& look;
  float heading;
  int vehicle;

  Style style() const { return {floor_int(prop.style)}; }
  bool is(State state) const { return floor_int(prop.glow) & state; }
  float pixels_per_m() const { return raster.view.focal_px / std::max(dot(body.world({}) - raster.eye, raster.forward), 1.f); }
  Surface made_of(Part part, Rgb colour, const Shape& shape, float turn = 0.f) const;
  Surface matt(Rgb colour) const;
  // The bloom of lamps. Each shines one way only.
  void tail_glow(Vec3 at, float strength, bool brake_only = false) const;
  void head_glow(Vec3 at, float strength) const;
};

void draw_road_user(const RoadUser& user);
void draw_figure(const RoadUser& user);  // a person, on foot or on two wheels

}  // namespace render
