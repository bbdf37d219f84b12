#pragma once

#include "warp.h"

namespace warp {

// Null when the filter can safely run on these arguments, otherwise the reason. Touches no pixel.
const char* find_problem(const Picture& picture, const double* camera_from_model, const Packed& out);

}  // namespace warp
