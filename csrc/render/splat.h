// Small shapes drawn over a finished picture.
#pragma once

#include <vector>

#include "scene.h"

namespace render {

constexpr float kFrameS = 0.05f;  // between successive values of View::frame

inline float seconds(const View& view) { return (view.frame & 0xffff) * kFrameS; }

// Calls `touch(pixel, r2)` inside an ellipse, where r2 runs from 0 at its centre to 1 at its rim.
template <class Touch>
void for_ellipse(const View& view, float cx, float cy, float radius_x, float radius_y, Touch touch) {
  const int left = std::max(0, floor_int(cx - radius_x)), right = std::min(view.width - 1, floor_int(cx + radius_x));
  const int bottom = std::min(view.height - 1, floor_int(cy + radius_y));
  const float per_x = 1.f / radius_x;
  for (int y = std::max(0, floor_int(cy - radius_y)); y <= bottom; ++y) {
    const float row_r2 = square((y - cy) / radius_y);
    for (int x = left; x <= right; ++x) {
      const float r2 = square((x - cx) * per_x) + row_r2;
      if (r2 < 1.f) touch(y * view.width + x, r2);
    }
  }
}

// A soft spot. It is never drawn so small that it would flicker between pixels, but dimmed instead.
inline void add_spot(const View& view, float x, float y, float radius, Rgb colour, std::vector<Rgb>& image) {
  const float drawn = std::max(radius, 1.3f);
  colour = colour * (radius / drawn);
  for_ellipse(view, x, y, drawn, drawn, [&](int i, float r2) { image[i] = image[i] + colour * square(1.f - r2); });
}

// A line through (x, y) that fades toward its ends, which are (dx, dy) away on either side.
inline void add_streak(const View& view, float x, float y, float dx, float dy, Rgb colour, std::vector<Rgb>& image) {
  const int steps = static_cast<int>(bound(length(dx, dy), 1.f, 200.f));
  for (int step = 1 - steps; step < steps; ++step) {
    const float t = static_cast<float>(step) / steps;
    add_spot(view, x + t * dx, y + t * dy, 1.3f, colour * (0.7f * square(1.f - std::abs(t))), image);
  }
}

}  // namespace render
