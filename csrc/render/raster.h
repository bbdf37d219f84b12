// Visibility: which triangle each of a pixel's 2x2 samples sees. Shading comes later, once for each visible surface.
#pragma once

#include <vector>

#include "lanes.h"
#include "scene.h"

namespace render {

enum class Material : uint8_t { Ground, Rough, Facade, Foliage, Emissive, Tail, Nose, Bodywork, Glass, Wheel };

struct Surface {
  Material material;
  Rgb colour, second_colour;
  float grain = 0.f, period = 0.f, glow = 0.f;
  int style = 0;
  int mask = -1;
  int vehicle = -1;  // index among the moving vehicles; kParked for the others
  float sun = 1.f;   // share of the sunlight that it catches
};
constexpr int kParked = 1 << 20;

struct Vertex {
  Vec3 world;
  float u, v;
};

struct Plane {  // linear in pixel coordinates
  float per_x, per_y, offset;
  template <class T>
  INLINE T at(const T& x, const T& y) const { return per_x * x + per_y * y + offset; }
};

struct Triangle {
  Plane inverse_depth, u_by_depth, v_by_depth;
  int surface;
};

struct Glow {  // a light that blooms in the lens
  Vec3 world;
  Rgb colour;
  float radius_m;
};

class Raster {
 public:
  static constexpr int kNothing = -1;
  struct Buffers {  // kept between frames: fresh pages cost as much as drawing
    std::vector<Surface> surfaces;
    std::vector<Triangle> triangles;
    std::vector<float> inverse_depth;
    std::vector<int32_t> visible;
  };
  Raster(const View& view, Buffers& buffers);

  int add_surface(const Surface& surface);
  void draw_quad(const Vertex& a, const Vertex& b, const Vertex& c, const Vertex& d, int surface);
  bool may_see(Vec3 centre, float radius) const;
  // (column, row, 1) times depth.
  Vec3 project(Vec3 world) const;
  int sample_index(int x, int y, int sample) const { return (2 * y + sample / 2) * 2 * view.width + 2 * x + sample % 2; }

  const View& view;
  const Vec3 eye, forward, right, down;
  std::vector<Surface>& surfaces;
  std::vector<Triangle>& triangles;
  std::vector<float>& inverse_depth;
  std::vector<int32_t>& visible;
  std::vector<Glow> glows;

 private:
  void draw_triangle(const Vec3 (&projected)[3], Vec3 u, Vec3 v, int surface);
};

}  // namespace render
