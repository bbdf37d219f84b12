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

constexpr size_t kStreetColumns = sizeof(Station) / sizeof(float) + 2;
constexpr float kStripOverlapM = 0.01f;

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
  Road road{{}, {tracks.data, tracks.data + tracks.rows * tracks.columns}};
  if (stations.columns != kStreetColumns) {
    road.stations = rows_of<Station>(stations, "stations");
    return road;
  }
  road.stations.resize(stations.rows);
  for (size_t i = 0; i < stations.rows; ++i) std::memcpy(&road.stations[i], stations.data + i * kStreetColumns, sizeof(Station));
  return road;
}

std::vector<Street> streets_of(Table stations) {
  std::vector<Street> streets;
  if (stations.columns != kStreetColumns) return streets;
  const auto number = [&](size_t i) { return stations.data[(i + 1) * kStreetColumns - 2]; };
  const auto grounded = [&](size_t i) { return stations.data[(i + 1) * kStreetColumns - 1] > 0.f; };
  for (size_t i = 0; i < stations.rows; ++i) {
    const float s = static_cast<float>(i);
    const bool starts = i == 0 || number(i) != number(i - 1);
    if (starts) streets.push_back({{s, s}, {}});
    Street& street = streets.back();
    street.span.to = s;
    if (!grounded(i)) continue;
    if (starts || !grounded(i - 1)) street.grounds.push_back({s, s});
    street.grounds.back().to = s;
  }
  return streets;
}

float below_all_ground(const Road& road) {
  float z = -1e9f;
  for (const Station& station : road.stations) z = std::max(z, station.z + std::abs(station.bank) * Section::kBankedHalfWidthM);
  return z + 0.01f;
}

