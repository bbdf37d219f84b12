// What the renderer draws. Things are placed in road coordinates: s along the reference line, d to its right and h above
// the surface, in metres. The world's z points down. Colours are display-referred, 0 to 1.
// Table rows are plain floats, in the order of their twins in tools/roadgen/elements.py.
#pragma once

#include <vector>

#include "maths.h"

namespace render {

struct Station {  // one for each metre of s
  float x, y, z, heading, bank, reach_left, reach_right;
};

enum MarkKind { kPaint, kPatch, kShadow, kLeafShadow, kLightPool };
struct Mark {  // anything flat on the ground; later marks cover earlier ones
  float kind, s0, s1, track, d0, d1, width0, width1;
  Rgb colour;
  float opacity, period, dash, wear, wiggle, softness, skew;  // negative wear breaks a soft edge into lumps, as of snow
};

struct Ribbon {  // a strip that follows the road: kerb, barrier, wall, hedge, hillside
  float s0, s1, track, d0, h0, d1, h1;
  Rgb colour, second_colour;
  float grain, undulation, joint_period;
};

enum PropKind { kBlock, kBuilding, kTree, kCar, kLorry, kLamp };
struct Prop {
  float kind, s, d, base, length, width, height, yaw;
  Rgb colour;
  float style, glow;
};

struct Look {
  float road[3], verge[3], verge_second[3], foliage[3];
  float road_grain, road_blotch, road_streak, road_cracks, verge_grain, ragged_edge_m, wetness;
  float sky_top[3], sky_horizon[3], cloud[3], cloud_cover, skyline_rad, skyline_roughness, visibility_m;
  float sunlight[3], ambient[3], sun_direction[3], sun_glare;
  float shadow_ds, shadow_dd, shadow_softness_m;  // where the shadow of a point 1 m up falls
  float headlights, headlight_range_m, darkness;
  float headlight_colour[3], beam_spread, beam_cutoff_m, retroreflection;  // with no spread, the beam is a plain glow
  float bloom, flare, flare_angle_rad, ghosts, far_lights, lamp_colour[3], sun_veil, snowflakes;  // all need bloom
  float skyline_town, road_texture_gain, verge_texture_gain;
  int road_texture, verge_texture, backdrop;  // handles from borrowed.h, or 0
  int seed;
};

struct Sensor {
  float gain[3], gamma, black_level, saturation, vignette, blur_px, noise, quantiser, exposure_s;
  float bonnet_tan, bonnet_curve, bonnet_colour[3], bonnet_gloss, reflection, raindrops;
  float exposure_drift, bonnet_mirror, dashboard_tan, vents, wiper_period_s;
  float half_width_tan, up_tan, down_tan;  // the part of the frame that the physical camera sees
  int seed;
};

struct View {
  int width, height;
  float focal_px, cx, cy;
  float world_from_camera[3][4];  // camera axes: x forward, y right, z down
  float s, speed_mps;
  int lane_tracks[4];  // the lines around the ego lane, left to right; -1 where there is none
  int lead;            // index into the vehicles, or -1
  int frame;           // seeds the sensor noise
};

constexpr int kLeftEdgeTrack = 0, kRightEdgeTrack = 1;

struct Road {
  std::vector<Station> stations;
  std::vector<float> tracks;  // (track, station): curves d(s) that marks and ribbons follow

  int track_count() const { return static_cast<int>(tracks.size() / stations.size()); }
  float end() const { return static_cast<float>(stations.size() - 1); }

  // A track that does not exist is the reference line.
  float track(int index, float s) const {
    if (index < 0 || static_cast<size_t>(index) * stations.size() >= tracks.size()) return 0.f;
    const int i = segment(s);
    const float* row = tracks.data() + index * stations.size();
    return mix(row[i], row[i + 1], saturate(s - i));
  }

  Station at(float s) const {
    const int i = segment(s);
    const Station &a = stations[i], &b = stations[i + 1];
    const float t = saturate(s - i);
    return {mix(a.x, b.x, t),       mix(a.y, b.y, t), mix(a.z, b.z, t), mix(a.heading, b.heading, t),
            mix(a.bank, b.bank, t), a.reach_left,     a.reach_right};
  }

 private:
  int segment(float s) const { return static_cast<int>(bound(s, 0.f, end() - 1.f)); }
};

// The road's cross-section at one s.
struct Section {
  static constexpr float kBankedHalfWidthM = 20.f;
  Station station;
  float right_x, right_y;

  Section(const Road& road, float s)
      : station(road.at(s)), right_x(-std::sin(station.heading)), right_y(std::cos(station.heading)) {}

  // Inside a bend, d stops short of the centre, where the ground would fold over.
  float reachable(float d) const { return bound(d, -station.reach_left, station.reach_right); }
  Vec3 point(float d, float h) const {
    return {station.x + right_x * d, station.y + right_y * d,
            station.z + station.bank * bound(d, -kBankedHalfWidthM, kBankedHalfWidthM) - h};
  }
};

}  // namespace render
