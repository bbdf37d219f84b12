#include "renderer.h"

#include <cstring>
#include <limits>
#include <stdexcept>
#include <string>

#include "mesh.h"
#include "sensor.h"
#include "shade.h"

namespace render {
namespace {

// As in the drive format's `surface`.
enum Class : uint8_t { kBackground, kOffRoad, kEgoLane, kLeftLane, kRightLane, kOtherRoad, kVehicle, kLead, kUnknown = 255 };

template <class Row>
std::vector<Row> rows_of(Table table, const char* name) {
  if (table.rows == 0) return {};
  if (table.columns * sizeof(float) != sizeof(Row)) {
    throw std::invalid_argument(std::string(name) + " need " + std::to_string(sizeof(Row) / sizeof(float)) + " columns");
  }
  std::vector<Row> rows(table.rows);
  std::memcpy(static_cast<void*>(rows.data()), table.data, table.rows * sizeof(Row));
  return rows;
}

Road road_of(Table stations, Table tracks) {
  if (stations.rows < 2 || tracks.rows < 2 || tracks.columns != stations.rows) {
    throw std::invalid_argument("a road needs two or more stations, and both edge tracks at each");
  }
  return {rows_of<Station>(stations, "stations"), {tracks.data, tracks.data + tracks.rows * tracks.columns}};
}

std::vector<Mark> with_shadows(std::vector<Mark> marks, const std::vector<Ribbon>& ribbons, const std::vector<Prop>& props, const Look& look) {
  for (const Ribbon& ribbon : ribbons) cast_shadow(ribbon, look, marks);
  for (const Prop& prop : props) cast_shadow(prop, look, marks);
  return marks;
}

Class classify(const Raster& raster, const Road& road, int x, int y) {
  const int sample = raster.sample_index(x, y, 0);
  if (raster.visible[sample] == Raster::kNothing) return kBackground;
  const Triangle& triangle = raster.triangles[raster.visible[sample]];
  const Surface& surface = raster.surfaces[triangle.surface];
  if (surface.vehicle >= 0) return surface.vehicle == raster.view.lead ? kLead : kVehicle;
  if (surface.material != Material::Ground) return kBackground;
  const float s = triangle.u_by_depth.at(x - 0.25f, y - 0.25f) / raster.inverse_depth[sample];
  const float d = triangle.v_by_depth.at(x - 0.25f, y - 0.25f) / raster.inverse_depth[sample];
  const auto between = [&](int left, int right) {
    return left >= 0 && right >= 0 && d >= road.track(left, s) && d < road.track(right, s);
  };
  const int* lines = raster.view.lane_tracks;
  if (between(lines[1], lines[2])) return kEgoLane;
  if (between(lines[0], lines[1])) return kLeftLane;
  if (between(lines[2], lines[3])) return kRightLane;
  return between(kLeftEdgeTrack, kRightEdgeTrack) ? kOtherRoad : kOffRoad;
}

// Opposite samples straddle the pixel's centre. Across an object's edge their mean would lie on neither surface.
FOR_EACH_CPU void write_depth(const Raster& raster, const Aperture& aperture, float* __restrict depth) {
  const int width = raster.view.width;
  for (int y = 0; y < raster.view.height; ++y) {
    const float *upper = &raster.inverse_depth[raster.sample_index(0, y, 0)], *lower = upper + 2 * width + 1;
    for (int x = 0; x < width; ++x) {
      const float a = upper[2 * x], b = lower[2 * x];
      const float metres = 1.f / (std::abs(a - b) < 0.2f * a ? 0.5f * (a + b) : a);
      depth[y * width + x] = aperture.sees_scene(x, y) ? metres : std::numeric_limits<float>::quiet_NaN();
    }
  }
}

}  // namespace

Renderer::Renderer(Table stations, Table tracks, Table marks, Table ribbons, Table props, const Look& look)
    : look_(look),
      road_(road_of(stations, tracks)),
      ribbons_(rows_of<Ribbon>(ribbons, "ribbons")),
      props_(rows_of<Prop>(props, "props")),
      marks_(road_, with_shadows(rows_of<Mark>(marks, "marks"), ribbons_, props_, look)) {
  // Near things first: what they hide is then skipped by the depth test.
  std::stable_sort(props_.begin(), props_.end(), [](const Prop& a, const Prop& b) { return a.s < b.s; });
}

void Renderer::render(const View& view, const Sensor& sensor, Table vehicle_table, uint8_t* i420, float* depth, uint8_t* classes) const {
  const std::vector<Prop> vehicles = rows_of<Prop>(vehicle_table, "vehicles");
  thread_local Raster::Buffers buffers;
  thread_local std::vector<Rgb> image;
  Raster raster(view, buffers);
  draw_ground(raster, road_);
  for (const Ribbon& ribbon : ribbons_) draw_ribbon(raster, road_, ribbon, look_);
  for (size_t i = 0; i < vehicles.size(); ++i) draw_prop(raster, road_, vehicles[i], look_, static_cast<int>(i));
  for (const Prop& prop : props_) draw_prop(raster, road_, prop, look_, kParked);

  const MarkIndex moving(road_, with_shadows({}, {}, vehicles, look_));
  shade(raster, road_, look_, marks_, moving, view.speed_mps * sensor.exposure_s, image);
  const Aperture aperture(view, sensor);
  write_depth(raster, aperture, depth);
  for (int row = 0; row < view.height / 4; ++row) {
    for (int column = 0; column < view.width / 4; ++column) {
      const int x = 4 * column + 2, y = 4 * row + 2;
      *classes++ = aperture.sees_scene(x, y) ? classify(raster, road_, x, y) : kUnknown;
    }
  }
  add_glows(raster, look_, image);
  record(view, sensor, aperture, look_, image, i420);
}

}  // namespace render
