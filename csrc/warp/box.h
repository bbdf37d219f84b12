// The source box that an output sample averages, and the level that its sum becomes.
//
// This is all the floating point that runs per sample. It is written once for any number of lanes, from correctly
// rounded operations only, so every path gets the same bits. `Isa` supplies the types Float and Int, and sqrt,
// truncate and to_float.
#pragma once

#include "row.h"

namespace warp {
namespace {  // each path compiles its own copy for its own instruction set; the linker must not merge them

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

// Never empty and always inside the plane, even where the sample is not visible.
template <class Isa>
struct Box {
  typename Isa::Int left, right, top, bottom, visible;
};

// The side of the upright box that has the spread of the output pixel's true footprint. At one pixel, an area average
// is bilinear interpolation, so the same filter also enlarges.
template <class Isa, class Float>
inline Float half_side(Float per_column, Float per_row, Float scale) {
  const Float side = Isa::sqrt(product(per_column, per_column) + product(per_row, per_row)) * scale;
  return product(at_most(at_least(side, float{kPixel}), float{kMaxBoxPx * kPixel}), 0.5f);
}

template <class Isa>
inline Box<Isa> find_box(const Source& source, const Row& row, typename Isa::Int index) {
  using Float = typename Isa::Float;
  const Float column = Isa::to_float(index * row.column_step + row.first_column);
  const Float w = row.origin.w + product(column, row.right.w);
  const Float scale = 1.0f / w;
  const Float x = product(row.origin.x + product(column, row.right.x), scale);
  const Float y = product(row.origin.y + product(column, row.right.y), scale);
  const Float half_width =
      half_side<Isa>(row.right.x - product(x, row.right.w), row.down.x - product(x, row.down.w), scale);
  const Float half_height =
      half_side<Isa>(row.right.y - product(y, row.right.w), row.down.y - product(y, row.down.w), scale);

  // Rays at or behind the horizon of the lens give infinities and NaNs, which fail these comparisons.
  const auto visible = (w > 0.0f) & (x >= 0.0f) & (x < source.view_width) & (y >= 0.0f) & (y < source.view_height);
  const Float x_rounding = (visible ? x : Float{}) + 0.5f;
  const Float y_rounding = (visible ? y : Float{}) + 0.5f;
  const Float reach_x = visible ? half_width : Float{} + 1.0f;
  const Float reach_y = visible ? half_height : Float{} + 1.0f;
  const Plane& plane = source.planes[0];
  return {at_least(Isa::truncate(x_rounding - reach_x), 0),
          at_most(Isa::truncate(x_rounding + reach_x), static_cast<int>(plane.width) * kPixel),
          at_least(Isa::truncate(y_rounding - reach_y), 0),
          at_most(Isa::truncate(y_rounding + reach_y), static_cast<int>(plane.height) * kPixel), visible};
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
