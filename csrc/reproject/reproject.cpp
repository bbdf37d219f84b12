#include "reproject.h"

#include "colour.h"
#include "depth.h"

namespace reproject {
namespace {

struct Workspace {
  Cells<float> recorded_narrow, recorded_wide, narrow, wide, scratch;
  Cells<int32_t> choices;
};

void fill_z_buffer(const Shot& shot, const View& view, const DepthErrors& errors, const Camera& wide, Cells<float>& recorded,
                   Cells<float>& out, Cells<float>& scratch) {
  read_depth(shot, recorded);
  degrade(errors, shot.camera, wide, recorded, scratch);
  splat(recorded, Projection(view, view_of(shot)), shot.camera, out, scratch);
}

Source source(const Shot& shot, const View& view, const Cells<float>* splatted = nullptr, float gain = 1.f) {
  return {&shot, Projection(view_of(shot), view), splatted, gain};
}

void draw(const std::vector<Source>& sources, Cells<float>& depth, Cells<int32_t>& choices, uint8_t* i420) {
  guess_depth(depth);
  choose_sources(sources, depth, choices);
  paint(sources, depth, choices, i420);
  paint_unseen(depth, choices, i420);
  paint_fixed(*sources[0].shot, i420);
}

}  // namespace

void render(const Pair& now, const Pair* earlier, int earlier_count, const DepthErrors& errors,
            const double* world_from_camera, uint8_t* narrow_i420, uint8_t* wide_i420) {
  thread_local Workspace work;
  const Pose narrow_from_wide = Pose::of(now.narrow.world_from_camera).inverse() * Pose::of(now.wide.world_from_camera);
  const View narrow = {now.narrow.camera, Pose::of(world_from_camera)};
  const View wide = {now.wide.camera, narrow.world_from_camera * narrow_from_wide};
  fill_z_buffer(now.narrow, narrow, errors, wide.camera, work.recorded_narrow, work.narrow, work.scratch);
  fill_z_buffer(now.wide, wide, errors, wide.camera, work.recorded_wide, work.wide, work.scratch);

  // The present comes first, because traffic has moved since any other frame.
  const float wide_gain = exposure_ratio(now.narrow, now.wide);
  std::vector<Source> sources = {source(now.narrow, narrow, &work.recorded_narrow), source(now.wide, narrow, &work.recorded_wide, wide_gain)};
  for (int i = 0; i < earlier_count; ++i) {
    sources.push_back(source(earlier[i].narrow, narrow));
    sources.push_back(source(earlier[i].wide, narrow, nullptr, wide_gain));
  }
  start_choices(now.narrow, work.narrow, work.choices);
  borrow_depth(work.wide, wide.camera, Projection(wide, narrow), work.narrow);
  draw(sources, work.narrow, work.choices, narrow_i420);

  // The narrow camera sees nothing that the wide one does not.
  sources = {source(now.wide, wide, &work.recorded_wide)};
  for (int i = 0; i < earlier_count; ++i) sources.push_back(source(earlier[i].wide, wide));
  start_choices(now.wide, work.wide, work.choices);
  draw(sources, work.wide, work.choices, wide_i420);
}

}  // namespace reproject
