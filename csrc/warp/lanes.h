// The filter with one output sample in each 32-bit lane, shared by AVX2 and NEON.
//
// Every lane reads a window of the same size, eight bytes at a time. Pixels of the window outside the lane's box weigh
// nothing, and a window that would overhang the plane slides back inside it, so no load needs padding or a mask.
//
// Besides what box.h asks for, `Isa` supplies:
//   kLanes, Words     the lane count, and the vector seen as 16-bit words
//   subtract_or_zero  saturating subtraction of Words
//   load              eight bytes for each lane, as two quads: the first four and the last four, or evens and odds
//   add_weighted      sum + (quad . column_weights) * row_weight, with the row's weight in both words of its lane
//   store             each lane's low byte
#pragma once

#include <cstring>

#include "box.h"

namespace warp {
namespace {

constexpr int kBatch = 128;           // samples that share a window size; their boxes live on the stack
constexpr int kBytesPerLoad = 8;

enum class Layout { kLuma, kPlanarChroma, kInterleavedChroma };

template <class Isa>
struct Quads {
  typename Isa::Int first, second;
};

// A box's extent along one axis, from the window's edge, in both words of each lane.
template <class Isa>
struct Span {
  using Int = typename Isa::Int;
  using Words = typename Isa::Words;
  Words begin, end;

  Span(Int from, Int to) : begin(Words(from | from << 16)), end(Words(to | to << 16)) {}

  // How much of the pixel that starts at `edge` is covered.
  Words overlap(Words edge) const { return Isa::subtract_or_zero(at_most(end, edge + kPixel), at_least(begin, edge)); }

  // The overlaps of four pixels in a row, a byte each.
  Int quad_weights(int first_pixel) const {
    const Words even_edges = Words(Int{} + (2 * kPixel << 16)) + static_cast<uint16_t>(first_pixel * kPixel);
    return Int(overlap(even_edges) | overlap(even_edges + kPixel) << 8);
  }
};

template <class Isa>
inline int largest(typename Isa::Int lanes) {
  int result = lanes[0];
  for (int lane = 1; lane < Isa::kLanes; ++lane) result = at_least(lanes[lane], result);
  return result;
}

// The sums of one vector of boxes: one sum for each channel.
template <class Isa, Layout kLayout>
inline Quads<Isa> sum_boxes(const Source& source, const Box<Isa>& box, int columns, int rows) {
  using Int = typename Isa::Int;
  constexpr bool kInterleaved = kLayout == Layout::kInterleavedChroma;
  constexpr int kStep = kInterleaved ? 2 : 1;
  const Plane& plane = source.planes[0];
  const Int x = at_most(box.left >> kPixelBits, static_cast<int>(plane.width) - columns);
  const Int y = at_most(box.top >> kPixelBits, static_cast<int>(plane.height) - rows);
  const Span<Isa> across(box.left - x * kPixel, box.right - x * kPixel);
  const Span<Isa> down(box.top - y * kPixel, box.bottom - y * kPixel);
  const Int corners = y * static_cast<int>(plane.row_stride) + x * kStep;
  std::ptrdiff_t offsets[Isa::kLanes];
  for (int lane = 0; lane < Isa::kLanes; ++lane) offsets[lane] = corners[lane];

  Int sums[2] = {};
  for (int column = 0; column < columns; column += kBytesPerLoad / kStep) {
    const Int first_weights = across.quad_weights(column);
    const Int second_weights = kInterleaved ? first_weights : across.quad_weights(column + 4);
    typename Isa::Words edge = {};
    for (int row = 0; row < rows; ++row, edge += kPixel) {
      const auto row_weight = down.overlap(edge);
      const std::ptrdiff_t start = row * plane.row_stride + column * kStep;
      const auto quads = Isa::template load<kInterleaved>(plane.data + start, offsets);
      sums[0] = Isa::add_weighted(sums[0], quads.first, first_weights, row_weight);
      sums[kInterleaved] = Isa::add_weighted(sums[kInterleaved], quads.second, second_weights, row_weight);
      if constexpr (kLayout == Layout::kPlanarChroma) {
        const auto others = Isa::template load<false>(source.planes[1].data + start, offsets);
        sums[1] = Isa::add_weighted(sums[1], others.first, first_weights, row_weight);
        sums[1] = Isa::add_weighted(sums[1], others.second, second_weights, row_weight);
      }
      // The next output row reads just below this window, and a camera's buffer is never in cache.
      const uintptr_t below = start + offsets[0] + rows * plane.row_stride;
      __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(plane.data) + below));
    }
  }
  return {sums[0], sums[1]};
}

