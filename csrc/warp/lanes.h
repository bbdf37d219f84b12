// The filter with one output sample in each 32-bit lane, shared by AVX2 and NEON.
//
// Every lane reads a window of the same size, eight bytes at a time. Pixels of the window outside the lane's box weigh
// nothing, and a window that would overhang the plane slides back inside it, so no load needs padding or a mask.
//
// Besides what box.h asks for, `Isa` supplies:
//   kLanes, Words     the lane count, and the vector seen as 16-bit words
//   subtract_or_zero  saturating subtraction of Words
//   add_neighbours    the sum of a lane's two words, in both
//   load              eight bytes for each lane, as two quads: the first four and the last four, or evens and odds
//   add_weighted      sum + (quad . column_weights) * row_weight, with the row's weight in both words of its lane
//   store             each lane's low byte
#pragma once

#include <cstring>

#include "box.h"

namespace warp {
namespace {

constexpr int kBatch = 128;  // samples that share a window size; their boxes live on the stack

constexpr int divide_up(int value, int divisor) { return (value + divisor - 1) / divisor; }

enum class Layout { kLuma, kPlanarChroma, kInterleavedChroma };

template <class Isa>
struct Quads {
  typename Isa::Int first, second;
};

template <class Isa>
struct Sums {
  typename Isa::Int channels[2];
};

// An extent measured from the window's edge, with one of its copies in each word of a lane.
template <class Isa>
struct Span {
  using Int = typename Isa::Int;
  using Words = typename Isa::Words;
  Words begin, end;

  static Span of(const Extent<Int>& extent, Int first_pixel) {
    const Int edge = first_pixel * kSteps;
    return {Words((extent.begin[0] - edge) | (extent.begin[1] - edge) << 16),
            Words((extent.end[0] - edge) | (extent.end[1] - edge) << 16)};
  }

  // How much each copy covers of the pixel that starts at `edge`.
  Words overlaps(Words edge) const { return Isa::subtract_or_zero(at_most(end, edge + kSteps), at_least(begin, edge)); }

  // That pixel's weight, in both words.
  Words weight(Words edge) const { return Isa::add_neighbours(overlaps(edge)); }

