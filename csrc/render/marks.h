// Marks on the ground, indexed by s so that a pixel tests only those near it; and the shadows that things cast.
#pragma once

#include <vector>

#include "scene.h"

namespace render {

class MarkIndex {
 public:
  struct Entry {
    float d_min, d_max;
    int mark;
  };

  MarkIndex(const Road& road, std::vector<Mark> marks);
  const std::vector<Entry>& near(float s) const { return buckets_[bucket(s)]; }
  const Mark& operator[](const Entry& entry) const { return marks_[entry.mark]; }

 private:
  static constexpr float kBucketM = 4.f;
  int bucket(float s) const { return static_cast<int>(bound(s / kBucketM, 0.f, static_cast<float>(buckets_.size() - 1))); }
  std::vector<Mark> marks_;
  std::vector<std::vector<Entry>> buckets_;
};

void cast_shadow(const Prop& prop, const Look& look, std::vector<Mark>& marks);
void cast_shadow(const Ribbon& ribbon, const Look& look, std::vector<Mark>& marks);

}  // namespace render
