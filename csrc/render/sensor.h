// From the light that reaches the windscreen to the bytes that a camera records.
#pragma once

#include "raster.h"

namespace render {

// The pixels that the physical camera covers, and the part of them above the bonnet.
struct Aperture {
  Aperture(const View& view, const Sensor& sensor);
  bool covers(int x, int y) const { return (x >= left) & (x <= right) & (y >= top) & (y <= bottom); }
  bool sees_scene(int x, int y) const { return covers(x, y) & (y <= bonnet_rows[x]); }

  int left, right, top, bottom;
  std::vector<float> bonnet_rows;
};

// Adds the bloom of each unhidden light, and its streak on a wet road.
void add_glows(const Raster& raster, const Look& look, std::vector<Rgb>& image);
// Bonnet, windscreen, lens, tone curve, noise and compression. Writes full-range I420.
void record(const View& view, const Sensor& sensor, const Aperture& aperture, const Look& look, std::vector<Rgb>& image, uint8_t* i420);

}  // namespace render
