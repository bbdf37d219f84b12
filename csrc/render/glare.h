// Light that reaches the camera by no surface: bloom, flare, reflections on a wet road, far lights and snowflakes.
#pragma once

#include "raster.h"

namespace render {

void add_glare(const Raster& raster, const Look& look, std::vector<Rgb>& image);

}  // namespace render
