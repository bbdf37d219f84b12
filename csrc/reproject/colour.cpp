#include "colour.h"

namespace reproject {
namespace {

typedef uint8_t Bytes __attribute__((vector_size(kLanes)));
typedef uint16_t Words __attribute__((vector_size(2 * kLanes)));

constexpr float kRimPx = 3.f;  // how far the blurred rim of the bonnet, or of the camera's edge, stains the scene

// A bilinear look-up, which can be used on several planes.
struct Taps {
  Ints offsets;
  Lanes right, down;
  int width;

  INLINE Taps(const Lanes& x, const Lanes& y, int width, int height) : width(width) {
    const Lanes across = clamp(x, 0.f, width - 1), along = clamp(y, 0.f, height - 1);
    const Ints column = truncate(min(across, width - 2)), row = truncate(min(along, height - 2));
    offsets = row * width + column, right = across - to_lanes(column), down = along - to_lanes(row);
  }
  INLINE Lanes across(const uint8_t* plane) const {
    const Ints pair = gather_16(plane, offsets);
    return mix(to_lanes(pair & 255), to_lanes(pair >> 8), right);
  }
  INLINE Lanes operator()(const uint8_t* plane) const { return mix(across(plane), across(plane + width), down); }
};

INLINE Ints to_level(const Lanes& a) { return truncate(clamp(a + 0.5f, 0.f, 255.f)); }
INLINE Words to_words(const Ints& a) { return __builtin_convertvector(a, Words); }
INLINE Bytes to_bytes(const Ints& a) { return __builtin_convertvector(to_words(a), Bytes); }

// 0xffff in each half of a lane that holds an unknown depth.
INLINE Ints unknown_halves(const Ints& two_depths) {
  const Ints low = two_depths & 0xffff, high = two_depths >> 16 & 0xffff;
  return (is_unknown(low) & 0xffff) | (is_unknown(high) & ~0xffff);
}

// The point's depth came from these cells, errors and all, so the test can be strict. It must be: an object's foot is
// hardly nearer than the road behind it, and would be left there as a copy.
INLINE Ints unhidden(const Cells<float>& cells, const Points& p) {
  const Ints column = truncate(clamp(p.x * 0.5f + 0.25f, 0.f, cells.columns - 1)), row = truncate(clamp(p.y * 0.5f + 0.25f, 0.f, cells.rows - 1));
  const Ints places = row * cells.stride + column;
  Floats seen;
  for (int i = 0; i < kLanes; ++i) seen[i] = cells.row(0)[places[i]];
  return seen < (1.03f * p.inverse_depth + 0.005f).v;
}

INLINE Ints sees(const Source& source, const Points& p) {
  const Shot& shot = *source.shot;
  const Ints inside = p.inside(shot.camera);
  if (!any(inside)) return inside;
  if (source.splatted) return inside & unhidden(*source.splatted, p);
  // Something nearer hides the point. Something far behind it means that it has moved, or was guessed wrongly.
  const Lanes seen = inverse_depth_at(shot, p.x, p.y);
  const Ints matches = inside & (seen.v < (1.2f * p.inverse_depth + 0.008f).v) & (seen.v > (0.6f * p.inverse_depth - 0.02f).v);
  if (!any(matches)) return matches;
  const Lanes outward_x = choose(p.x.v > static_cast<float>(shot.camera.cx), kRimPx, -kRimPx);
  const Lanes outward_y = choose(p.y.v > static_cast<float>(shot.camera.cy), kRimPx, -kRimPx);
  return matches & ~is_nan(inverse_depth_at(shot, p.x + outward_x, p.y + outward_y));
}

struct Planes {
  uint8_t *y, *u, *v;
  int columns;  // of cells

  Planes(uint8_t* i420, int columns, int rows) : y(i420), u(y + 4 * columns * rows), v(u + columns * rows), columns(columns) {}
  uint8_t* luma(int line) const { return y + line * 2 * columns; }

