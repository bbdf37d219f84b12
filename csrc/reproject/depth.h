// From a recorded depth map to the inverse depth of every cell of a new view.
#pragma once

#include "projection.h"

namespace reproject {

// A shot's inverse depth. It is NaN in every cell that has a pixel of unknown depth.
void read_depth(const Shot& shot, Cells<float>& out);

// Applies the errors, whose fields span the `wide` camera. NaN spreads by one cell, over the bonnet's blurred rim.
void degrade(const DepthErrors& errors, const Camera& camera, const Camera& wide, Cells<float>& depth, Cells<float>& scratch);

// Moves each cell into the new view, where the nearest wins. What nothing lands on is kHole.
void splat(const Cells<float>& depth, const Projection& new_from_recorded, const Camera& camera, Cells<float>& out, Cells<float>& scratch);

// Fills holes from the z-buffer of another camera at the same place.
void borrow_depth(const Cells<float>& other, const Camera& other_camera, const Projection& other_from_this, Cells<float>& depth);

// Gives every remaining hole the depth of the background beside it.
void guess_depth(Cells<float>& depth);

}  // namespace reproject