  // The weights of four pixels in a row, a byte each.
  Int quad_weights(Words edge) const {
    const Words low = Isa::add_neighbours(overlaps(edge) | overlaps(edge + kSteps) << 8);
    const Words high = Isa::add_neighbours(overlaps(edge + 2 * kSteps) | overlaps(edge + 3 * kSteps) << 8);
    return Int(low) >> 16 | Int(high) << 16;
  }
};

template <class Isa>
inline int largest(typename Isa::Int lanes) {
  int result = lanes[0];
  for (int lane = 1; lane < Isa::kLanes; ++lane) result = at_least(lanes[lane], result);
  return result;
}

// The rectangle that each lane reads, and where its box lies within it.
template <class Isa>
struct Window {
  Span<Isa> across, down;
  typename Isa::Int offsets;
};

template <class Isa>
inline Window<Isa> place_window(const Plane& plane, const Box<Isa>& box, int columns, int rows) {
  const auto x = at_most(box.across.begin[0] >> kStepBits, static_cast<int>(plane.width) - columns);
  const auto y = at_most(box.down.begin[0] >> kStepBits, static_cast<int>(plane.height) - rows);
  return {Span<Isa>::of(box.across, x), Span<Isa>::of(box.down, y),
          y * static_cast<int>(plane.row_stride) + x * static_cast<int>(plane.column_stride)};
}

// Adds one load's worth of columns of each window to its sum, or to the sums of U and V.
template <class Isa, Layout kLayout>
inline void add_strip(const Source& source, const Window<Isa>& window, int column, int rows, Sums<Isa>& sums) {
  constexpr bool kInterleaved = kLayout == Layout::kInterleavedChroma;
  const std::ptrdiff_t stride = source.planes[0].row_stride;
  std::ptrdiff_t offsets[Isa::kLanes];
  for (int lane = 0; lane < Isa::kLanes; ++lane) offsets[lane] = window.offsets[lane];
  const auto left = typename Isa::Words{} + static_cast<uint16_t>(column * kSteps);
  const auto first_weights = window.across.quad_weights(left);
  const auto second_weights = kInterleaved ? first_weights : window.across.quad_weights(left + 4 * kSteps);

  for (int channel = 0; channel < (kLayout == Layout::kPlanarChroma ? 2 : 1); ++channel) {
    const uint8_t* data = source.planes[channel].data + column * (kInterleaved ? 2 : 1);
    auto first = sums.channels[channel], second = kInterleaved ? sums.channels[1] : typename Isa::Int{};
    typename Isa::Words edge = {};
    for (int row = 0; row < rows; ++row, edge += kSteps) {
      const auto row_weight = window.down.weight(edge);
      const auto quads = Isa::template load<kInterleaved>(data + row * stride, offsets);
      first = Isa::add_weighted(first, quads.first, first_weights, row_weight);
      second = Isa::add_weighted(second, quads.second, second_weights, row_weight);
      // The next output row reads just below this window, and a camera's buffer is never in cache.
      const uintptr_t below = reinterpret_cast<uintptr_t>(data) + (row + rows) * stride + offsets[0];
      __builtin_prefetch(reinterpret_cast<const void*>(below));
    }
    sums.channels[channel] = kInterleaved ? first : first + second;
    if constexpr (kInterleaved) sums.channels[1] = second;
  }
}

template <class Isa>
inline void store_some(uint8_t* out, typename Isa::Int levels, int count) {
  if (count >= Isa::kLanes) return Isa::store(out, levels);
  uint8_t bytes[Isa::kLanes];
  Isa::store(bytes, levels);
  std::memcpy(out, bytes, count);
}

// Each stage is its own short loop: the CPU then overlaps the divisions and square roots of many vectors.
template <class Isa, Layout kLayout>
void filter_batch(const Source& shared_source, const Row& shared_row) {
  using Int = typename Isa::Int;
  constexpr int kVectors = kBatch / Isa::kLanes;
  constexpr int kColumnsPerLoad = kLayout == Layout::kInterleavedChroma ? 4 : 8;
  const Source source = shared_source;  // copies, which byte stores cannot alias
  const Row row = shared_row;
  const int vectors = (row.count + Isa::kLanes - 1) / Isa::kLanes;

  Centre<Isa> centres[kVectors];
  Int index = {};
  for (int lane = 0; lane < Isa::kLanes; ++lane) index[lane] = lane;
  for (int i = 0; i < vectors; ++i, index += Isa::kLanes) centres[i] = find_centre<Isa>(row, index);

  Sides<Isa> sides[kVectors];
  for (int i = 0; i < vectors; ++i) sides[i] = find_sides(row, centres[i]);

  Box<Isa> boxes[kVectors];
  Int widest = {}, tallest = {};
  for (int i = 0; i < vectors; ++i) {
    Box<Isa>& box = boxes[i];  // filled in place: GCC copies a returned struct of vectors piecemeal
    find_box(source, centres[i], sides[i], box);
    widest = at_least(widest, box.across.end[1] - (box.across.begin[0] & -kSteps));
    tallest = at_least(tallest, box.down.end[1] - (box.down.begin[0] & -kSteps));
  }
  const int columns = divide_up(largest<Isa>(widest), kSteps), rows = divide_up(largest<Isa>(tallest), kSteps);
  const int loaded_columns = divide_up(columns, kColumnsPerLoad) * kColumnsPerLoad;
  if (loaded_columns > source.planes[0].width) return filter_row_scalar(source, row);

  Window<Isa> windows[kVectors];
  Sums<Isa> sums[kVectors];
  for (int i = 0; i < vectors; ++i) {
    windows[i] = place_window(source.planes[0], boxes[i], loaded_columns, rows);
    sums[i] = {};
  }
  for (int column = 0; column < columns; column += kColumnsPerLoad) {
    for (int i = 0; i < vectors; ++i) add_strip<Isa, kLayout>(source, windows[i], column, rows, sums[i]);
  }
  for (int channel = 0; channel < source.channels; ++channel) {
    for (int i = 0, done = 0; i < vectors; ++i, done += Isa::kLanes) {
      store_some<Isa>(row.out[channel] + done, level(source, boxes[i], sums[i].channels[channel]), row.count - done);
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
