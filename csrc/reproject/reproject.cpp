#include "reproject.h"

#include "colour.h"
#include "depth.h"

namespace reproject {
namespace {

struct Workspace {
  Cells<float> recorded, scratch, narrow, wide;
  Cells<int32_t> choices;
};

void fill_z_buffer(const Shot& shot, const View& view, const DepthErrors& errors, const Camera& wide, Workspace& work, Cells<float>& out) {
  read_depth(shot, work.recorded);
  degrade(errors, shot.camera, wide, work.recorded, work.scratch);
  splat(work.recorded, Projection(view, view_of(shot)), shot.camera, out, work.scratch);
}

Source source(const Shot& shot, const View& view, float gain = 1.f) { return {&shot, Projection(view_of(shot), view), gain}; }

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
  fill_z_buffer(now.narrow, narrow, errors, wide.camera, work, work.narrow);
  fill_z_buffer(now.wide, wide, errors, wide.camera, work, work.wide);

  // The present comes first, because traffic has moved since any other frame.
  const float wide_gain = exposure_ratio(now.narrow, now.wide);
  std::vector<Source> sources = {source(now.narrow, narrow), source(now.wide, narrow, wide_gain)};
  for (int i = 0; i < earlier_count; ++i) {
    sources.push_back(source(earlier[i].narrow, narrow));
    sources.push_back(source(earlier[i].wide, narrow, wide_gain));
  }
  start_choices(now.narrow, work.narrow, work.choices);
  borrow_depth(work.wide, wide.camera, Projection(wide, narrow), work.narrow);
  draw(sources, work.narrow, work.choices, narrow_i420);

  // The narrow camera sees nothing that the wide one does not.
  sources = {source(now.wide, wide)};
  for (int i = 0; i < earlier_count; ++i) sources.push_back(source(earlier[i].wide, wide));
  start_choices(now.wide, work.wide, work.choices);
  draw(sources, work.wide, work.choices, wide_i420);
}

}  // namespace reproject
