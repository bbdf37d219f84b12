// Eight floats that behave as one, on the compiler's portable vectors. The shader colours eight pixels at a time.
#pragma once

#include <cstring>

#include "maths.h"

// Everything that passes vectors is inlined into its caller, so their calling convention never matters.
#pragma GCC diagnostic ignored "-Wpsabi"
#define INLINE inline __attribute__((always_inline))

// Compiles a function twice and picks one at load time. Neither uses FMA, so both give the same pixels.
#ifndef FOR_EACH_CPU
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define FOR_EACH_CPU __attribute__((target_clones("avx2", "default")))
#else
#define FOR_EACH_CPU
#endif
#endif

namespace render {

constexpr int kLanes = 8;
typedef float Floats __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));

struct Lanes {
  Floats v;
  Lanes() = default;
  INLINE Lanes(Floats v) : v(v) {}
  INLINE Lanes(float all) : v(all - Floats{}) {}
  INLINE float operator[](int lane) const { return v[lane]; }
};

INLINE Lanes operator+(const Lanes& a, const Lanes& b) { return a.v + b.v; }
INLINE Lanes operator-(const Lanes& a, const Lanes& b) { return a.v - b.v; }
INLINE Lanes operator*(const Lanes& a, const Lanes& b) { return a.v * b.v; }
INLINE Lanes operator/(const Lanes& a, const Lanes& b) { return a.v / b.v; }
// Both give `b` when `a` is NaN.
INLINE Lanes min(const Lanes& a, const Lanes& b) { return a.v < b.v ? a.v : b.v; }
INLINE Lanes max(const Lanes& a, const Lanes& b) { return a.v > b.v ? a.v : b.v; }
INLINE Lanes abs(const Lanes& a) { return max(a, -a.v); }
INLINE Lanes square(const Lanes& a) { return a * a; }
INLINE Lanes saturate(const Lanes& a) { return min(max(a, 0.f), 1.f); }
INLINE Lanes mix(const Lanes& a, const Lanes& b, const Lanes& t) { return a + (b - a) * t; }
INLINE Lanes to_lanes(const Ints& i) { return __builtin_convertvector(i, Floats); }
// 1 where a > b, and 0 elsewhere.
INLINE Lanes above(const Lanes& a, const Lanes& b) { return to_lanes(-(a.v > b.v)); }

INLINE bool any(const Ints& mask) {
  uint64_t words[kLanes / 2];
  std::memcpy(words, &mask, sizeof mask);
  return (words[0] | words[1] | words[2] | words[3]) != 0;
}
INLINE bool any_positive(const Lanes& a) { return any(a.v > 0.f); }

INLINE Lanes sqrt(const Lanes& a) {
  float values[kLanes];
  std::memcpy(values, &a, sizeof a);
#pragma GCC unroll 1
  for (int i = 0; i < kLanes; ++i) values[i] = std::sqrt(values[i]);
  Floats roots;
  std::memcpy(&roots, values, sizeof roots);
  return roots;
}
INLINE Lanes length(const Lanes& a, const Lanes& b) { return sqrt(a * a + b * b); }

INLINE Ints floor_ints(const Lanes& a) {
  const Lanes finite = min(max(a, -1e9f), 1e9f);
  const Ints truncated = __builtin_convertvector(finite.v, Ints);
  return truncated + (finite.v < to_lanes(truncated).v);
}
INLINE Lanes floor(const Lanes& a) { return to_lanes(floor_ints(a)); }

INLINE Lanes smooth(const Lanes& t) {
  const Lanes c = saturate(t);
  return c * c * (3.f - 2.f * c);
}
INLINE Lanes decay(const Lanes& x) { return 1.f / (1.f + x * (1.f + x * (0.48f + x * 0.235f))); }

// Share of a pixel, `footprint` wide and centred on x, that lies within [low, high].
INLINE Lanes cover(const Lanes& x, const Lanes& footprint, const Lanes& low, const Lanes& high) {
  return saturate((min(x + 0.5f * footprint, high) - max(x - 0.5f * footprint, low)) / footprint);
}

INLINE Lanes covered_up_to(const Lanes& x, float period, float on) {
  const Lanes cycles = floor(x * (1.f / period));
  return cycles * on + min(x - cycles * period, on);
}

// The same for an interval [0, on] that repeats: the difference of its running integral.
INLINE Lanes cover_periodic(const Lanes& x, const Lanes& footprint, float period, float on) {
  const Lanes phase = x - period * floor(x * (1.f / period));  // keeps the difference precise
  return saturate((covered_up_to(phase + 0.5f * footprint, period, on) - covered_up_to(phase - 0.5f * footprint, period, on)) / footprint);
}

struct Lanes3 {  // eight colours, or eight directions
  Lanes x, y, z;
  Lanes3() = default;
  INLINE Lanes3(const Lanes& x, const Lanes& y, const Lanes& z) : x(x), y(y), z(z) {}
  INLINE Lanes3(Vec3 all) : x(all.x), y(all.y), z(all.z) {}
};

INLINE Lanes3 operator+(const Lanes3& a, const Lanes3& b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
INLINE Lanes3 operator*(const Lanes3& a, const Lanes3& b) { return {a.x * b.x, a.y * b.y, a.z * b.z}; }
INLINE Lanes3 operator*(const Lanes3& a, const Lanes& k) { return {a.x * k, a.y * k, a.z * k}; }
INLINE Lanes3 grey(const Lanes& level) { return {level, level, level}; }
INLINE Lanes dot(const Lanes3& a, const Lanes3& b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Lanes3 mix(const Lanes3& a, const Lanes3& b, const Lanes& t) { return {mix(a.x, b.x, t), mix(a.y, b.y, t), mix(a.z, b.z, t)}; }

}  // namespace render
