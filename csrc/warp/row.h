// The unit of work that every code path implements: a run of output samples along one row of the model frame.
#pragma once

#include "warp.h"

namespace warp {

// Positions are in 1/64 px from the plane's top left corner. That is the finest step for which a weight fits a signed
// byte and two weighted samples fit a signed 16-bit word, as AVX2's multiply-add needs.
constexpr int kPixelBits = 6;
constexpr int kPixel = 1 << kPixelBits;

constexpr int kMaxBoxPx = 44;
static_assert(255LL * (kMaxBoxPx * kPixel + 2) * (kMaxBoxPx * kPixel + 2) <= INT32_MAX, "a box's sum must fit 32 bits");

struct Point {
  float x, y, w;
};

// Luma alone, or U and V together.
struct Source {
  Plane planes[2];
  int channels;
  float view_width, view_height;  // the picture's extent: odd sizes end half way through the last chroma sample
  float gain, bias;               // output = floor(mean * gain + bias)
  int fill;
};

// Sample i is centred on origin + (first_column + i * column_step) * right, in homogeneous source positions.
struct Row {
  Point origin, right, down;
  int first_column, column_step, count;
  uint8_t* out[2];
};

using RowFilter = void (*)(const Source&, const Row&);

void filter_row_scalar(const Source& source, const Row& row);
void filter_row_avx2(const Source& source, const Row& row);
void filter_row_neon(const Source& source, const Row& row);

}  // namespace warp
