// Draws faces and boxes in a prop's own axes.
#pragma once

#include "raster.h"

namespace render {

inline float sun_on(Vec3 normal, const Look& look) { return saturate(dot(normal, vec(look.sun_direction)) * 1.3f + 0.1f); }

// A prop's own axes: x along it, y to its right, z up from its base.
class Body {
 public:
  Body(Raster& raster, const Look& look, Vec3 origin, float heading, float slope)
      : raster_(raster),
        look_(look),
        origin_(origin),
        along_{std::cos(heading), std::sin(heading), slope},
        across_{-std::sin(heading), std::cos(heading), 0.f} {}

  Vec3 world(Vec3 p) const { return origin_ + along_ * p.x + across_ * p.y + Vec3{0.f, 0.f, -p.z}; }

  // Corners run anticlockwise from the bottom left, seen from outside. (u, v) is in metres, or 0 to 1 when `stretched`.
  void face(Vec3 a, Vec3 b, Vec3 c, Vec3 d, Surface surface, bool stretched) const {
    a = world(a), b = world(b), c = world(c), d = world(d);
    const Vec3 normal = cross(b - a, d - a);
    if (dot(normal, raster_.eye - a) <= 0.f) return;
    surface.sun = sun_on(unit(normal), look_);
    const float u = stretched ? 1.f : std::sqrt(dot(b - a, b - a)), v = stretched ? 1.f : std::sqrt(dot(d - a, d - a));
    raster_.draw_quad({a, 0.f, 0.f}, {b, u, 0.f}, {c, u, v}, {d, 0.f, v}, raster_.add_surface(surface));
  }

  struct Slice {
    float rear, front, half_width, z;
  };
  struct Skin {
    Surface rear, front, side, top;
  };

  void solid(Slice low, Slice high, const Skin& skin, bool stretched) const {
    const auto corners = [](Slice s, Vec3 (&out)[4]) {
      out[0] = {s.rear, -s.half_width, s.z}, out[1] = {s.rear, s.half_width, s.z};
      out[2] = {s.front, s.half_width, s.z}, out[3] = {s.front, -s.half_width, s.z};
    };
    Vec3 a[4], b[4];
    corners(low, a), corners(high, b);
    const Surface* walls[4] = {&skin.rear, &skin.side, &skin.front, &skin.side};
    for (int i = 0; i < 4; ++i) face(a[i], a[(i + 1) % 4], b[(i + 1) % 4], b[i], *walls[i], stretched);
    face(b[0], b[1], b[2], b[3], skin.top, stretched);
    if (low.z > 0.f) face(a[3], a[2], a[1], a[0], skin.top, stretched);
  }

  void solid(Slice low, Slice high, const Surface& s) const { solid(low, high, {s, s, s, s}, false); }

  // For surfaces that are painted across several faces: each corner brings its own (u, v).
  void patch(const Vertex (&corners)[4], int surface) const {
    Vertex v[4];
    for (int i = 0; i < 4; ++i) v[i] = {world(corners[i].world), corners[i].u, corners[i].v};
    if (dot(cross(v[2].world - v[0].world, v[3].world - v[1].world), raster_.eye - v[0].world) <= 0.f) return;
    raster_.draw_quad(v[0], v[1], v[2], v[3], surface);
  }

  // Every face shares one surface, and so its light. That is cheaper, and does not show on something dark.
  void solid(Slice low, Slice high, int surface) const {
    const auto corner = [](Slice s, int i) {
      const Vec3 p{i % 4 < 2 ? s.rear : s.front, i % 4 % 3 ? s.half_width : -s.half_width, s.z};
      return Vertex{p, p.x + p.y, p.z};
    };
    for (int i = 0; i < 4; ++i) patch({corner(low, i), corner(low, i + 1), corner(high, i + 1), corner(high, i)}, surface);
    patch({corner(high, 0), corner(high, 1), corner(high, 2), corner(high, 3)}, surface);
  }

  Body shifted(Vec3 by) const {
    Body moved = *this;
    moved.origin_ = world(by);
    return moved;
  }

 private:
  Raster& raster_;
  const Look& look_;
  Vec3 origin_, along_, across_;
};

}  // namespace render
