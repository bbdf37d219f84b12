// Shows a recorded moment from another pose (docs/reprojection.md). The binding checks every size and index.
#pragma once

#include <cstdint>

namespace reproject {

constexpr int kMinSidePx = 8, kMaxSidePx = 8192;
constexpr int kMaxEarlier = 2;
constexpr int kErrorRows = 5, kErrorColumns = 9;

struct Camera {
  int width, height;  // even
  double focal_px, cx, cy;
};

struct Shot {
  Camera camera;
  const double* world_from_camera;  // 4x4, rigid, in device axes
  const uint8_t* i420;
  const uint16_t* depth_m;  // the bits of float16
};

struct Pair {
  Shot narrow, wide;
};

// Inverse depth w becomes w * (1 + gain) + offset. Both are smooth fields over the directions of the wide view.
struct DepthErrors {
  const float* gain;          // kErrorRows x kErrorColumns
  const float* offset_per_m;  // the same
  float fatten, soften;       // the share of a depth step that its far side moves nearer, and its near side away
};

// `earlier` is newest first. The new pose is the narrow camera's, and the wide one moves rigidly with it.
void render(const Pair& now, const Pair* earlier, int earlier_count, const DepthErrors& errors,
            const double* world_from_camera, uint8_t* narrow_i420, uint8_t* wide_i420);

}  // namespace reproject
