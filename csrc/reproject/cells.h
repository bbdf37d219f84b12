// Depth is handled in cells of 2x2 pixels, eight cells at a time. A cell is also one chroma sample.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "render/lanes.h"
#include "reproject.h"

namespace reproject {

using render::any;
using render::Floats;
using render::Ints;
using render::kLanes;
using render::Lanes;
using render::to_lanes;

constexpr Ints kLaneNumbers = {0, 1, 2, 3, 4, 5, 6, 7};
constexpr float kHole = -1.f;  // in a z-buffer of inverse depths, where sky is 0

// One value a cell, with a border of one cell and room for whole vectors at the end of each row.
template <class T>
struct Cells {
  int columns = 0, rows = 0, stride = 0;
  std::vector<T> values;

  void reset(const Camera& camera, T value) {
    columns = camera.width / 2, rows = camera.height / 2, stride = columns + 2 * kLanes;
    values.assign((rows + 2) * stride, value);
  }
  T* row(int y) { return values.data() + (y + 1) * stride + 1; }
  const T* row(int y) const { return values.data() + (y + 1) * stride + 1; }
};

template <class Vector>
INLINE Vector load_vector(const void* from) {
  Vector v;
  std::memcpy(&v, from, sizeof v);
  return v;
}
INLINE Lanes load(const float* from) { return load_vector<Floats>(from); }
INLINE Ints load(const int32_t* from) { return load_vector<Ints>(from); }
INLINE void store(float* to, const Lanes& a) { std::memcpy(to, &a.v, sizeof a.v); }
INLINE void store(int32_t* to, const Ints& a) { std::memcpy(to, &a, sizeof a); }

// Pictures have no spare room, so the last vector of a row touches only the `count` lanes that exist.
template <class Vector>
INLINE Vector load_some(const void* from, int count) {
  if (count >= kLanes) return load_vector<Vector>(from);
  char bytes[sizeof(Vector)] = {};
  std::memcpy(bytes, from, count * sizeof(Vector) / kLanes);
  return load_vector<Vector>(bytes);
}
template <class Vector>
INLINE void store_some(void* to, Vector v, int count) {
  if (count >= kLanes) std::memcpy(to, &v, sizeof v);
  else std::memcpy(to, &v, count * sizeof v / kLanes);
}

INLINE Lanes choose(const Ints& mask, const Lanes& yes, const Lanes& no) { return mask ? yes.v : no.v; }
INLINE Lanes clamp(const Lanes& a, float low, float high) { return min(max(a, low), high); }  // NaN gives `low`
INLINE Ints truncate(const Lanes& a) { return __builtin_convertvector(a.v, Ints); }
INLINE Ints is_nan(const Lanes& a) { return a.v != a.v; }

// The pixel coordinate of a cell's centre.
INLINE float centre_px(int cell) { return 2.f * cell + 0.5f; }
INLINE Lanes centres_px(int first_cell) { return to_lanes(kLaneNumbers + first_cell) * 2.f + 0.5f; }

// The two bytes at each offset.
INLINE Ints gather_16(const void* base, const Ints& byte_offsets) {
  typedef uint16_t Words __attribute__((vector_size(2 * kLanes)));
  Words words;
#pragma GCC unroll 8
  for (int i = 0; i < kLanes; ++i) words[i] = load_vector<uint16_t>(static_cast<const char*>(base) + byte_offsets[i]);
  return __builtin_convertvector(words, Ints);
}

// These take the bits of a float16 depth. NaN, zero and negative depths are unknown, and give NaN. Sky gives 0.
constexpr int kHalfInfinity = 0x7c00, kHalfSmallestNormal = 0x0400;
INLINE Ints is_unknown(const Ints& bits) { return (bits > kHalfInfinity) | (bits < kHalfSmallestNormal); }
INLINE Lanes inverse_depth(const Ints& bits) {
  const Lanes metres = reinterpret_cast<Floats>((bits << 13) + ((127 - 15) << 23));
  return choose(is_unknown(bits), NAN, choose(bits == kHalfInfinity, 0.f, 1.f / metres));
}

INLINE Lanes inverse_depth_at(const Shot& shot, const Lanes& x, const Lanes& y) {
  const Camera& camera = shot.camera;
  const Ints column = truncate(clamp(x + 0.5f, 0.f, camera.width - 1)), row = truncate(clamp(y + 0.5f, 0.f, camera.height - 1));
  return inverse_depth(gather_16(shot.depth_m, (row * camera.width + column) * 2));
}

// The change a cell along `step`: exact on a plane, and taken from the flatter side at an object's edge.
INLINE Lanes slope(const float* at, int step) {
  const Lanes centre = load(at), back = centre - load(at - step), ahead = load(at + step) - centre;
  const Lanes a = choose(is_nan(back), ahead, back), b = choose(is_nan(ahead), back, ahead);
  return max(min(a, b), 0.f) + min(max(a, b), 0.f);
}

// Continues the values in straight lines into the border, so that planes stay planes up to the picture's edge.
inline void extend_border(Cells<float>& cells) {
  const int last = cells.columns - 1, stride = cells.stride;
  for (int y = 0; y < cells.rows; ++y) {
    float* row = cells.row(y);
    row[-1] = 2.f * row[0] - row[1], row[last + 1] = 2.f * row[last] - row[last - 1];
  }
  float *top = cells.row(0), *bottom = cells.row(cells.rows - 1);
  for (int x = 0; x <= last; ++x) {
    top[x - stride] = 2.f * top[x] - top[x + stride];
    bottom[x + stride] = 2.f * bottom[x] - bottom[x - stride];
  }
}

}  // namespace reproject
