#include "detail.h"

#include <algorithm>
#include <cstddef>

namespace step {
namespace {

// Each cell's sum over two planes.
void sum_cells(const Grid& grid, const uint8_t* one, const uint8_t* other, int32_t* __restrict line, int32_t* sums) {
  const int width = grid.width, side = grid.side, columns = grid.columns();
  for (int row = grid.rows(); row > 0; --row) {
    std::fill_n(line, width, 0);
    for (int y = 0; y < side; ++y, one += width, other += width) {
      for (int x = 0; x < width; ++x) line[x] += static_cast<uint16_t>(one[x] + other[x]);
    }
    for (int column = 0; column < columns; ++column) {
      int32_t sum = 0;
      for (int x = 0; x < side; ++x) sum += line[column * side + x];
      *sums++ = sum;
    }
  }
}

// It passes what is a few cells across, and not the smooth glow of light through a cover. Its gain is 10.
int64_t fourth_difference(const int32_t* cell, std::ptrdiff_t stride) {
  const int64_t far = int64_t{cell[-2 * stride]} + cell[2 * stride], near = int64_t{cell[-stride]} + cell[stride];
  return far - 4 * near + 6 * int64_t{*cell};
}

}  // namespace

Detail measure_detail(const Grid& grid, const uint8_t* luma, const uint8_t* counts, double max_shared,
                      const float* anchor, float* last, int32_t* work) {
  // A chessboard's black pixels and its white ones. They share all but their noise.
  const int columns = grid.columns(), inner_rows = grid.inner_rows(), inner_columns = grid.inner_columns();
  const std::ptrdiff_t plane = std::ptrdiff_t{grid.height} * grid.width;
  int32_t *const black = work, *const white = black + grid.rows() * columns, *const line = white + (white - black);
  sum_cells(grid, luma, luma + 3 * plane, line, black);
  sum_cells(grid, luma + plane, luma + 2 * plane, line, white);

  const double levels_per_unit = 1 / (10 * 2.0 * grid.side * grid.side);
  const auto high_pass = [&](const int32_t* cell) {
    return static_cast<double>(fourth_difference(cell, 1) + fourth_difference(cell, columns)) * levels_per_unit;
  };
  Detail total{};
  int counted = 0;
  for (int row = 0, index = 0; row < inner_rows; ++row) {
    for (int column = 0; column < inner_columns; ++column, ++index) {
      const int cell = (row + kReach) * columns + column + kReach;
      const double one = high_pass(black + cell), other = high_pass(white + cell);
      const float detail = static_cast<float>((one + other) / 2);
      const double from_last = detail - last[index], from_anchor = detail - anchor[index];
      last[index] = detail;
      if (!counts[index]) continue;
      ++counted;
      total.shared += std::min(std::max(one * other, -max_shared), max_shared);
      total.from_last += from_last * from_last;
      total.from_anchor += from_anchor * from_anchor;
      total.peak_from_anchor = std::max(total.peak_from_anchor, from_anchor * from_anchor);
    }
  }
  counted = std::max(counted, 1);
  return {total.shared / counted, total.from_last / counted, total.from_anchor / counted, total.peak_from_anchor};
}

}  // namespace step
