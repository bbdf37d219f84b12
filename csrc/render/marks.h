// Marks on the ground, indexed by s so that a pixel tests only those near it; and the shadows that things cast.
#pragma once

#include <vector>

#include "scene.h"

namespace render {

class MarkIndex {
 public:
  static constexpr float kBucketM = 4.f;
  struct Entry {
    float d_min, d_max;
    float track_d, track_slope;  // the mark's track, as a straight line from the bucket's start
    int mark;
  };

  MarkIndex(const Road& road, std::vector<Mark> marks);
  const std::vector<Entry>& in_bucket(int index) const { return buckets_[std::clamp(index, 0, static_cast<int>(buckets_.size()) - 1)]; }
  const Mark& operator[](const Entry& entry) const { return marks_[entry.mark]; }

 private:
  int bucket(float s) const { return static_cast<int>(bound(s / kBucketM, 0.f, static_cast<float>(buckets_.size() - 1))); }
  std::vector<Mark> marks_;
  std::vector<std::vector<Entry>> buckets_;
};

void cast_shadow(const Prop& prop, const Look& look, std::vector<Mark>& marks);
void cast_shadow(const Ribbon& ribbon, const Look& look, std::vector<Mark>& marks);

}  // namespace render
