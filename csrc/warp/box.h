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

// Never empty and always inside the plane, even where the sample is not visible.
template <class Isa>
struct Box {
  typename Isa::Int left, right, top, bottom, visible;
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
template <class Isa>
inline Box<Isa> find_box(const Source& source, const Centre<Isa>& centre, const Sides<Isa>& sides) {
  using Float = typename Isa::Float;
  // Rays at right angles to the lens give infinities and NaNs, which fail these comparisons.
  const auto visible = (centre.scale > 0.0f) & (centre.x >= 0.0f) & (centre.x < source.view_width) &
                       (centre.y >= 0.0f) & (centre.y < source.view_height);
  const auto reach = [&](Float side) {
    return product(at_most(at_least(visible ? side : Float{}, float{kPixel}), float{kMaxBoxPx * kPixel}), 0.5f);
  };
  const Float x = (visible ? centre.x : Float{}) + kRound, reach_x = reach(sides.width);
  const Float y = (visible ? centre.y : Float{}) + kRound, reach_y = reach(sides.height);
  const int width = static_cast<int>(source.planes[0].width) * kPixel;
  const int height = static_cast<int>(source.planes[0].height) * kPixel;
  return {at_least(Isa::truncate(x - reach_x), 0), at_most(Isa::truncate(x + reach_x), width),
          at_least(Isa::truncate(y - reach_y), 0), at_most(Isa::truncate(y + reach_y), height), visible};
}

// `sum` weighs each pixel by the area of it that the box covers.
template <class Isa>
inline typename Isa::Int level(const Source& source, const Box<Isa>& box, typename Isa::Int sum) {
  using Int = typename Isa::Int;
  const auto mean = Isa::to_float(sum) / Isa::to_float((box.right - box.left) * (box.bottom - box.top));
  const Int value = at_most(at_least(Isa::truncate(product(mean, source.gain) + source.bias), 0), 255);
  return box.visible != 0 ? value : Int{} + source.fill;
}

}  // namespace
}  // namespace warp
