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

// Each surface among a pixel's four samples is shaded once, and weighted by its share of them.
Rgb resolve(const Raster& raster, const Shader& shader, int x, int y) {
  int surfaces[4];
  for (int i = 0; i < 4; ++i) {
    const int triangle = raster.visible[raster.sample_index(x, y, i)];
    surfaces[i] = triangle == Raster::kNothing ? triangle : raster.triangles[triangle].surface;
  }
  Rgb colour{};
  for (int i = 0; i < 4; ++i) {
    if (std::find(surfaces, surfaces + i, surfaces[i]) != surfaces + i) continue;
    const int sample = raster.sample_index(x, y, i);
    const float share = 0.25f * std::count(surfaces + i, surfaces + 4, surfaces[i]);
    colour = colour + shader.shade(raster.visible[sample], x, y, raster.inverse_depth[sample]) * share;
  }
  return colour;
}

Class classify(const Raster& raster, const Road& road, int x, int y) {
  const int sample = raster.sample_index(x, y, 0);
  if (raster.visible[sample] == Raster::kNothing) return kBackground;
  const Triangle& triangle = raster.triangles[raster.visible[sample]];
  const Surface& surface = raster.surfaces[triangle.surface];
  if (surface.vehicle >= 0) return surface.vehicle == raster.view.lead ? kLead : kVehicle;
  if (surface.material != Material::Ground) return kBackground;
  const Fragment f(triangle, x - 0.25f, y - 0.25f, 0.5f * raster.inverse_depth[sample]);
  const auto between = [&](int left, int right) {
    return left >= 0 && right >= 0 && f.v >= road.track(left, f.u) && f.v < road.track(right, f.u);
  };
  const int* lines = raster.view.lane_tracks;
  if (between(lines[1], lines[2])) return kEgoLane;
  if (between(lines[0], lines[1])) return kLeftLane;
  if (between(lines[2], lines[3])) return kRightLane;
  return between(kLeftEdgeTrack, kRightEdgeTrack) ? kOtherRoad : kOffRoad;
}

float depth_at(const Raster& raster, int x, int y) {
  const int sample = raster.sample_index(x, y, 0), triangle = raster.visible[sample];
  if (triangle == Raster::kNothing) return std::numeric_limits<float>::infinity();
  return 1.f / std::max(raster.triangles[triangle].inverse_depth.at(x, y), 0.5f * raster.inverse_depth[sample]);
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
  Raster raster(view);
  draw_ground(raster, road_);
  for (const Ribbon& ribbon : ribbons_) draw_ribbon(raster, road_, ribbon, look_);
  for (size_t i = 0; i < vehicles.size(); ++i) draw_prop(raster, road_, vehicles[i], look_, static_cast<int>(i));
  for (const Prop& prop : props_) draw_prop(raster, road_, prop, look_, kParked);

  const MarkIndex moving(road_, with_shadows({}, {}, vehicles, look_));
  const Shader shader(raster, road_, look_, marks_, moving, view.speed_mps * sensor.exposure_s);
  std::vector<Rgb> image(view.width * view.height);
  for (int y = 0; y < view.height; ++y) {
    for (int x = 0; x < view.width; ++x) {
      image[y * view.width + x] = resolve(raster, shader, x, y);
      depth[y * view.width + x] = obstructed(view, sensor, x, y) ? std::numeric_limits<float>::quiet_NaN() : depth_at(raster, x, y);
    }
  }
  for (int row = 0; row < view.height / 4; ++row) {
    for (int column = 0; column < view.width / 4; ++column) {
      const int x = 4 * column + 2, y = 4 * row + 2;
      *classes++ = obstructed(view, sensor, x, y) ? kUnknown : classify(raster, road_, x, y);
    }
  }
  add_glows(raster, look_, image);
  record(view, sensor, look_, image, i420);
}

}  // namespace render
