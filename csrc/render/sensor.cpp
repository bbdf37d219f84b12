#include "sensor.h"

#include "glare.h"
#include "splat.h"
#include "textures.h"

namespace render {
namespace {

float tan_x(const View& view, int x) { return (x - view.cx) / view.focal_px; }
float tan_y(const View& view, int y) { return (y - view.cy) / view.focal_px; }

// Calls `touch(x, y, noise)` from `first_row` down, with a smooth pattern that is fixed to the car.
template <class Touch>
INLINE void for_pattern(const View& view, int first_row, float across, float up, int seed, Touch touch) {
  const Texture& clouds = textures().clouds;
  for (int y = std::max(first_row, 0); y < view.height; ++y) {
    for (int x = 0; x < view.width; x += kLanes) {
      const Lanes columns = to_lanes(Ints{0, 1, 2, 3, 4, 5, 6, 7} + x) - view.cx;
      const Lanes noise = clouds.sample(columns * (across / view.focal_px) + static_cast<float>(seed & 255), tan_y(view, y) * up, 3.f, 3.f);
      for (int lane = 0; lane < std::min(kLanes, view.width - x); ++lane) touch(x + lane, y, noise[lane]);
    }
  }
}

FOR_EACH_CPU void add_bonnet(const View& view, const Sensor& sensor, const Aperture& aperture, const Look& look, std::vector<Rgb>& image) {
  const Rgb paint = vec(sensor.bonnet_colour) * (vec(look.ambient) + vec(look.sunlight));
  const int top = floor_int(*std::min_element(aperture.bonnet_rows.begin(), aperture.bonnet_rows.end()));
  for_pattern(view, top, 90.f, 500.f, sensor.seed, [&](int x, int y, float ripple) {
    const float rim = aperture.bonnet_rows[x];
    const int mirrored = static_cast<int>(bound(rim - (y - rim) * 3.f - view.focal_px * (0.1f + 0.02f * ripple), 0.f, y));
    const Rgb bonnet = mix(paint * (1.f + 0.08f * ripple), image[mirrored * view.width + x], sensor.bonnet_gloss);
    image[y * view.width + x] = mix(image[y * view.width + x], bonnet, saturate(y - rim));
  });
}

// A curved bonnet squeezes the horizon and its lights into a strip. Below it lie the wipers and the dashboard.
FOR_EACH_CPU void add_glossy_bonnet(const View& view, const Sensor& sensor, const Aperture& aperture, const Look& look, std::vector<Rgb>& image) {
  const Rgb light = vec(look.ambient) + vec(look.sunlight), paint = vec(sensor.bonnet_colour) * light;
  const int top = floor_int(*std::min_element(aperture.bonnet_rows.begin(), aperture.bonnet_rows.end()));
  const float lowest = view.cy + view.focal_px * 0.05f * chance(sensor.seed, 3), widening = 0.6f + 0.4f * chance(sensor.seed, 4);
  const float step = bound(sensor.bonnet_mirror, 0.f, 20.f) / 3.f;
  for_pattern(view, top, 70.f, 300.f, sensor.seed, [&](int x, int y, float ripple) {
    const float rim = aperture.bonnet_rows[x], below = y - rim;
    if (!(below > 0.f)) return;
    const int column = static_cast<int>(bound(view.cx + (x - view.cx) * widening + view.focal_px * 0.008f * ripple, 0.f, view.width - 1));
    const float row = lowest - 3.f * step * below - view.focal_px * 0.008f * ripple;
    Rgb mirrored{};
    for (int tap = 0; tap < 3; ++tap) mirrored = mirrored + image[static_cast<int>(bound(row - tap * step, 0.f, y)) * view.width + column];
    const Rgb bonnet = mix(paint * (1.f + 0.08f * ripple), mirrored * (1.f / 3.f), sensor.bonnet_gloss);
    const float dashboard = smooth(0.5f * (below - view.focal_px * (sensor.dashboard_tan + 0.002f * ripple)));
    image[y * view.width + x] = mix(image[y * view.width + x], mix(bonnet, light * (0.07f + 0.015f * ripple), dashboard), saturate(below));
  });
}

// The slats of the demister's vents, mirrored in the glass. They stand still and have edges, as a lead does.
FOR_EACH_CPU void add_vents(const View& view, const Sensor& sensor, std::vector<Rgb>& image) {
  const float middle = 0.2f * chance(sensor.seed, 5) - 0.02f, half_height = 0.012f + 0.04f * chance(sensor.seed, 6);
  const float centre = 0.4f * chance(sensor.seed, 7) - 0.2f, half_width = 0.06f + 0.4f * chance(sensor.seed, 8);
  const float slats = 12.f + 40.f * chance(sensor.seed, 9), bow = 0.3f * chance(sensor.seed, 10);
  for (int y = 0; y < view.height; ++y) {
    const float down = tan_y(view, y) - middle;
    if (down < -half_height || down > half_height + bow * square(half_width)) continue;
    for (int x = 0; x < view.width; ++x) {
      const float across = tan_x(view, x) - centre, phase = across * slats * (1.f - 2.f * down);
      const float inside = saturate((half_height - std::abs(down - bow * square(across))) * 120.f) * saturate((half_width - std::abs(across)) * 60.f);
      image[y * view.width + x] = image[y * view.width + x] + grey(sensor.vents * inside * (0.4f + 1.2f * std::abs(phase - floor_int(phase) - 0.5f)));
    }
  }
}

// A blade, far out of focus, that swings about a point below the picture and is in it for a moment each way.
FOR_EACH_CPU void add_wiper(const View& view, const Sensor& sensor, std::vector<Rgb>& image) {
  const float angle = 1.5f * std::cos(2.f * kPi * (seconds(view) / sensor.wiper_period_s + chance(sensor.seed, 11)));
  if (!(std::abs(angle) < 0.7f)) return;
  const float pivot = 0.6f * chance(sensor.seed, 12) - 0.3f, half_width = 0.03f + 0.04f * chance(sensor.seed, 13);
  const float cosine = std::cos(angle), sine = std::sin(angle);
  for (int y = 0; y < view.height; ++y) {
    const float along = (tan_y(view, y) - 0.9f) * sine;
    for (int x = 0; x < view.width; ++x) {
      const float off = std::abs((tan_x(view, x) - pivot) * cosine + along);
      image[y * view.width + x] = image[y * view.width + x] * (1.f - 0.8f * smooth(1.5f - 1.5f * off / half_width));
    }
  }
}

FOR_EACH_CPU void add_windscreen(const View& view, const Sensor& sensor, const Look& look, std::vector<Rgb>& image) {
  if (sensor.reflection > 0.f) {  // the dashboard, mirrored in the glass
    const Rgb tint = (vec(look.ambient) + vec(look.sunlight)) * sensor.reflection;
    for_pattern(view, 0, 20.f + 90.f * chance(sensor.seed, 1), 80.f + 300.f * chance(sensor.seed, 2), sensor.seed,
                [&](int x, int y, float shape) { image[y * view.width + x] = image[y * view.width + x] + tint * smooth(shape); });
  }
  for (int drop = 0; drop < static_cast<int>(bound(sensor.raindrops, 0.f, 500.f)); ++drop) {
    const int id = (sensor.seed & 0xffff) * 64 + (((view.frame & 0xffff) + drop) / 4 & 63);  // each lasts a few frames
    const float x = view.cx + view.focal_px * (chance(id, drop * 3) - 0.5f) * 1.2f;
    const float y = view.cy + view.focal_px * (chance(id, drop * 3 + 1) - 0.55f) * 0.6f;
    const float radius = view.focal_px * (0.006f + 0.025f * square(chance(id, drop * 3 + 2)));
    const Rgb refracted = mix(vec(look.sky_horizon), vec(look.road) * vec(look.ambient), chance(id, drop));
    for_ellipse(view, x, y, radius, radius, [&](int i, float r2) { image[i] = mix(image[i], refracted, 0.6f * smooth(2.f - 2.f * r2)); });
  }
  if (sensor.vents > 0.f) add_vents(view, sensor, image);
  if (sensor.wiper_period_s > 0.f) add_wiper(view, sensor, image);
}

// A three-tap filter along each axis, repeated to reach the variance. A negative blur sharpens, as many cameras do.
FOR_EACH_CPU void blur(std::vector<float>& plane, int width, int height, float blur_px) {
  const float variance = bound(blur_px * std::abs(blur_px), -0.5f, 8.f);
  const int passes = static_cast<int>(std::ceil(std::abs(variance) / 0.5f));
  thread_local std::vector<float> scratch;
  scratch.resize(std::max(scratch.size(), plane.size()));
  float* across = scratch.data();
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

// out = matrix * block, transposed: twice over, it transforms along both axes.
INLINE void transform(const float (&matrix)[8][8], Floats (&block)[8]) {
  Floats rows[8] = {};
  for (int i = 0; i < 8; ++i)
    for (int k = 0; k < 8; ++k) rows[i] += matrix[i][k] * block[k];
  for (int i = 0; i < 8; ++i) block[i] = Floats{rows[0][i], rows[1][i], rows[2][i], rows[3][i], rows[4][i], rows[5][i], rows[6][i], rows[7][i]};
}

// Quantises 8x8 cosine blocks, more coarsely at high frequencies, as video codecs do.
FOR_EACH_CPU void compress(std::vector<float>& plane, int width, int height, float quantiser) {
  float forward[8][8], inverse[8][8];
  for (int i = 0; i < 8; ++i)
    for (int k = 0; k < 8; ++k) forward[i][k] = inverse[k][i] = (i ? 0.5f : std::sqrt(0.125f)) * std::cos((k + 0.5f) * i * kPi / 8.f);
  for (int top = 0; top + 8 <= height; top += 8) {
    for (int left = 0; left + 8 <= width; left += 8) {
      Floats block[8];
      for (int i = 0; i < 8; ++i) std::memcpy(&block[i], &plane[(top + i) * width + left], sizeof(Floats));
      transform(forward, block), transform(forward, block);
      for (int i = 0; i < 8; ++i) {
        const Lanes step = quantiser * (1.f + 0.25f * to_lanes(Ints{0, 1, 2, 3, 4, 5, 6, 7} + i));
        block[i] = (step * floor(Lanes(block[i]) / step + 0.5f)).v;
      }
      transform(inverse, block), transform(inverse, block);
      for (int i = 0; i < 8; ++i) std::memcpy(&plane[(top + i) * width + left], &block[i], sizeof(Floats));
    }
  }
}

// `step` is 1 for luma and 2 for chroma; `blank` fills what the camera does not see.
FOR_EACH_CPU void store(const View& view, const Sensor& sensor, const Aperture& aperture, std::vector<float>& plane, int step,
                        uint8_t blank, uint32_t seed, uint8_t* __restrict out) {
  const int width = view.width / step, height = view.height / step;
  blur(plane, width, height, sensor.blur_px / step);
  const float amplitude = sensor.noise / step / 104.5f;  // the deviation of a difference of two bytes
  float* values = plane.data();
  for (int i = 0; i < width * height; ++i) {
    const uint32_t bits = scramble(seed + static_cast<uint32_t>(i));
    values[i] += amplitude * (static_cast<int>(bits & 255) - static_cast<int>(bits >> 24));
  }
  if (sensor.quantiser > 0.f) compress(plane, width, height, sensor.quantiser);
  for (int y = 0; y < height; ++y) {
    for (int x = 0; x < width; ++x) {
      const int level = static_cast<int>(bound(values[y * width + x] + 0.5f, 0.f, 255.f));
      out[y * width + x] = static_cast<uint8_t>(aperture.covers(x * step, y * step) ? level : blank);
    }
  }
}

// Exposure, vignette and tone curve, then BT.601. Chroma is added to the planes, a quarter from each pixel.
FOR_EACH_CPU void develop(const View& view, const Sensor& sensor, const Rgb* image, float* luma, float* blue, float* red) {
  constexpr int kSteps = 1024;
  constexpr float kWhite = 1.4f, kKnee = 0.8f;  // highlights roll off from the knee, and clip near the table's end
  float tone[kSteps];
  for (int i = 0; i < kSteps; ++i) {
    const float level = std::pow((i + 0.5f) * kWhite / kSteps, sensor.gamma);
    const float rolled = level < kKnee ? level : 1.f - (1.f - kKnee) * decay((level - kKnee) / (1.f - kKnee));
    tone[i] = 255.f * mix(sensor.black_level, 1.01f, rolled);
  }
  const int width = view.width;
  const float hunting = 1.f + sensor.exposure_drift * std::sin(seconds(view) * (1.f + 3.f * chance(sensor.seed, 14)) + (sensor.seed & 255));
  const Rgb gain = vec(sensor.gain) * (hunting * kSteps / kWhite);
  const float falloff = sensor.vignette / square(view.focal_px), cx = view.cx, chroma = 0.25f * sensor.saturation;
  std::vector<int> steps(3 * width);
  std::vector<float> toned(3 * width), gains(3 * width), shading(3 * width);  // all but `toned` are interleaved, as the image is
  for (int x = 0; x < width; ++x) {
    gains[3 * x] = gain.x, gains[3 * x + 1] = gain.y, gains[3 * x + 2] = gain.z;
    std::fill_n(&shading[3 * x], 3, falloff * square(x - cx));
  }
  std::vector<float> levels(3 * width);
  for (int y = 0; y < view.height; ++y, image += width, luma += width) {
    const float row_light = 1.f - falloff * square(y - view.cy);
    std::memcpy(levels.data(), image, width * sizeof(Rgb));
    for (int i = 0; i < 3 * width; ++i) steps[i] = static_cast<int>(bound(levels[i] * gains[i] * (row_light - shading[i]), 0.f, kSteps - 1));
    for (int x = 0; x < width; ++x) {
      toned[x] = tone[steps[3 * x]], toned[width + x] = tone[steps[3 * x + 1]], toned[2 * width + x] = tone[steps[3 * x + 2]];
    }
    const float *r = toned.data(), *g = r + width, *b = g + width;
    for (int x = 0; x < width; ++x) luma[x] = 0.299f * r[x] + 0.587f * g[x] + 0.114f * b[x];
    float *blue_row = blue + y / 2 * (width / 2), *red_row = red + y / 2 * (width / 2);
    for (int x = 0; x < width / 2; ++x) blue_row[x] += 0.564f * chroma * (b[2 * x] + b[2 * x + 1] - luma[2 * x] - luma[2 * x + 1]);
    for (int x = 0; x < width / 2; ++x) red_row[x] += 0.713f * chroma * (r[2 * x] + r[2 * x + 1] - luma[2 * x] - luma[2 * x + 1]);
  }
}

}  // namespace

void add_glows(const Raster& raster, const Look& look, std::vector<Rgb>& image) {
  if (look.bloom > 0.f) return add_glare(raster, look, image);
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

Aperture::Aperture(const View& view, const Sensor& sensor)
    : left(-floor_int(view.focal_px * sensor.half_width_tan - view.cx)),
      right(floor_int(view.cx + view.focal_px * sensor.half_width_tan)),
      top(-floor_int(view.focal_px * sensor.up_tan - view.cy)),
      bottom(floor_int(view.cy + view.focal_px * sensor.down_tan)),
      bonnet_rows(view.width) {
  for (int x = 0; x < view.width; ++x) {
    bonnet_rows[x] = view.cy + view.focal_px * (sensor.bonnet_tan + sensor.bonnet_curve * square(tan_x(view, x)));
  }
}

void record(const View& view, const Sensor& sensor, const Aperture& aperture, const Look& look, std::vector<Rgb>& image, uint8_t* i420) {
  if (sensor.bonnet_mirror > 0.f) add_glossy_bonnet(view, sensor, aperture, look, image);
  else add_bonnet(view, sensor, aperture, look, image);
  add_windscreen(view, sensor, look, image);
  const int pixels = view.width * view.height;
  thread_local std::vector<float> luma, blue, red;
  luma.resize(pixels), blue.assign(pixels / 4, 128.f), red.assign(pixels / 4, 128.f);
  develop(view, sensor, image.data(), luma.data(), blue.data(), red.data());

  const uint32_t seed = scramble(static_cast<uint32_t>(sensor.seed) * 7919u + static_cast<uint32_t>(view.frame));
  store(view, sensor, aperture, luma, 1, 0, seed, i420);
  Sensor chroma_sensor = sensor;
  if (sensor.saturation <= 0.f) chroma_sensor.noise = 0.f;  // a grey camera has no colour noise
  store(view, chroma_sensor, aperture, blue, 2, 128, scramble(seed + 1), i420 + pixels);
  store(view, chroma_sensor, aperture, red, 2, 128, scramble(seed + 2), i420 + pixels + pixels / 4);
}

}  // namespace render
