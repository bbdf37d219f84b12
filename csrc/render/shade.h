// The colour of whatever each pixel sees.
#pragma once

#include "marks.h"
#include "raster.h"

namespace render {

// `smear_m` is how far the ground moves during the exposure.
void shade(const Raster& raster, const Road& road, const Look& look, const MarkIndex& fixed, const MarkIndex& moving, float smear_m,
           std::vector<Rgb>& image);

}  // namespace render
