// Small vector and filtering helpers shared by the renderer's stages.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace render {

struct Vec3 {
  float x, y, z;
  Vec3 operator+(Vec3 o) const { return {x + o.x, y + o.y, z + o.z}; }
  Vec3 operator-(Vec3 o) const { return {x - o.x, y - o.y, z - o.z}; }
  Vec3 operator*(Vec3 o) const { return {x * o.x, y * o.y, z * o.z}; }
  Vec3 operator*(float k) const { return {x * k, y * k, z * k}; }
};
using Rgb = Vec3;

constexpr float kPi = 3.14159265f;

inline Vec3 vec(const float v[3]) { return {v[0], v[1], v[2]}; }
inline Rgb grey(float level) { return {level, level, level}; }
inline float dot(Vec3 a, Vec3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
inline Vec3 cross(Vec3 a, Vec3 b) { return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x}; }
inline Vec3 unit(Vec3 a) { return a * (1.f / std::sqrt(dot(a, a) + 1e-20f)); }
inline float length(float a, float b) { return std::sqrt(a * a + b * b); }
inline float square(float a) { return a * a; }

// NaN gives `low`, so the result is always safe as an index.
inline float bound(float v, float low, float high) { return v > low ? (v < high ? v : high) : low; }
inline float saturate(float v) { return bound(v, 0.f, 1.f); }
inline int floor_int(float v) {
  v = bound(v, -1e9f, 1e9f);
  const int truncated = static_cast<int>(v);
  return truncated - (v < static_cast<float>(truncated));
}
inline float smooth(float t) {
  t = saturate(t);
  return t * t * (3.f - 2.f * t);
}
template <class T>
T mix(T a, T b, float t) {
  return a + (b - a) * t;
}
// Close to exp(-x) for x >= 0, and several times cheaper.
inline float decay(float x) { return 1.f / (1.f + x * (1.f + x * (0.48f + x * 0.235f))); }

inline uint32_t scramble(uint32_t v) {
  v = (v ^ (v >> 16)) * 0x7feb352du;
  v = (v ^ (v >> 15)) * 0x846ca68bu;
  return v ^ (v >> 16);
}
// A repeatable number in [0, 1) for each pair of integers.
inline float chance(int a, int b) {
  return static_cast<float>(scramble(static_cast<uint32_t>(a) * 0x9e3779b9u + static_cast<uint32_t>(b)) >> 8) / 16777216.f;
}

}  // namespace render
