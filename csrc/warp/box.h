// The source box that an output sample averages, and the level that its sum becomes.
//
// This is all the floating point that runs per sample. It is written once for any number of lanes, from correctly
// rounded operations only, so every path gets the same bits. `Isa` supplies the types Float and Int, and sqrt,
// truncate and to_float.
#pragma once

#include "row.h"

namespace warp {
namespace {  // each path compiles its own copy for its own instruction set; the linker must not merge them

constexpr float kRound = 0.5f;  // added before truncating

// A product that the compiler cannot fuse with a following addition, whatever its flags: an FMA rounds differently.
template <class A, class B>
inline auto product(A a, B b) {
  auto result = a * b;
#if defined(__x86_64__)
  asm("" : "+x"(result));
#elif defined(__aarch64__)
  asm("" : "+w"(result));
#endif
  return result;
}

// Both give `limit` when `value` is NaN.
template <class T, class Limit>
inline T at_least(T value, Limit limit) {
  const T limits = limit - T{};
  return value > limits ? value : limits;
}

template <class T, class Limit>
inline T at_most(T value, Limit limit) {
  const T limits = limit - T{};
  return value < limits ? value : limits;
}

// Where a sample's centre lands, and the reciprocal of its depth.
template <class Isa>
struct Centre {
  typename Isa::Float x, y, scale;
};

template <class Isa>
struct Sides {
  typename Isa::Float width, height;
};

constexpr int kStepBits = kPixelBits - 1;
constexpr int kSteps = 1 << kStepBits;  // in a pixel
constexpr int kSteadyBoxPx = 4;         // from here up, a box wobbles by less than 1% of its width
constexpr int kMaxShift = 12;           // of each copy, in 1/64 px: more would blur more than it steadies

// A box along one axis, as two copies that lie a little apart. Their ends are in steps of 1/32 px, and a pixel weighs
// as many steps as the two cover of it. Never empty and always inside the plane, even for a sample that is not visible.
template <class T>
struct Extent {
  T begin[2], end[2];
  T weight() const { return (end[0] - begin[0]) + (end[1] - begin[1]); }
};

template <class Isa>
struct Box {
  Extent<typename Isa::Int> across, down;
  typename Isa::Int total_weight;  // zero where the sample is not visible
};

template <class Isa>
inline Centre<Isa> find_centre(const Row& row, typename Isa::Int index) {
  const auto column = Isa::to_float(index * row.column_step + row.first_column);
  const auto scale = 1.0f / (row.origin.w + product(column, row.right.w));
  return {product(row.origin.x + product(column, row.right.x), scale),
          product(row.origin.y + product(column, row.right.y), scale), scale};
}

// The upright box with the same spread as the output pixel's true footprint: the norms of the Jacobian's rows.
template <class Isa>
inline Sides<Isa> find_sides(const Row& row, const Centre<Isa>& centre) {
  const auto side = [&](typename Isa::Float position, float right, float down) {
    const auto per_column = right - product(position, row.right.w), per_row = down - product(position, row.down.w);
    return Isa::sqrt(product(per_column, per_column) + product(per_row, per_row)) * centre.scale;
  };
  return {side(centre.x, row.right.x, row.down.x), side(centre.y, row.right.y, row.down.y)};
}

// A box is at least one pixel wide. There an area average is bilinear interpolation, so the same filter also enlarges.
//
// Unless a box is a whole number of pixels wide, its centre of weight wobbles as it slides over the pixels, by up to
// 0.05 px at a width of 2.5. Moving two copies apart cancels most of that. Neighbouring boxes still share their ends,
// so every source pixel keeps the same total weight.
template <class Isa, class Float, class Int>
inline void find_extent(Float centre, Float side, std::ptrdiff_t plane_px, Extent<Int>& extent) {
  const int limit = static_cast<int>(plane_px) * kPixel;
  const auto reach = product(at_most(at_least(side, float{kPixel}), float{kMaxBoxPx * kPixel}), 0.5f);
  const auto begin = at_least(Isa::truncate(centre + kRound - reach), 0);
  const auto end = at_most(Isa::truncate(centre + kRound + reach), limit);
  const auto from_whole = at_most((end - begin) & (kPixel - 1), (begin - end) & (kPixel - 1));
  const auto shift = end - begin < kSteadyBoxPx * kPixel ? at_most(from_whole, kMaxShift) : Int{};
  extent.begin[0] = (begin - at_most(shift, begin)) >> 1;
  extent.begin[1] = begin - extent.begin[0];
  extent.end[0] = (end - at_most(shift, limit - end)) >> 1;
  extent.end[1] = end - extent.end[0];
}

template <class Isa>
inline void find_box(const Source& source, const Centre<Isa>& centre, const Sides<Isa>& sides, Box<Isa>& box) {
  using Float = typename Isa::Float;
  using Int = typename Isa::Int;
  // Rays at right angles to the lens give infinities and NaNs, which fail these comparisons.
  const auto visible = (centre.scale > 0.0f) & (centre.x >= 0.0f) & (centre.x < source.view_width) &
                       (centre.y >= 0.0f) & (centre.y < source.view_height);
  const auto if_visible = [&](Float value) { return visible ? value : Float{}; };
  find_extent<Isa>(if_visible(centre.x), if_visible(sides.width), source.planes[0].width, box.across);
  find_extent<Isa>(if_visible(centre.y), if_visible(sides.height), source.planes[0].height, box.down);
  box.total_weight = visible ? box.across.weight() * box.down.weight() : Int{};
}

template <class Isa>
inline typename Isa::Int level(const Source& source, const Box<Isa>& box, typename Isa::Int weighted_sum) {
  using Int = typename Isa::Int;
  const auto mean = Isa::to_float(weighted_sum) / Isa::to_float(at_least(box.total_weight, 1));
  const Int value = at_most(at_least(Isa::truncate(product(mean, source.gain) + source.bias), 0), 255);
  return box.total_weight != 0 ? value : Int{} + source.fill;
}

}  // namespace
}  // namespace warp