template <class Isa>
inline void store_some(uint8_t* out, typename Isa::Int levels, int count) {
  if (count >= Isa::kLanes) return Isa::store(out, levels);
  uint8_t bytes[Isa::kLanes];
  Isa::store(bytes, levels);
  std::memcpy(out, bytes, count);
}

template <class Isa, Layout kLayout>
void filter_batch(const Source& source, const Row& row) {
  using Int = typename Isa::Int;
  constexpr int kColumnsPerLoad = kLayout == Layout::kInterleavedChroma ? kBytesPerLoad / 2 : kBytesPerLoad;
  const int vectors = (row.count + Isa::kLanes - 1) / Isa::kLanes;

  Box<Isa> boxes[kBatch / Isa::kLanes];
  Int index = {}, widest = {}, tallest = {};
  for (int lane = 0; lane < Isa::kLanes; ++lane) index[lane] = lane;
  for (int i = 0; i < vectors; ++i, index += Isa::kLanes) {
    const Box<Isa>& box = boxes[i] = find_box<Isa>(source, row, index);
    widest = at_least(widest, ((box.right - 1) >> kPixelBits) - (box.left >> kPixelBits));
    tallest = at_least(tallest, ((box.bottom - 1) >> kPixelBits) - (box.top >> kPixelBits));
  }
  const int columns = (largest<Isa>(widest) / kColumnsPerLoad + 1) * kColumnsPerLoad;
  const int rows = largest<Isa>(tallest) + 1;
  if (columns > source.planes[0].width) return filter_row_scalar(source, row);

  for (int i = 0; i < vectors; ++i) {
    const Quads<Isa> sums = sum_boxes<Isa, kLayout>(source, boxes[i], columns, rows);
    const int done = i * Isa::kLanes;
    store_some<Isa>(row.out[0] + done, level(source, boxes[i], sums.first), row.count - done);
    if constexpr (kLayout != Layout::kLuma) {
      store_some<Isa>(row.out[1] + done, level(source, boxes[i], sums.second), row.count - done);
    }
  }
}

template <class Isa>
inline RowFilter choose_filter(const Source& source) {
  const Plane &first = source.planes[0], &second = source.planes[1];
  if (source.channels == 1) return first.column_stride == 1 ? filter_batch<Isa, Layout::kLuma> : filter_row_scalar;
  if (first.row_stride != second.row_stride || first.column_stride != second.column_stride) return filter_row_scalar;
  if (first.column_stride == 1) return filter_batch<Isa, Layout::kPlanarChroma>;
  const bool interleaved = first.column_stride == 2 && second.data == first.data + 1;
  return interleaved ? filter_batch<Isa, Layout::kInterleavedChroma> : filter_row_scalar;
}

template <class Isa>
inline void filter_row(const Source& source, const Row& row) {
  const RowFilter filter = choose_filter<Isa>(source);
  for (int done = 0; done < row.count; done += kBatch) {
    Row batch = row;
    batch.first_column += done * row.column_step;
    batch.count = at_most(row.count - done, kBatch);
    for (int channel = 0; channel < source.channels; ++channel) batch.out[channel] += done;
    filter(source, batch);
  }
}

}  // namespace
}  // namespace warp
