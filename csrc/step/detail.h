// The measurements behind selfdrive_e2e/sight_check.py, which has the rules.
#pragma once

#include <cstdint>

namespace step {

constexpr int kReach = 2;  // cells on each side that the high-pass filter reads
constexpr int kMaxCellSide = 2048;  // a cell's sum then fits 32 bits

// Square cells over the planes of a packed model frame. Those within kReach of an edge have no detail.
struct Grid {
  int height, width, side;

  int rows() const { return height / side; }
  int columns() const { return width / side; }
  int inner_rows() const { return rows() > 2 * kReach ? rows() - 2 * kReach : 0; }
  int inner_columns() const { return columns() > 2 * kReach ? columns() - 2 * kReach : 0; }
  int work_size() const { return 2 * rows() * columns() + width; }
};

// Over the cells that count, in luma levels squared. All are zero if none does.
struct Detail {
  double shared;  // the mean product of the two halves' detail, each held within +-max_shared
  double from_last, from_anchor;  // the mean squared change
  double peak_from_anchor;  // that of the cell that changed most
};

// `luma` is the frame's first four planes. `counts`, `anchor` and `last` have a value for each inner cell, and `last`
// is overwritten with this frame's.
Detail measure_detail(const Grid& grid, const uint8_t* luma, const uint8_t* counts, double max_shared,
                      const float* anchor, float* last, int32_t* work);

}  // namespace step
