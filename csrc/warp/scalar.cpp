// The definition of the filter. The SIMD paths match it bit for bit, and fall back on it for unusual layouts.
#include <algorithm>
#include <cmath>

#include "box.h"

namespace warp {
namespace {

struct Scalar {
  using Float = float;
  using Int = int32_t;
  static Float sqrt(Float value) { return std::sqrt(value); }
  static Int truncate(Float value) { return static_cast<Int>(value); }
  static Float to_float(Int value) { return static_cast<Float>(value); }
};

int overlap(int pixel, int begin, int end) {
  return std::min(end, (pixel + 1) * kPixel) - std::max(begin, pixel * kPixel);
}

int32_t weighted_sum(const Plane& plane, const Box<Scalar>& box) {
  int32_t sum = 0;
  for (int y = box.top / kPixel; y * kPixel < box.bottom; ++y) {
    const uint8_t* samples = plane.data + y * plane.row_stride;
    int32_t row_sum = 0;
    for (int x = box.left / kPixel; x * kPixel < box.right; ++x) {
      row_sum += samples[x * plane.column_stride] * overlap(x, box.left, box.right);
    }
    sum += row_sum * overlap(y, box.top, box.bottom);
  }
  return sum;
}

}  // namespace

void filter_row_scalar(const Source& source, const Row& row) {
  for (int i = 0; i < row.count; ++i) {
    const Centre<Scalar> centre = find_centre<Scalar>(row, i);
    const Box<Scalar> box = find_box(source, centre, find_sides(row, centre));
    for (int channel = 0; channel < source.channels; ++channel) {
      row.out[channel][i] = static_cast<uint8_t>(level(source, box, weighted_sum(source.planes[channel], box)));
    }
  }
}

}  // namespace warp
