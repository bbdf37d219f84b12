// Colours a new view whose depth is known, by looking each cell up in a recorded shot that saw it.
#pragma once

#include "projection.h"

namespace reproject {

struct Source {
  const Shot* shot;
  Projection shot_from_new;
  const Cells<float>* splatted;  // the depth that was splatted from it, or null for an earlier frame
  float gain;                    // brings its exposure to that of the camera being drawn
};

// What a cell holds when it is not the index of a source.
constexpr int32_t kUnseen = -1, kFixed = -2;

// The brightness of `shot` over that of `other`, a camera at the same place, where both see the scene.
float exposure_ratio(const Shot& shot, const Shot& other);

// Cells that the z-buffer reached come from source 0, the camera's own shot. Those hidden by the car are kFixed.
void start_choices(const Shot& own, const Cells<float>& z_buffer, Cells<int32_t>& choices);

// Gives each kUnseen cell the first source that saw it, if any did.
void choose_sources(const std::vector<Source>& sources, const Cells<float>& depth, Cells<int32_t>& choices);

void paint(const std::vector<Source>& sources, const Cells<float>& depth, const Cells<int32_t>& choices, uint8_t* i420);

// Spreads the neighbouring background over the cells that no source saw.
void paint_unseen(const Cells<float>& depth, const Cells<int32_t>& choices, uint8_t* i420);

// Puts back the pixels of unknown depth: the bonnet and the camera's own edge travel with the car.
void paint_fixed(const Shot& own, uint8_t* i420);

}  // namespace reproject
