#include "bellman.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "render/lanes.h"

namespace bellman {
namespace {

struct Split {
  int whole;
  float part;
};

// Any place beyond `reach` is outside the grid, as is NaN.
Split split(float place, int reach) {
  const float held = render::bound(place, -reach - 2.f, reach + 2.f), whole = std::floor(held);
  return {static_cast<int>(whole), held - whole};
}

struct Mixture {
  const float* planes[4];
  float weights[4];
  int count = 0;
};

Mixture mixture(const Shape& shape, const float* next, const Move& move) {
  const Split speed = split(move.speed, shape.speeds), heading = split(move.heading, shape.headings);
  Mixture found;
  for (int corner = 0; corner < 4; ++corner) {
    const int i = speed.whole + corner / 2, j = heading.whole + corner % 2;
    const float weight = (corner / 2 ? speed.part : 1.f - speed.part) * (corner % 2 ? heading.part : 1.f - heading.part);
    if (weight == 0.f || i < 0 || i >= shape.speeds || j < 0 || j >= shape.headings) continue;
    found.planes[found.count] = next + (static_cast<size_t>(i) * shape.headings + j) * shape.rows * shape.columns;
    found.weights[found.count++] = weight;
  }
  return found;
}

// out[c] is the mixture at (row, c + shift), for c from 0 to `columns` inclusive.
INLINE void mix_row(const Shape& shape, const Mixture& m, int row, int shift, float* __restrict out) {
  const bool inside = row >= 0 && row < shape.rows && m.count > 0;
  const int size = shape.columns + 1;
  const int first = inside ? std::clamp(-shift, 0, size) : size, last = std::clamp(shape.columns - shift, first, size);
  std::fill(out, out + first, 0.f);
  std::fill(out + last, out + size, 0.f);
  if (first == last) return;
  const size_t start = static_cast<size_t>(row) * shape.columns + (first + shift);
  const auto plane = [&](int i) { return m.planes[i < m.count ? i : 0] + start; };
  const auto weight = [&](int i) { return i < m.count ? m.weights[i] : 0.f; };
  const float *a = plane(0), *b = plane(1), *c = plane(2), *d = plane(3);
  const float wa = weight(0), wb = weight(1), wc = weight(2), wd = weight(3);
  out += first;
  if (m.count <= 2) {
    for (int i = 0; i < last - first; ++i) out[i] = wa * a[i] + wb * b[i];
  } else {
    for (int i = 0; i < last - first; ++i) out[i] = (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i]);
  }
}

// Interpolation is factorised: speed and heading first, a row at a time, then position between two such rows.
FOR_EACH_CPU void improve(const Shape& shape, const float* next, const Move& move, float discount, float* scratch, float* best) {
  const Mixture m = mixture(shape, next, move);
  const Split down = split(move.rows, shape.rows), along = split(move.columns, shape.columns);
  const float top = discount * (1.f - down.part), bottom = discount * down.part, reward = move.reward;
  const float w00 = top * (1.f - along.part), w01 = top * along.part, w10 = bottom * (1.f - along.part), w11 = bottom * along.part;
  const int columns = shape.columns;
  float *upper = scratch, *lower = scratch + columns + 1;
  if (down.part != 0.f) mix_row(shape, m, down.whole, along.whole, upper);
  for (int row = 0; row < shape.rows; ++row) {
    float* __restrict out = best + static_cast<size_t>(row) * columns;
    if (down.part == 0.f) {
      mix_row(shape, m, row + down.whole, along.whole, upper);
      for (int i = 0; i < columns; ++i) out[i] = std::max(out[i], reward + (w00 * upper[i] + w01 * upper[i + 1]));
      continue;
    }
    mix_row(shape, m, row + down.whole + 1, along.whole, lower);
    for (int i = 0; i < columns; ++i) {
      out[i] = std::max(out[i], reward + ((w00 * upper[i] + w01 * upper[i + 1]) + (w10 * lower[i] + w11 * lower[i + 1])));
    }
    std::swap(upper, lower);
  }
}

}  // namespace

void backup(const Shape& shape, const float* next, const float* rewards, const Move* moves, float discount, float* values) {
  const size_t cells = static_cast<size_t>(shape.rows) * shape.columns;
  std::vector<float> scratch(2 * (static_cast<size_t>(shape.columns) + 1));
  for (size_t plane = 0; plane < static_cast<size_t>(shape.speeds) * shape.headings; ++plane) {
    float* best = values + plane * cells;
    std::fill(best, best + cells, -std::numeric_limits<float>::infinity());
    for (int action = 0; action < shape.actions; ++action) {
      improve(shape, next, moves[plane * shape.actions + action], discount, scratch.data(), best);
    }
    for (size_t cell = 0; cell < cells; ++cell) best[cell] += rewards[plane * cells + cell];
  }
}

}  // namespace bellman
