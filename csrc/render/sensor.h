// From the light that reaches the windscreen to the bytes that a camera records.
#pragma once

#include "raster.h"

namespace render {

// Adds the bloom of each unhidden light, and its streak on a wet road.
void add_glows(const Raster& raster, const Look& look, std::vector<Rgb>& image);
// Whether the bonnet or the edge of the camera's view hides the scene at this pixel.
bool obstructed(const View& view, const Sensor& sensor, int x, int y);
// Bonnet, windscreen, lens, tone curve, noise and compression. Writes full-range I420.
void record(const View& view, const Sensor& sensor, const Look& look, std::vector<Rgb>& image, uint8_t* i420);

}  // namespace render
