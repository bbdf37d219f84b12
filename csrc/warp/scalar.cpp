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

int weight(const Extent<int32_t>& extent, int pixel) {
  int steps = 0;
  for (int copy = 0; copy < 2; ++copy) {
    const int begin = std::max(extent.begin[copy], pixel * kSteps);
    steps += std::max(std::min(extent.end[copy], (pixel + 1) * kSteps) - begin, 0);
  }
  return steps;
}

int32_t weighted_sum(const Plane& plane, const Box<Scalar>& box) {
  const int left = box.across.begin[0] / kSteps;
  int columns = 0, column_weights[kMaxBoxPx + 3];
  for (int x = left; x * kSteps < box.across.end[1]; ++x) column_weights[columns++] = weight(box.across, x);

  int32_t sum = 0;
  for (int y = box.down.begin[0] / kSteps; y * kSteps < box.down.end[1]; ++y) {
    const uint8_t* samples = plane.data + y * plane.row_stride + left * plane.column_stride;
    int32_t row_sum = 0;
    for (int i = 0; i < columns; ++i) row_sum += samples[i * plane.column_stride] * column_weights[i];
    sum += row_sum * weight(box.down, y);
  }
  return sum;
}

}  // namespace

void filter_row_scalar(const Source& source, const Row& row) {
  for (int i = 0; i < row.count; ++i) {
    const Centre<Scalar> centre = find_centre<Scalar>(row, i);
    Box<Scalar> box;
    find_box(source, centre, find_sides(row, centre), box);
    for (int channel = 0; channel < source.channels; ++channel) {
      row.out[channel][i] = static_cast<uint8_t>(level(source, box, weighted_sum(source.planes[channel], box)));
    }
  }
}

}  // namespace warp
