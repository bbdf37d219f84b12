// Where one camera's pixel, at a given inverse depth, lies in another camera.
#pragma once

#include "cells.h"

namespace reproject {

struct Pose {
  double m[3][4];

  static Pose of(const double* matrix) {
    Pose pose;
    std::memcpy(pose.m, matrix, sizeof pose.m);
    return pose;
  }
  Pose inverse() const {  // of a rigid motion
    Pose out = {};
    for (int i = 0; i < 3; ++i)
      for (int j = 0; j < 3; ++j) out.m[i][j] = m[j][i], out.m[i][3] -= m[j][i] * m[j][3];
    return out;
  }
  Pose operator*(const Pose& b) const {
    Pose out;
    for (int i = 0; i < 3; ++i)
      for (int j = 0; j < 4; ++j) out.m[i][j] = m[i][0] * b.m[0][j] + m[i][1] * b.m[1][j] + m[i][2] * b.m[2][j] + (j == 3 ? m[i][3] : 0.);
    return out;
  }
};

struct View {
  Camera camera;
  Pose world_from_camera;
};

inline View view_of(const Shot& shot) { return {shot.camera, Pose::of(shot.world_from_camera)}; }

struct Points {
  Lanes x, y, inverse_depth;
  Ints in_front;

  INLINE Ints inside(const Camera& camera) const {
    return in_front & (x.v > -0.5f) & (x.v < camera.width - 0.5f) & (y.v > -0.5f) & (y.v < camera.height - 0.5f);
  }
};

class Projection {
 public:
  Projection() = default;
  Projection(const View& to, const View& from) {
    const Camera &a = to.camera, &b = from.camera;
    const Pose pixel_from_ray = {{{a.cx, a.focal_px, 0., 0.}, {a.cy, 0., a.focal_px, 0.}, {1., 0., 0., 0.}}};
    const Pose ray_from_pixel = {{{0., 0., 1., 0.}, {1. / b.focal_px, 0., -b.cx / b.focal_px, 0.}, {0., 1. / b.focal_px, -b.cy / b.focal_px, 0.}}};
    const Pose product = pixel_from_ray * (to.world_from_camera.inverse() * from.world_from_camera) * ray_from_pixel;
    for (int i = 0; i < 3; ++i)
      for (int j = 0; j < 4; ++j) m_[i][j] = static_cast<float>(product.m[i][j]);
  }

  INLINE Points operator()(const Lanes& x, float y, const Lanes& inverse_depth) const {
    const Lanes depth_ratio = dot(2, x, y, inverse_depth), scale = 1.f / depth_ratio;
    return {dot(0, x, y, inverse_depth) * scale, dot(1, x, y, inverse_depth) * scale, inverse_depth * scale, depth_ratio.v > 0.01f};
  }

 private:
  INLINE Lanes dot(int i, const Lanes& x, float y, const Lanes& w) const { return x * m_[i][0] + (y * m_[i][1] + m_[i][2]) + w * m_[i][3]; }
  float m_[3][4];
};

}  // namespace reproject
