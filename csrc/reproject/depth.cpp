#include "depth.h"

namespace reproject {
namespace {

// The second difference is zero on a plane, so only edges change and the road keeps its place.
FOR_EACH_CPU void spoil_edges(const Cells<float>& in, int step, float fatten, float soften, Cells<float>& out) {
  for (int y = 0; y < in.rows; ++y) {
    const float* from = in.row(y);
    float* to = out.row(y);
    for (int x = 0; x < in.columns; x += kLanes) {
      const Lanes centre = load(from + x), a = load(from + x - step), b = load(from + x + step);
      const Lanes bend = a + b - 2.f * centre, reach = max(abs(a - centre), abs(b - centre));
      const Lanes change = bend * choose(bend.v > 0.f, fatten, soften);
      store(to + x, centre + max(0.f - reach, min(reach, change)));  // in this order, NaN survives
    }
  }
}

struct Knot {
  int index;
  float share;  // of the next knot
};

Knot knot_at(double share_of_span, int knots) {
  const float at = std::min(std::max(0.f, static_cast<float>(share_of_span)), 1.f) * (knots - 1);
  const int index = std::min(static_cast<int>(at), knots - 2);
  return {index, at - index};
}

FOR_EACH_CPU void add_smooth_errors(const DepthErrors& errors, const Camera& camera, const Camera& wide, Cells<float>& depth) {
  const int stride = depth.stride;
  const double zoom = wide.focal_px / camera.focal_px;
  std::vector<float> gains(kErrorRows * stride), offsets(kErrorRows * stride);
  for (int x = 0; x < depth.columns; ++x) {
    const Knot knot = knot_at(((centre_px(x) - camera.cx) * zoom + wide.cx) / wide.width, kErrorColumns);
    for (int row = 0; row < kErrorRows; ++row) {
      const float *gain = errors.gain + row * kErrorColumns + knot.index, *offset = errors.offset_per_m + row * kErrorColumns + knot.index;
      gains[row * stride + x] = 1.f + gain[0] + (gain[1] - gain[0]) * knot.share;
      offsets[row * stride + x] = offset[0] + (offset[1] - offset[0]) * knot.share;
    }
  }
  for (int y = 0; y < depth.rows; ++y) {
    const Knot knot = knot_at(((centre_px(y) - camera.cy) * zoom + wide.cy) / wide.height, kErrorRows);
    const float *gain = &gains[knot.index * stride], *offset = &offsets[knot.index * stride];
    float* row = depth.row(y);
    for (int x = 0; x < depth.columns; x += kLanes) {
      const Lanes scaled = load(row + x) * mix(load(gain + x), load(gain + x + stride), knot.share);
      store(row + x, max(0.f, scaled + mix(load(offset + x), load(offset + x + stride), knot.share)));
    }
  }
}

FOR_EACH_CPU void scatter(const Cells<float>& depth, const Projection projection, const Camera camera, Cells<float>& out) {
  std::vector<int32_t> places(depth.stride);
  std::vector<float> values(depth.stride);
  float* z_buffer = out.row(0);
  for (int y = 0; y < depth.rows; ++y) {
    const float* row = depth.row(y);
    for (int x = 0; x < depth.columns; x += kLanes) {
      const Points p = projection(centres_px(x), centre_px(y), load(row + x));
      const Lanes across = clamp(p.x * 0.5f + 0.25f, 0.f, out.columns - 0.01f), down = clamp(p.y * 0.5f + 0.25f, 0.f, out.rows - 0.01f);
      const Ints column = truncate(across), line = truncate(down), lands = p.inside(camera);
      // Slide along the surface to the centre of the cell that it lands in. Rounding instead would make lines ragged.
      const Lanes slide = slope(row + x, 1) * (to_lanes(column) + 0.5f - across) + slope(row + x, depth.stride) * (to_lanes(line) + 0.5f - down);
      store(&values[x], choose(lands, max(p.inverse_depth + slide, 0.f), kHole));
      // A miss changes nothing. Spreading the misses keeps them from queueing for one address.
      store(&places[x], lands ? line * out.stride + column : kLaneNumbers);
    }
    for (int x = 0; x < depth.columns; ++x) z_buffer[places[x]] = std::max(z_buffer[places[x]], values[x]);
  }
}

// A surface that has come closer is stretched, and leaves cracks that are empty or show what lies behind.
FOR_EACH_CPU void close_cracks(const Cells<float>& in, int step, Cells<float>& out) {
  for (int y = 0; y < in.rows; ++y) {
    const float* from = in.row(y);
    float* to = out.row(y);
    for (int x = 0; x < in.columns; x += kLanes) {
      const Lanes centre = load(from + x), a = load(from + x - step), b = load(from + x + step), farther = min(a, b);
      const Ints one_surface = (farther.v >= 0.f) & (abs(a - b).v < (0.25f * farther + 0.02f).v);
      const Ints crack = one_surface & (centre.v < 0.7f * farther.v) & (kLaneNumbers + x < in.columns);
      store(to + x, choose(crack, 0.5f * (a + b), centre));
    }
  }
}

// Returns false if the row is one hole.
bool guess_row(float* row, int columns) {
  for (int x = 0; x < columns; ++x) {
    if (row[x] != kHole) continue;
    const int first = x;
    while (x < columns && row[x] == kHole) ++x;
    if (first == 0 && x == columns) return false;
    std::fill(row + first, row + x, std::min(first > 0 ? row[first - 1] : INFINITY, x < columns ? row[x] : INFINITY));
  }
  return true;
}

}  // namespace

FOR_EACH_CPU void read_depth(const Shot& shot, Cells<float>& out) {
  const int width = shot.camera.width;
  out.reset(shot.camera, 0.f);
  for (int y = 0; y < out.rows; ++y) {
    const uint16_t* pixels = shot.depth_m + 2 * y * width;
    float* row = out.row(y);
    for (int x = 0; x < out.columns; x += kLanes) {
      const Ints upper = load_some<Ints>(pixels + 2 * x, out.columns - x), lower = load_some<Ints>(pixels + 2 * x + width, out.columns - x);
      const Lanes a = inverse_depth(upper & 0xffff), b = inverse_depth(upper >> 16 & 0xffff);
      const Lanes c = inverse_depth(lower & 0xffff), d = inverse_depth(lower >> 16 & 0xffff);
      const Lanes mean = 0.25f * (a + b + c + d), nearest = max(max(a, b), max(c, d));
      // Across an edge the mean lies on neither surface, and a thin pole must survive.
      store(row + x, choose(nearest.v > (1.1f * mean + 0.003f).v, nearest, mean));
    }
  }
}

void degrade(const DepthErrors& errors, const Camera& camera, const Camera& wide, Cells<float>& depth, Cells<float>& scratch) {
  scratch.reset(camera, 0.f);
  extend_border(depth);
  spoil_edges(depth, 1, errors.fatten, errors.soften, scratch);
  extend_border(scratch);
  spoil_edges(scratch, scratch.stride, errors.fatten, errors.soften, depth);
  add_smooth_errors(errors, camera, wide, depth);
  extend_border(depth);
}

void splat(const Cells<float>& depth, const Projection& new_from_recorded, const Camera& camera, Cells<float>& out, Cells<float>& scratch) {
  out.reset(camera, kHole), scratch.reset(camera, kHole);
  scatter(depth, new_from_recorded, camera, out);
  close_cracks(out, out.stride, scratch);
  close_cracks(scratch, 1, out);
}

FOR_EACH_CPU void borrow_depth(const Cells<float>& other, const Camera& other_camera, const Projection& other_from_this, Cells<float>& depth) {
  for (int y = 0; y < depth.rows; ++y) {
    float* row = depth.row(y);
    for (int x = 0; x < depth.columns; x += kLanes) {
      const Lanes own = load(row + x);
      if (!any(own.v == kHole)) continue;
      const Points p = other_from_this(centres_px(x), centre_px(y), 1.f);
      const Lanes across = clamp(p.x * 0.5f + 0.25f, 0.f, other.columns - 0.01f), down = clamp(p.y * 0.5f - 0.25f, -0.5f, other.rows - 0.5f);
      const Ints line = truncate(clamp(down, 0.f, other.rows - 2)), places = line * other.stride + truncate(across);
      Floats upper, lower;
      for (int i = 0; i < kLanes; ++i) upper[i] = other.row(0)[places[i]], lower[i] = other.row(1)[places[i]];
      const Ints found = (own.v == kHole) & p.inside(other_camera) & (upper >= 0.f) & (lower >= 0.f);
      store(row + x, choose(found, max(mix(Lanes(upper), lower, down - to_lanes(line)) / p.inverse_depth, 0.f), own));
    }
  }
}

FOR_EACH_CPU void guess_depth(Cells<float>& depth) {
  int first = depth.rows;  // the first row that is not one hole
  for (int y = 0; y < depth.rows; ++y) {
    if (guess_row(depth.row(y), depth.columns)) {
      first = std::min(first, y);
    } else if (y > first) {  // the road goes on below what was recorded
      for (int x = 0; x < depth.columns; x += kLanes) {
        const Lanes rise = y >= first + 3 ? slope(depth.row(y - 2) + x, depth.stride) : 0.f;
        store(depth.row(y) + x, max(load(depth.row(y - 1) + x) + rise, 0.f));
      }
    }
  }
  for (int y = 0; y < first; ++y) {
    for (int x = 0; x < depth.columns; ++x) depth.row(y)[x] = first < depth.rows ? depth.row(first)[x] : 0.f;
  }
  extend_border(depth);
}

}  // namespace reproject
