// Several streets in one station table, end to end, so that every shader can go on working in (s, d).
#pragma once

#include <vector>

#include "mesh.h"

namespace render {

struct Span {
  float from, to;
};

struct Street {
  Span span;
  std::vector<Span> grounds;  // none for a route, which only carries vehicles and lanes over other streets' ground
};

struct Place {
  float s, d, heading;
};

// Where a point of the world lies beside a street. With a `guess` of s, only that neighbourhood is searched.
Place locate(const Road& road, const Street& street, Vec3 world);
Place locate(const Road& road, const Street& street, Vec3 world, float guess);

// Each shadow falls away from the sun whichever way its street runs, and on every street near it.
void cast_shadows(const Road& road, const std::vector<Street>& streets, const std::vector<Ribbon>& ribbons, const std::vector<Prop>& props,
                  const Look& look, std::vector<Mark>& marks);
// Street lamps light the neighbouring streets too.
void share_light_pools(const Road& road, const std::vector<Street>& streets, std::vector<Mark>& marks);
// The look, with its shadows in the axes of a road that runs along `heading`.
Look facing(Look look, float heading);

}  // namespace render