  void spread(int row, int from, int first, int end) const {
    for (int line : {2 * row, 2 * row + 1}) std::fill(luma(line) + 2 * first, luma(line) + 2 * end, luma(line)[2 * from + (from < first)]);
    for (uint8_t* chroma : {u + row * columns, v + row * columns}) std::fill(chroma + first, chroma + end, chroma[from]);
  }
  void copy_row(int from, int to) const {
    for (int line : {2 * to, 2 * to + 1}) std::memcpy(luma(line), luma(2 * from + (from < to)), 2 * columns);
    for (uint8_t* chroma : {u, v}) std::memcpy(chroma + to * columns, chroma + from * columns, columns);
  }
};

}  // namespace

FOR_EACH_CPU float exposure_ratio(const Shot& shot, const Shot& other) {
  constexpr int kRows = 12, kVectors = 3;
  const Camera &camera = shot.camera, &other_camera = other.camera;
  const Projection other_from_shot(view_of(other), view_of(shot));
  Lanes sum = 1.f, other_sum = 1.f;
  for (int i = 0; i < kRows * kVectors; ++i) {
    const Lanes x = (to_lanes(kLaneNumbers + i % kVectors * kLanes) + 0.5f) * (camera.width / float{kVectors * kLanes});
    const float y = (i / kVectors + 0.5f) * camera.height / kRows;
    const Points p = other_from_shot(x, y, 0.f);
    const Ints shared = p.inside(other_camera) & ~is_nan(inverse_depth_at(shot, x, y) + inverse_depth_at(other, p.x, p.y));
    sum = sum + choose(shared, Taps(x, y, camera.width, camera.height)(shot.i420), 0.f);
    other_sum = other_sum + choose(shared, Taps(p.x, p.y, other_camera.width, other_camera.height)(other.i420), 0.f);
  }
  float total = 0.f, other_total = 0.f;
  for (int i = 0; i < kLanes; ++i) total += sum[i], other_total += other_sum[i];
  return std::clamp(total / other_total, 0.5f, 2.f);
}

FOR_EACH_CPU void start_choices(const Shot& own, const Cells<float>& z_buffer, Cells<int32_t>& choices) {
  const int width = own.camera.width, columns = width / 2;
  choices.reset(own.camera, kFixed);
  for (int y = 0; y < choices.rows; ++y) {
    const uint16_t* pixels = own.depth_m + 2 * y * width;
    for (int x = 0; x < columns; x += kLanes) {  // lanes past the row's end load as unknown
      const Ints upper = load_some<Ints>(pixels + 2 * x, columns - x), lower = load_some<Ints>(pixels + 2 * x + width, columns - x);
      const Ints hidden = (unknown_halves(upper) & unknown_halves(lower)) == -1;
      store(choices.row(y) + x, (hidden & kFixed) | (~hidden & (load(z_buffer.row(y) + x).v == kHole) & kUnseen));
    }
  }
}

FOR_EACH_CPU void choose_sources(const std::vector<Source>& sources, const Cells<float>& depth, Cells<int32_t>& choices) {
  for (int y = 0; y < depth.rows; ++y) {
    for (int x = 0; x < depth.columns; x += kLanes) {
      Ints choice = load(choices.row(y) + x);
      for (int i = 0; i < static_cast<int>(sources.size()) && any(choice == kUnseen); ++i) {
        const Points p = sources[i].shot_from_new(centres_px(x), centre_px(y), load(depth.row(y) + x));
        Ints seen = sees(sources[i], p);
        if (i == 0) {  // the bonnet's rim is not splatted, but is right where it has not moved
          seen |= is_nan(load(sources[0].splatted->row(y) + x)) & ((abs(p.x - centres_px(x)) + abs(p.y - centre_px(y))).v < 0.5f);
        }
        choice = (choice == kUnseen) & seen ? Ints{} + i : choice;
      }
      store(choices.row(y) + x, choice);
    }
  }
}

FOR_EACH_CPU void paint(const std::vector<Source>& sources, const Cells<float>& depth, const Cells<int32_t>& choices, uint8_t* i420) {
  const int columns = depth.columns;
  const Planes out(i420, columns, depth.rows);
  for (int y = 0; y < depth.rows; ++y) {
    for (int x = 0; x < columns; x += kLanes) {
      const float* cell = depth.row(y) + x;
      const Lanes centre = load(cell), across = 0.5f * slope(cell, 1), down = 0.5f * slope(cell, depth.stride);
      Ints choice = load(choices.row(y) + x), lines[2] = {}, u = Ints{} + 128, v = u;
      for (int i = 0; any(choice >= i); ++i) {
        const Ints chosen = choice == i;
        if (!any(chosen)) continue;
        const Source& source = sources[i];
        const int width = source.shot->camera.width, height = source.shot->camera.height;
        const uint8_t *luma = source.shot->i420, *blue = luma + width * height, *red = blue + width * height / 4;
        Lanes sum_x = 0.f, sum_y = 0.f;
#pragma GCC unroll 4
        for (int pixel = 0; pixel < 4; ++pixel) {
          const float dx = pixel % 2 - 0.5f, dy = pixel / 2 - 0.5f;
          const Points p = source.shot_from_new(centres_px(x) + dx, centre_px(y) + dy, centre + across * dx + down * dy);
          lines[pixel / 2] |= (to_level(Taps(p.x, p.y, width, height)(luma) * source.gain) & chosen) << (pixel % 2 * 8);
          sum_x = sum_x + p.x, sum_y = sum_y + p.y;
        }
        const Taps taps(sum_x * 0.125f - 0.25f, sum_y * 0.125f - 0.25f, width / 2, height / 2);
        u = chosen ? to_level((taps(blue) - 128.f) * source.gain + 128.f) : u;
        v = chosen ? to_level((taps(red) - 128.f) * source.gain + 128.f) : v;
      }
      for (int line = 0; line < 2; ++line) store_some(out.luma(2 * y + line) + 2 * x, to_words(lines[line]), columns - x);
      store_some(out.u + y * columns + x, to_bytes(u), columns - x);
      store_some(out.v + y * columns + x, to_bytes(v), columns - x);
    }
  }
}

void paint_unseen(const Cells<float>& depth, const Cells<int32_t>& choices, uint8_t* i420) {
  const int columns = choices.columns;
  const Planes out(i420, columns, choices.rows);
  int first_painted = choices.rows;
  for (int y = 0; y < choices.rows; ++y) {
    const int32_t* row = choices.row(y);
    bool painted = true;
    for (int x = 0; x < columns; ++x) {
      if (row[x] >= 0) continue;
      const int first = x;
      while (x < columns && row[x] < 0) ++x;
      painted = first > 0 || x < columns;
      const bool from_left = x == columns || (first > 0 && depth.row(y)[first - 1] < depth.row(y)[x]);
      const int beside = from_left ? first - 1 : x, beyond = from_left ? first - 2 : x + 1;
      // The cell beside the hole is often stained by the object that left it.
      if (painted) out.spread(y, row[beyond] >= 0 ? beyond : beside, first, x);
    }
    if (painted) first_painted = std::min(first_painted, y);
    else if (y > first_painted) out.copy_row(y - 1, y);
  }
  if (first_painted == choices.rows) return;  // the camera looks away from all that was recorded
  for (int y = 0; y < first_painted; ++y) out.copy_row(first_painted, y);
}

FOR_EACH_CPU void paint_fixed(const Shot& own, uint8_t* i420) {
  const int width = own.camera.width, columns = width / 2, rows = own.camera.height / 2;
  for (int y = 0; y < rows; ++y) {
    for (int x = 0; x < columns; x += kLanes) {
      const int count = columns - x, pixel = 2 * y * width + 2 * x;
      const Ints upper = unknown_halves(load_some<Ints>(own.depth_m + pixel, count));
      const Ints lower = unknown_halves(load_some<Ints>(own.depth_m + pixel + width, count));
      if (!any(upper | lower)) continue;
      for (int line = 0; line < 2; ++line) {
        const int at = pixel + line * width;
        const Words fixed = to_words((line ? lower : upper) >> 8);
        store_some(i420 + at, (load_some<Words>(own.i420 + at, count) & fixed) | (load_some<Words>(i420 + at, count) & ~fixed), count);
      }
      const Bytes fixed = to_bytes((upper | lower) != 0);
      for (int plane = 4; plane < 6; ++plane) {
        const int at = (plane * rows + y) * columns + x;
        store_some(i420 + at, (load_some<Bytes>(own.i420 + at, count) & fixed) | (load_some<Bytes>(i420 + at, count) & ~fixed), count);
      }
    }
  }
}

}  // namespace reproject
