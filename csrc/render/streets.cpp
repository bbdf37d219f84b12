#include "streets.h"

#include "marks.h"

namespace render {
namespace {

constexpr float kSharedWithinM = 40.f;

// Calls `use` with the place, and the turn of axes, of (s, d) on each other street whose ground lies near it.
template <class Use>
void on_other_streets(const Road& road, const std::vector<Street>& streets, float s, float d, Use use) {
  if (streets.size() < 2) return;
  const Section own(road, s);
  for (const Street& street : streets) {
    if (street.grounds.empty() || (s >= street.span.from && s <= street.span.to)) continue;
    const Place place = locate(road, street, own.point(d, 0.f));
    if (std::abs(place.d) < kSharedWithinM && place.s > street.span.from && place.s < street.span.to) {
      use(place, own.station.heading - place.heading);
    }
  }
}

}  // namespace

Place locate(const Road& road, const Street& street, Vec3 world, float guess) {
  Place place{bound(guess, street.span.from, street.span.to), 0.f, 0.f};
  for (int pass = 0; pass < 4; ++pass) {
    const Section section(road, place.s);
    const float x = world.x - section.station.x, y = world.y - section.station.y, along = x * section.right_y - y * section.right_x;
    place = {bound(place.s + along, street.span.from, street.span.to), x * section.right_x + y * section.right_y, section.station.heading};
    if (std::abs(along) < 0.3f) break;
  }
  return place;
}

Place locate(const Road& road, const Street& street, Vec3 world) {
  float nearest = 1e30f, guess = street.span.from;
  for (int i = floor_int(street.span.from); i <= floor_int(street.span.to); i += 16) {
    const float distance = square(road.stations[i].x - world.x) + square(road.stations[i].y - world.y);
    if (distance < nearest) nearest = distance, guess = static_cast<float>(i);
  }
  return locate(road, street, world, guess);
}

Look facing(Look look, float heading) {
  const float reach = length(look.shadow_ds, look.shadow_dd), bearing = std::atan2(look.sun_direction[1], look.sun_direction[0]) - heading;
  look.shadow_ds = -reach * std::cos(bearing), look.shadow_dd = -reach * std::sin(bearing);
  return look;
}

void cast_shadows(const Road& road, const std::vector<Street>& streets, const std::vector<Ribbon>& ribbons, const std::vector<Prop>& props,
                  const Look& look, std::vector<Mark>& marks) {
  for (const Ribbon& ribbon : ribbons) cast_shadow(ribbon, facing(look, road.at(ribbon.s0).heading), marks);
  for (const Prop& prop : props) {
    cast_shadow(prop, facing(look, road.at(prop.s).heading), marks);
    on_other_streets(road, streets, prop.s, prop.d, [&](Place place, float turn) {
      Prop moved = prop;
      moved.s = place.s, moved.d = place.d, moved.yaw += turn;
      cast_shadow(moved, facing(look, place.heading), marks);
    });
  }
}

void share_light_pools(const Road& road, const std::vector<Street>& streets, std::vector<Mark>& marks) {
  for (size_t i = 0, count = marks.size(); i < count; ++i) {
    Mark pool = marks[i];
    if (pool.kind != kLightPool) continue;
    const float s = 0.5f * (pool.s0 + pool.s1), along = pool.s1 - pool.s0, across = pool.width0;
    on_other_streets(road, streets, s, road.track(floor_int(pool.track), s) + pool.d0, [&](Place place, float turn) {
      const float crosswise = square(std::sin(turn)), half = 0.5f * mix(along, across, crosswise);
      pool.s0 = place.s - half, pool.s1 = place.s + half, pool.track = -1.f, pool.d0 = pool.d1 = place.d;
      pool.width0 = pool.width1 = mix(across, along, crosswise);
      marks.push_back(pool);
    });
  }
}

}  // namespace render