Class classify(const Raster& raster, const Road& road, const std::vector<Street>& streets, int x, int y) {
  const int sample = raster.sample_index(x, y, 0);
  if (raster.visible[sample] == Raster::kNothing) return kBackground;
  const Triangle& triangle = raster.triangles[raster.visible[sample]];
  const Surface& surface = raster.surfaces[triangle.surface];
  if (surface.vehicle >= 0) return surface.vehicle == raster.view.lead ? kLead : kVehicle;
  if (surface.material != Material::Ground) return kBackground;
  float s = triangle.u_by_depth.at(x - 0.25f, y - 0.25f) / raster.inverse_depth[sample];
  float d = triangle.v_by_depth.at(x - 0.25f, y - 0.25f) / raster.inverse_depth[sample];
  const auto between = [&](int left, int right) {
    return left >= 0 && right >= 0 && d >= road.track(left, s) && d < road.track(right, s);
  };
  const bool paved = between(kLeftEdgeTrack, kRightEdgeTrack);
  if (streets.size() > 1) {  // the lanes are the route's
    if (!paved) return kOffRoad;
    const View& view = raster.view;
    const float depth = 1.f / raster.inverse_depth[sample];
    const Vec3 ray = raster.forward + (raster.right * (x - 0.25f - view.cx) + raster.down * (y - 0.25f - view.cy)) * (1.f / view.focal_px);
    const Place place = locate(road, streets[0], raster.eye + ray * depth, view.s + depth);
    s = place.s, d = place.d;
  }
  const int* lines = raster.view.lane_tracks;
  if (between(lines[1], lines[2])) return kEgoLane;
  if (between(lines[0], lines[1])) return kLeftLane;
  if (between(lines[2], lines[3])) return kRightLane;
  return paved ? kOtherRoad : kOffRoad;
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
      streets_(streets_of(stations)),
      plain_z_(below_all_ground(road_)),
      ribbons_(rows_of<Ribbon>(ribbons, "ribbons")),
      props_(rows_of<Prop>(props, "props")),
      marks_(road_, with_shadows(rows_of<Mark>(marks, "marks"), ribbons_, props_)) {
  // Near things first: what they hide is then skipped by the depth test.
  std::stable_sort(props_.begin(), props_.end(), [](const Prop& a, const Prop& b) { return a.s < b.s; });
}

std::vector<Mark> Renderer::with_shadows(std::vector<Mark> marks, const std::vector<Ribbon>& ribbons, const std::vector<Prop>& props) const {
  if (streets_.empty()) {
    for (const Ribbon& ribbon : ribbons) cast_shadow(ribbon, look_, marks);
    for (const Prop& prop : props) cast_shadow(prop, look_, marks);
  } else {
    share_light_pools(road_, streets_, marks);
    cast_shadows(road_, streets_, ribbons, props, look_, marks);
  }
  return marks;
}

void Renderer::draw_road(Raster& raster, const std::vector<Prop>& vehicles) const {
  const float s = raster.view.s, from = bound(s - kBehindM, 0.f, road_.end());
  const int ground = raster.add_surface({Material::Ground, {}, {}});
  draw_ground(raster, road_, {2.f * floor_int(from / 2.f), road_.end(), s}, streets_.empty() ? 0.f : kStripOverlapM, ground);
  for (const Ribbon& ribbon : ribbons_) {
    draw_ribbon(raster, road_, {from, road_.end(), s}, ribbon, streets_.empty() ? look_ : facing(look_, road_.at(ribbon.s0).heading));
  }
  for (size_t i = 0; i < vehicles.size(); ++i) draw_prop(raster, road_, vehicles[i], look_, static_cast<int>(i));
  for (const Prop& prop : props_) draw_prop(raster, road_, prop, look_, kParked);
  if (!streets_.empty()) draw_plain(raster, plain_z_, ground);
}

// The camera may face any way along any street, so nothing counts as behind it. `view` is the raster's own.
void Renderer::draw_streets(Raster& raster, View& view, const std::vector<Prop>& vehicles) const {
  const int ground = raster.add_surface({Material::Ground, {}, {}});
  for (const Street& street : streets_) {
    if (street.grounds.empty()) continue;
    const float s = locate(road_, street, raster.eye).s, from = 16.f * floor_int((s - kDrawDistanceM) / 16.f);
    for (const Span& span : street.grounds) draw_ground(raster, road_, {std::max(span.from, from), span.to, s}, kStripOverlapM, ground);
    const Sight sight{std::max(street.span.from, from), street.span.to, s};
    for (const Ribbon& ribbon : ribbons_) draw_ribbon(raster, road_, sight, ribbon, facing(look_, road_.at(ribbon.s0).heading));
  }
  const float route_s = view.s;
  const auto draw = [&](const Prop& prop, int vehicle) {
    const Station at = road_.at(prop.s);
    view.s = prop.s - length(at.x - raster.eye.x, at.y - raster.eye.y);  // draw_prop takes its distance from this
    draw_prop(raster, road_, prop, look_, vehicle);
  };
  for (size_t i = 0; i < vehicles.size(); ++i) draw(vehicles[i], static_cast<int>(i));
  for (const Prop& prop : props_) draw(prop, kParked);
  view.s = route_s;
  draw_plain(raster, plain_z_, ground);
}

void Renderer::render(const View& view, const Sensor& sensor, Table vehicle_table, uint8_t* i420, float* depth, uint8_t* classes) const {
  const std::vector<Prop> vehicles = rows_of<Prop>(vehicle_table, "vehicles");
  thread_local Raster::Buffers buffers;
  thread_local std::vector<Rgb> image;
  View drawn = view;
  Raster raster(drawn, buffers);
  if (streets_.size() > 1) draw_streets(raster, drawn, vehicles);
  else draw_road(raster, vehicles);

  const MarkIndex moving(road_, with_shadows({}, {}, vehicles));
  shade(raster, road_, look_, marks_, moving, view.speed_mps * sensor.exposure_s, image);
  const Aperture aperture(view, sensor);
  write_depth(raster, aperture, depth);
  for (int row = 0; row < view.height / 4; ++row) {
    for (int column = 0; column < view.width / 4; ++column) {
      const int x = 4 * column + 2, y = 4 * row + 2;
      *classes++ = aperture.sees_scene(x, y) ? classify(raster, road_, streets_, x, y) : kUnknown;
    }
  }
  add_glows(raster, look_, image);
  record(view, sensor, aperture, look_, image, i420);
}

}  // namespace render
