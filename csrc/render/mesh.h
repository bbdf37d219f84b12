// Turns the scene's rows into triangles.
#pragma once

#include "raster.h"

namespace render {

constexpr float kDrawDistanceM = 420.f, kBehindM = 6.f;

struct Sight {  // the stretch of a road to draw, and the s on it that is nearest the camera
  float from, to, camera_s;
};

// Each strip runs `overlap_m` into the next, so that rounding cannot leave a row of samples between them.
void draw_ground(Raster& raster, const Road& road, Sight sight, float overlap_m, int surface);
// Level land at `z`, under all the ground. It shows inside bends and beyond the ground's reach.
void draw_plain(Raster& raster, float z, int surface);
void draw_ribbon(Raster& raster, const Road& road, Sight sight, const Ribbon& ribbon, const Look& look);
// `vehicle` is its index among the moving vehicles, or kParked.
void draw_prop(Raster& raster, const Road& road, const Prop& prop, const Look& look, int vehicle);

}  // namespace render
