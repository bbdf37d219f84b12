// Turns the scene's rows into triangles.
#pragma once

#include "raster.h"

namespace render {

constexpr float kDrawDistanceM = 420.f, kBehindM = 6.f;

void draw_ground(Raster& raster, const Road& road);
void draw_ribbon(Raster& raster, const Road& road, const Ribbon& ribbon, const Look& look);
// `vehicle` is its index among the moving vehicles, or kParked.
void draw_prop(Raster& raster, const Road& road, const Prop& prop, const Look& look, int vehicle);

}  // namespace render
