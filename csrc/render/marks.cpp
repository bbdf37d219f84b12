#include "marks.h"

namespace render {
namespace {

Mark flat(MarkKind kind, float s0, float s1, float d0, float d1, float width, float softness) {
  Mark mark{};
  mark.kind = kind, mark.track = -1.f, mark.opacity = 1.f, mark.softness = softness;
  if (s0 > s1) std::swap(s0, s1), std::swap(d0, d1);
  mark.s0 = s0, mark.s1 = s1, mark.d0 = d0, mark.d1 = d1, mark.width0 = mark.width1 = width;
  return mark;
}

bool casts_shadows(const Look& look) { return dot(vec(look.sunlight), vec(look.sunlight)) > 0.f || look.sun_glare > 0.f; }

}  // namespace

MarkIndex::MarkIndex(const Road& road, std::vector<Mark> marks)
    : marks_(std::move(marks)), buckets_(static_cast<size_t>(road.end() / kBucketM) + 1) {
  for (int index = 0; index < static_cast<int>(marks_.size()); ++index) {
    const Mark& mark = marks_[index];
    if (!(mark.s1 > mark.s0)) continue;
    const float half_width = 0.5f * std::max(mark.width0, mark.width1);
    const float reach_d = half_width + 3.f * mark.wiggle + mark.softness + 0.02f;
    const float reach_s = std::abs(mark.skew) * half_width + mark.softness + 0.5f;
    const auto centre = [&](float s) {
      return road.track(floor_int(mark.track), s) + mix(mark.d0, mark.d1, saturate((s - mark.s0) / (mark.s1 - mark.s0)));
    };
    for (int b = bucket(mark.s0 - reach_s); b <= bucket(mark.s1 + reach_s); ++b) {
      const auto [low, high] = std::minmax({centre(b * kBucketM), centre((b + 1) * kBucketM)});
      const float start = road.track(floor_int(mark.track), b * kBucketM), end = road.track(floor_int(mark.track), (b + 1) * kBucketM);
      buckets_[b].push_back({low - reach_d, high + reach_d, start, (end - start) / kBucketM, index});
    }
  }
}

void cast_shadow(const Prop& prop, const Look& look, std::vector<Mark>& marks) {
  const float soft = look.shadow_softness_m;
  if (prop.kind == kLamp) return;
  if (prop.kind == kTree) {
    if (!casts_shadows(look)) return;
    const float s = prop.s + look.shadow_ds * prop.height * 0.6f, d = prop.d + look.shadow_dd * prop.height * 0.6f;
    const float half_length = 0.5f * length(prop.width, look.shadow_ds * prop.height * 0.8f);
    marks.push_back(flat(kLeafShadow, s - half_length, s + half_length, d, d, length(prop.width, look.shadow_dd * prop.height * 0.8f), soft));
    return;
  }
  const float s = prop.s + look.shadow_ds * prop.base, d = prop.d + look.shadow_dd * prop.base;
  const float ds = look.shadow_ds * prop.height, dd = look.shadow_dd * prop.height;
  const bool crosswise = std::abs(std::sin(prop.yaw)) > 0.7f;
  const float l = 0.5f * (crosswise ? prop.width : prop.length), w = 0.5f * (crosswise ? prop.length : prop.width);
  if (prop.kind == kCar || prop.kind == kLorry) {  // dark underneath even with no sun
    Mark under = flat(kPatch, s - l, s + l, d, d, 2.f * w, 0.35f);
    under.colour = grey(0.03f), under.opacity = 0.8f;
    marks.push_back(under);
  }
  if (!casts_shadows(look)) return;
  // A box's shadow is its footprint, and what one end and one side sweep.
  marks.push_back(flat(kShadow, s - l, s + l, d, d, 2.f * w, soft));
  const float end = s + std::copysign(l, ds);
  marks.push_back(flat(kShadow, end, end + ds, d, d + dd, 2.f * w, soft));
  const float middle = d + std::copysign(w, dd) + 0.5f * dd;
  Mark side = flat(kShadow, s - l + 0.5f * ds, s + l + 0.5f * ds, middle, middle, std::abs(dd), soft);
  side.skew = bound(ds / dd, -8.f, 8.f);
  marks.push_back(side);
}

void cast_shadow(const Ribbon& ribbon, const Look& look, std::vector<Mark>& marks) {
  if (!casts_shadows(look)) return;
  if (ribbon.undulation > 0.f && std::abs(ribbon.d1 - ribbon.d0) > ribbon.h1) return;  // a gentle slope is lit
  const float low = ribbon.d0 + look.shadow_dd * ribbon.h0, high = ribbon.d1 + look.shadow_dd * ribbon.h1;
  Mark mark = flat(kShadow, ribbon.s0, ribbon.s1, 0.5f * (low + high), 0.5f * (low + high), std::abs(high - low), look.shadow_softness_m);
  mark.track = ribbon.track, mark.wiggle = 0.3f * ribbon.undulation * std::abs(high - low);
  marks.push_back(mark);
}

}  // namespace render
