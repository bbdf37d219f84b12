// Rasterises in homogeneous coordinates, so triangles that pass behind the camera need no clipping.
#include "raster.h"

#include "textures.h"

namespace render {
namespace {

constexpr float kNearM = 0.3f;

Vec3 column(const View& view, int index) {
  return {view.world_from_camera[0][index], view.world_from_camera[1][index], view.world_from_camera[2][index]};
}

// Samples sit a quarter of a pixel either side of its centre.
float pixel_from_sample(int sample) { return 0.5f * sample - 0.25f; }
float sample_from_pixel(float pixel) { return 2.f * pixel + 0.5f; }

struct Edge {
  double per_x, per_y, offset;
};

Edge edge_through(Vec3 a, Vec3 b) {
  const double ax = a.x, ay = a.y, az = a.z;
  return {ay * b.z - az * b.y, az * b.x - ax * b.z, ax * b.y - ay * b.x};
}

INLINE void fill_span(Raster& raster, int row, int first, int last, const Triangle& triangle, const uint8_t* mask) {
  float* nearest = raster.inverse_depth.data() + row * 2 * raster.view.width;
  int32_t* seen = raster.visible.data() + row * 2 * raster.view.width;
  const int32_t id = static_cast<int32_t>(raster.triangles.size()) - 1;
  const float y = pixel_from_sample(row);
  for (int i = first; i <= last; i += kLanes) {
    const Ints samples = Ints{0, 1, 2, 3, 4, 5, 6, 7} + i;
    const Lanes x = 0.5f * to_lanes(samples) - 0.25f, w = triangle.inverse_depth.at(x, Lanes(y));
    Floats depths;
    Ints ids;
    std::memcpy(&depths, nearest + i, sizeof depths), std::memcpy(&ids, seen + i, sizeof ids);
    Ints closer = (w.v > depths) & (samples <= last);
    if (mask) {
      if (!any(closer)) continue;
      const Lanes scale = static_cast<float>(kMaskSize) / w, limit = kMaskSize - 1.f;
      const Ints texel = floor_ints(min(max(triangle.v_by_depth.at(x, Lanes(y)) * scale, 0.f), limit)) * kMaskSize +
                         floor_ints(min(max(triangle.u_by_depth.at(x, Lanes(y)) * scale, 0.f), limit));
      closer &= -Ints{mask[texel[0]], mask[texel[1]], mask[texel[2]], mask[texel[3]],
                      mask[texel[4]], mask[texel[5]], mask[texel[6]], mask[texel[7]]};
    }
    depths = closer ? w.v : depths, ids = closer ? id - Ints{} : ids;
    std::memcpy(nearest + i, &depths, sizeof depths), std::memcpy(seen + i, &ids, sizeof ids);
  }
}

}  // namespace

Raster::Raster(const View& view, Buffers& buffers)
    : view(view),
      eye(column(view, 3)),
      forward(column(view, 0)),
      right(column(view, 1)),
      down(column(view, 2)),
      surfaces(buffers.surfaces),
      triangles(buffers.triangles),
      inverse_depth(buffers.inverse_depth),
      visible(buffers.visible) {
  surfaces.clear(), triangles.clear();
  inverse_depth.assign(4 * view.width * view.height + kLanes, 0.f);  // a span's last packet may run past the end
  visible.assign(inverse_depth.size(), kNothing);
}

int Raster::add_surface(const Surface& surface) {
  surfaces.push_back(surface);
  return static_cast<int>(surfaces.size()) - 1;
}

Vec3 Raster::project(Vec3 world) const {
  const Vec3 offset = world - eye;
  const float depth = dot(offset, forward);
  return {dot(offset, right) * view.focal_px + view.cx * depth, dot(offset, down) * view.focal_px + view.cy * depth, depth};
}

bool Raster::may_see(Vec3 centre, float radius) const {
  const Vec3 p = project(centre);
  const float margin = radius * (view.focal_px + view.width);
  return p.z > -radius && p.x > -margin && p.x < view.width * p.z + margin;
}

void Raster::draw_quad(const Vertex& a, const Vertex& b, const Vertex& c, const Vertex& d, int surface) {
  const Vec3 pa = project(a.world), pb = project(b.world), pc = project(c.world), pd = project(d.world);
  draw_triangle({pa, pb, pc}, {a.u, b.u, c.u}, {a.v, b.v, c.v}, surface);
  draw_triangle({pa, pc, pd}, {a.u, c.u, d.u}, {a.v, c.v, d.v}, surface);
}

FOR_EACH_CPU void Raster::draw_triangle(const Vec3 (&p)[3], Vec3 u, Vec3 v, int surface) {
  const auto all = [&](auto outside) { return outside(p[0]) && outside(p[1]) && outside(p[2]); };
  if (all([](Vec3 q) { return q.z < kNearM; }) || all([](Vec3 q) { return q.x < -q.z; }) ||
      all([](Vec3 q) { return q.y < -q.z; }) || all([&](Vec3 q) { return q.x > view.width * q.z; }) ||
      all([&](Vec3 q) { return q.y > view.height * q.z; })) {
    return;
  }
  int first_row = 0, last_row = 2 * view.height - 1;
  if (all([](Vec3 q) { return q.z > 1e-2f; })) {
    const auto [top, bottom] = std::minmax({p[0].y / p[0].z, p[1].y / p[1].z, p[2].y / p[2].z});
    first_row = std::max(first_row, floor_int(sample_from_pixel(top)) + 1);
    last_row = std::min(last_row, floor_int(sample_from_pixel(bottom)));
    if (first_row > last_row) return;
  }
  const Edge edges[3] = {edge_through(p[1], p[2]), edge_through(p[2], p[0]), edge_through(p[0], p[1])};
  const double determinant = edges[0].per_x * p[0].x + edges[0].per_y * p[0].y + edges[0].offset * p[0].z;
  if (!(std::abs(determinant) > 1e-6)) return;
  const auto interpolate = [&](Vec3 value) {
    const auto blend = [&](double Edge::*term) {
      return static_cast<float>((edges[0].*term * value.x + edges[1].*term * value.y + edges[2].*term * value.z) / determinant);
    };
    return Plane{blend(&Edge::per_x), blend(&Edge::per_y), blend(&Edge::offset)};
  };
  const Triangle triangle{interpolate({1.f, 1.f, 1.f}), interpolate(u), interpolate(v), surface};
  triangles.push_back(triangle);

  const int mask_index = surfaces[surface].mask;
  const uint8_t* mask = mask_index < 0 ? nullptr : textures().mask(mask_index);
  double slope[3], intercept[3];
  bool bounds_left[3];
  for (int i = 0; i < 3; ++i) {
    const double per_x = std::abs(edges[i].per_x) > 1e-12 ? edges[i].per_x : 1e-12;
    slope[i] = -edges[i].per_y / per_x;
    intercept[i] = -edges[i].offset / per_x;
    bounds_left[i] = per_x * determinant > 0;
  }
  for (int row = first_row; row <= last_row; ++row) {
    double left = -1, right_end = view.width;
    for (int i = 0; i < 3; ++i) {
      const double crossing = slope[i] * pixel_from_sample(row) + intercept[i];
      if (bounds_left[i]) left = std::max(left, crossing);
      else right_end = std::min(right_end, crossing);
    }
    if (left >= right_end) continue;
    fill_span(*this, row, std::max(0, floor_int(sample_from_pixel(static_cast<float>(left))) + 1),
              std::min(2 * view.width - 1, floor_int(sample_from_pixel(static_cast<float>(right_end)))), triangle, mask);
  }
}

}  // namespace render
