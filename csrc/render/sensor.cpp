#include "sensor.h"

#include <array>

#include "textures.h"

namespace render {
namespace {

float tan_x(const View& view, int x) { return (x - view.cx) / view.focal_px; }
float tan_y(const View& view, int y) { return (y - view.cy) / view.focal_px; }
float bonnet_line(const Sensor& sensor, float across) { return sensor.bonnet_tan + sensor.bonnet_curve * across * across; }

bool out_of_view(const View& view, const Sensor& sensor, int x, int y) {
  return std::abs(tan_x(view, x)) > sensor.half_width_tan || tan_y(view, y) < -sensor.up_tan || tan_y(view, y) > sensor.down_tan;
}

// Calls `touch(pixel, r2)` inside an ellipse, where r2 runs from 0 at its centre to 1 at its rim.
template <class Touch>
void for_ellipse(const View& view, float cx, float cy, float radius_x, float radius_y, Touch touch) {
  for (int y = std::max(0, floor_int(cy - radius_y)); y <= std::min(view.height - 1, floor_int(cy + radius_y)); ++y) {
    for (int x = std::max(0, floor_int(cx - radius_x)); x <= std::min(view.width - 1, floor_int(cx + radius_x)); ++x) {
      const float r2 = square((x - cx) / radius_x) + square((y - cy) / radius_y);
      if (r2 < 1.f) touch(y * view.width + x, r2);
    }
  }
}

void add_bonnet(const View& view, const Sensor& sensor, const Look& look, std::vector<Rgb>& image) {
  const Rgb paint = vec(sensor.bonnet_colour) * (vec(look.ambient) + vec(look.sunlight));
  for (int x = 0; x < view.width; ++x) {
    const float rim = view.cy + view.focal_px * bonnet_line(sensor, tan_x(view, x));
    for (int y = std::max(0, floor_int(rim)); y < view.height; ++y) {
      const float ripple = textures().clouds.sample(tan_x(view, x) * 90.f + (sensor.seed & 255), tan_y(view, y) * 500.f, 2.f, 2.f);
      const int mirrored = static_cast<int>(bound(rim - (y - rim) * 3.f - view.focal_px * (0.1f + 0.02f * ripple), 0.f, y));
      const Rgb bonnet = mix(paint * (1.f + 0.08f * ripple), image[mirrored * view.width + x], sensor.bonnet_gloss);
      image[y * view.width + x] = mix(image[y * view.width + x], bonnet, saturate(y - rim));
    }
  }
}

void add_windscreen(const View& view, const Sensor& sensor, const Look& look, std::vector<Rgb>& image) {
  if (sensor.reflection > 0.f) {  // the dashboard, mirrored in the glass
    const Rgb tint = (vec(look.ambient) + vec(look.sunlight)) * sensor.reflection;
    const float across = 20.f + 90.f * chance(sensor.seed, 1), up = 80.f + 300.f * chance(sensor.seed, 2);
    for (int y = 0; y < view.height; ++y) {
      for (int x = 0; x < view.width; ++x) {
        const float shape = textures().clouds.sample(tan_x(view, x) * across + (sensor.seed & 255), tan_y(view, y) * up, 4.f, 4.f);
        image[y * view.width + x] = image[y * view.width + x] + tint * smooth(shape);
      }
    }
  }
  for (int drop = 0; drop < static_cast<int>(bound(sensor.raindrops, 0.f, 500.f)); ++drop) {
    const int id = (sensor.seed & 0xffff) * 64 + (((view.frame & 0xffff) + drop) / 4 & 63);  // each lasts a few frames
    const float x = view.cx + view.focal_px * (chance(id, drop * 3) - 0.5f) * 1.2f;
    const float y = view.cy + view.focal_px * (chance(id, drop * 3 + 1) - 0.55f) * 0.6f;
    const float radius = view.focal_px * (0.006f + 0.025f * square(chance(id, drop * 3 + 2)));
    const Rgb refracted = mix(vec(look.sky_horizon), vec(look.road) * vec(look.ambient), chance(id, drop));
    for_ellipse(view, x, y, radius, radius, [&](int i, float r2) { image[i] = mix(image[i], refracted, 0.6f * smooth(2.f - 2.f * r2)); });
  }
}

// A three-tap filter along each axis, repeated to reach the variance. A negative blur sharpens, as many cameras do.
void blur(std::vector<float>& plane, int width, int height, float blur_px) {
  const float variance = bound(blur_px * std::abs(blur_px), -0.5f, 8.f);
  const int passes = static_cast<int>(std::ceil(std::abs(variance) / 0.5f));
  std::vector<float> across(plane.size());
  for (int pass = 0; pass < passes; ++pass) {
    const float side = 0.5f * variance / passes, centre = 1.f - 2.f * side;
    for (int y = 0; y < height; ++y) {
      const float* in = &plane[y * width];
      float* out = &across[y * width];
      out[0] = in[0], out[width - 1] = in[width - 1];
      for (int x = 1; x < width - 1; ++x) out[x] = centre * in[x] + side * (in[x - 1] + in[x + 1]);
    }
    for (int y = 0; y < height; ++y) {
      const float *above = &across[std::max(y - 1, 0) * width], *below = &across[std::min(y + 1, height - 1) * width];
      for (int x = 0; x < width; ++x) plane[y * width + x] = centre * across[y * width + x] + side * (above[x] + below[x]);
    }
  }
}

// Quantises 8x8 cosine blocks, more coarsely at high frequencies, as video codecs do.
void compress(std::vector<float>& plane, int width, int height, float quantiser) {
  using Block = std::array<float, 64>;
  Block basis, transposed;
  for (int i = 0; i < 64; ++i) {
    basis[i] = transposed[i % 8 * 8 + i / 8] = (i < 8 ? std::sqrt(0.125f) : 0.5f) * std::cos((i % 8 + 0.5f) * (i / 8) * kPi / 8.f);
  }
  const auto product = [](const Block& a, const Block& b) {
    Block c{};
    for (int i = 0; i < 8; ++i)
      for (int k = 0; k < 8; ++k)
        for (int j = 0; j < 8; ++j) c[i * 8 + j] += a[i * 8 + k] * b[k * 8 + j];
    return c;
  };
  for (int top = 0; top + 8 <= height; top += 8) {
    for (int left = 0; left + 8 <= width; left += 8) {
      Block block;
      for (int i = 0; i < 64; ++i) block[i] = plane[(top + i / 8) * width + left + i % 8];
      block = product(product(basis, block), transposed);
      for (int i = 0; i < 64; ++i) {
        const float step = quantiser * (1.f + 0.25f * (i / 8 + i % 8));
        block[i] = step * floor_int(block[i] / step + 0.5f);
      }
      block = product(product(transposed, block), basis);
      for (int i = 0; i < 64; ++i) plane[(top + i / 8) * width + left + i % 8] = block[i];
    }
  }
}

// `step` is 1 for luma and 2 for chroma; `blank` fills what the camera does not see.
void store(const View& view, const Sensor& sensor, std::vector<float>& plane, int step, uint8_t blank, uint32_t seed, uint8_t* out) {
  const int width = view.width / step, height = view.height / step;
  blur(plane, width, height, sensor.blur_px / step);
  const float amplitude = sensor.noise / step / 104.5f;  // the deviation of a difference of two bytes
  for (size_t i = 0; i < plane.size(); ++i) {
    const uint32_t bits = scramble(seed + static_cast<uint32_t>(i));
    plane[i] += amplitude * (static_cast<int>(bits & 255) - static_cast<int>(bits >> 24));
  }
  if (sensor.quantiser > 0.f) compress(plane, width, height, sensor.quantiser);
  for (int y = 0; y < height; ++y) {
    for (int x = 0; x < width; ++x) {
      const bool unseen = out_of_view(view, sensor, x * step, y * step);
      out[y * width + x] = unseen ? blank : static_cast<uint8_t>(bound(plane[y * width + x] + 0.5f, 0.f, 255.f));
    }
  }
}

}  // namespace

void add_glows(const Raster& raster, const Look& look, std::vector<Rgb>& image) {
  const View& view = raster.view;
  for (const Glow& glow : raster.glows) {
    const Vec3 p = raster.project(glow.world);
    if (!(p.z > 2.f)) continue;
    const float x = p.x / p.z, y = p.y / p.z;
    if (!(x >= 0.f && y >= 0.f && x < view.width - 1 && y < view.height - 1)) continue;
    if (raster.inverse_depth[raster.sample_index(floor_int(x + 0.5f), floor_int(y + 0.5f), 0)] * (p.z - 0.6f) > 1.f) continue;
    const float radius = view.focal_px * std::min(3.f * glow.radius_m / p.z + 0.03f * glow.radius_m, 0.2f);
    const Rgb colour = glow.colour * decay(p.z / look.visibility_m + p.z / 300.f);
    for_ellipse(view, x, y, radius, radius, [&](int i, float r2) { image[i] = image[i] + colour * ((1.f - r2) / (1.f + 22.f * r2)); });
    if (look.wetness <= 0.f) continue;
    const float reach = view.focal_px * (0.03f + 0.8f / p.z), foot = view.cy + view.focal_px * 1.4f / p.z;
    for_ellipse(view, x, foot + reach, 0.5f * radius, reach,
                [&](int i, float r2) { image[i] = image[i] + colour * (0.3f * look.wetness * square(1.f - r2)); });
  }
}

bool obstructed(const View& view, const Sensor& sensor, int x, int y) {
  return out_of_view(view, sensor, x, y) || tan_y(view, y) > bonnet_line(sensor, tan_x(view, x));
}

void record(const View& view, const Sensor& sensor, const Look& look, std::vector<Rgb>& image, uint8_t* i420) {
  add_bonnet(view, sensor, look, image);
  add_windscreen(view, sensor, look, image);

  constexpr int kSteps = 1024;
  constexpr float kWhite = 1.4f, kKnee = 0.8f;  // highlights roll off from the knee, and clip near the table's end
  std::array<float, kSteps> tone;
  for (int i = 0; i < kSteps; ++i) {
    const float level = std::pow((i + 0.5f) * kWhite / kSteps, sensor.gamma);
    const float rolled = level < kKnee ? level : 1.f - (1.f - kKnee) * decay((level - kKnee) / (1.f - kKnee));
    tone[i] = 255.f * mix(sensor.black_level, 1.01f, rolled);
  }
  const auto toned = [&](float level) { return tone[static_cast<int>(bound(level, 0.f, kSteps - 1))]; };

  const int pixels = view.width * view.height;
  std::vector<float> luma(pixels), blue(pixels / 4, 128.f), red(pixels / 4, 128.f);
  const Rgb gain = vec(sensor.gain) * (kSteps / kWhite);
  for (int y = 0; y < view.height; ++y) {
    for (int x = 0; x < view.width; ++x) {
      const Rgb lit = image[y * view.width + x] * gain * (1.f - sensor.vignette * (square(tan_x(view, x)) + square(tan_y(view, y))));
      const Rgb c{toned(lit.x), toned(lit.y), toned(lit.z)};
      const float level = luma[y * view.width + x] = dot(c, {0.299f, 0.587f, 0.114f});
      const int chroma = y / 2 * (view.width / 2) + x / 2;
      blue[chroma] += 0.25f * 0.564f * sensor.saturation * (c.z - level);
      red[chroma] += 0.25f * 0.713f * sensor.saturation * (c.x - level);
    }
  }
  const uint32_t seed = scramble(static_cast<uint32_t>(sensor.seed) * 7919u + static_cast<uint32_t>(view.frame));
  store(view, sensor, luma, 1, 0, seed, i420);
  Sensor chroma_sensor = sensor;
  if (sensor.saturation <= 0.f) chroma_sensor.noise = 0.f;  // a grey camera has no colour noise
  store(view, chroma_sensor, blue, 2, 128, scramble(seed + 1), i420 + pixels);
  store(view, chroma_sensor, red, 2, 128, scramble(seed + 2), i420 + pixels + pixels / 4);
}

}  // namespace render
