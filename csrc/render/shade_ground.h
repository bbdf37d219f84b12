// The road and its verges. Here u is s and v is d, so every mark is filtered exactly over the pixel.
#pragma once

#include "borrowed.h"
#include "light.h"
#include "marks.h"

namespace render {

struct GroundShader : Light {
  const Road& road;
  const MarkIndex &fixed, &moving;
  float smear_m;
  float grain_per_m = 15.f + 60.f * chance(look.seed, 1);
  std::shared_ptr<const Borrowed> real_road = borrowed_texture(look.road_texture), real_verge = borrowed_texture(look.verge_texture);

  struct Ground {
    Lanes3 albedo, lamplight;
    Lanes texture, paint, shadow;
  };

  INLINE Lanes3 shade(Fragments& f) const {
    f.footprint_u = f.footprint_u + smear_m;
    const Lanes grain = noise(textures.grain, f, grain_per_m * 0.6f, grain_per_m, 0), blotch = noise(textures.clouds, f, 3.f, 9.f, 4);
    const Lanes ragged = f.v + look.ragged_edge_m * (blotch + 0.6f * grain);
    const Lanes paved = cover(ragged, f.footprint_v + look.ragged_edge_m, track(kLeftEdgeTrack, f.u), track(kRightEdgeTrack, f.u));
    Lanes texture = 1.f + look.road_grain * grain + look.road_blotch * blotch;
    if (real_road) {
      texture = 1.f + look.road_texture_gain * noise(*real_road->texture, f, 8.f, 40.f, 0) + 0.5f * look.road_blotch * blotch;
    } else if (any_positive(paved)) {
      texture = texture + paved * look.road_streak * noise(textures.grain, f, 0.25f, 14.f, 5);
      if (look.road_cracks != 0.f) texture = texture - paved * look.road_cracks * noise(textures.cracks, f, 9.f, 26.f, 6);
    }
    Ground ground{Lanes3(vec(look.road)) * texture, Rgb{}, texture, 0.f, 0.f};
    if (any_positive(1.f - paved)) ground.albedo = mix(verge(f), ground.albedo, paved);
    apply_marks(f, ground);

    // Paint is retroreflective: it returns more of the headlights, from further away.
    const Lanes beam = look.beam_spread > 0.f ? dipped_beam(f, ground.paint) : headlight(f.ray, f.depth * (1.f - 0.45f * ground.paint)) * (1.f + 0.3f * ground.paint);
    const Lanes lit = 1.f - ground.shadow;
    const Lanes3 colour = ground.albedo * (Lanes3(vec(look.sunlight)) * lit + vec(look.ambient) + ground.lamplight + Lanes3(vec(look.headlight_colour)) * beam);
    if (look.wetness <= 0.f) return colour;
    const Lanes film = look.wetness * paved * saturate(0.75f + 0.25f * blotch + 0.12f * grain) * (1.f - 0.5f * ground.paint);
    const Lanes3 mirrored = glare({f.ray.x, f.ray.y, 0.f - f.ray.z}, 3.f) * (2.f * lit) + vec(look.sky_horizon);
    return mix(colour, mirrored, saturate(film * (0.15f + decay(abs(f.ray.z) * 14.f) * 0.7f)) * saturate(ground.albedo.y * 8.f));
  }

  // A pool that ends at a cut-off, further out on one side, and whose blotches travel with the car.
  INLINE Lanes dipped_beam(const Fragments& f, const Lanes& paint) const {
    const Lanes sideways = dot(f.ray, raster.right) * f.depth / (1.1f + look.beam_spread * f.depth);
    const Lanes cutoff = look.beam_cutoff_m * (1.f + 0.6f * saturate(look.seed & 2 ? sideways : 0.f - sideways));
    const Lanes pool = smooth(f.depth * 0.11f) * (0.2f + 0.8f * smooth(3.f - 2.5f * f.depth / cutoff));
    const Lanes blotches = 1.f + 0.1f * textures.clouds.sample(sideways * 30.f + static_cast<float>(look.seed & 255), 300.f / f.depth, 4.f, 4.f);
    const Lanes across = 1.f / (1.f + square(sideways) * (1.f + 0.5f * square(sideways))), far = square(f.depth * (1.f / look.headlight_range_m));
    return look.headlights * across * (pool * blotches / (1.f + far) + paint * look.retroreflection / (1.f + 0.25f * far));
  }

  INLINE Lanes track(int index, const Lanes& s) const {
    const Ints i = floor_ints(min(max(s, 0.f), road.end() - 1.f));
    const float* d = road.tracks.data() + index * road.stations.size();
    const Floats before{d[i[0]], d[i[1]], d[i[2]], d[i[3]], d[i[4]], d[i[5]], d[i[6]], d[i[7]]};
    ++d;
    return mix(before, Floats{d[i[0]], d[i[1]], d[i[2]], d[i[3]], d[i[4]], d[i[5]], d[i[6]], d[i[7]]}, saturate(s - to_lanes(i)));
  }

  INLINE Lanes3 verge(const Fragments& f) const {
    const Lanes patches = noise(textures.clouds, f, 2.2f, 5.f, 1);
    if (real_verge) {
      return mix(vec(look.verge), vec(look.verge_second), smooth(0.45f + 0.45f * patches)) *
             max(1.f + look.verge_texture_gain * noise(*real_verge->texture, f, 5.f, 20.f, 2), 0.1f);
    }
    const Lanes tufts = noise(textures.grain, f, 9.f, 22.f, 2);
    return mix(vec(look.verge), vec(look.verge_second), smooth(0.45f + 0.45f * patches + 0.2f * tufts)) * (1.f + look.verge_grain * tufts);
  }

  // Neighbouring pixels nearly always share a bucket; those that do not take their turn.
  INLINE void apply_marks(const Fragments& f, Ground& ground) const {
    const Ints buckets = floor_ints(f.u * (1.f / MarkIndex::kBucketM));
    Ints waiting = Ints{} - 1;
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!waiting[lane]) continue;
      const int bucket = buckets[lane];
      const Ints inside = buckets == bucket;
      waiting &= ~inside;
      const Floats lefts = inside ? (f.v - f.footprint_v).v : Lanes(1e9f).v, rights = inside ? (f.v + f.footprint_v).v : Lanes(-1e9f).v;
      float left = 1e9f, right = -1e9f;
      for (int i = 0; i < kLanes; ++i) left = std::min(left, lefts[i]), right = std::max(right, rights[i]);
      for (const MarkIndex* marks : {&fixed, &moving}) {
        for (const MarkIndex::Entry& entry : marks->in_bucket(bucket)) {
          if (right < entry.d_min || left > entry.d_max) continue;
          const Lanes beside_track = f.v - entry.track_d - entry.track_slope * (f.u - bucket * MarkIndex::kBucketM);
          apply_mark((*marks)[entry], entry.mark, f, beside_track, to_lanes(-inside), ground);
        }
      }
    }
  }

  INLINE void apply_mark(const Mark& mark, int id, const Fragments& f, const Lanes& beside_track, const Lanes& active, Ground& ground) const {
    const Lanes t = saturate((f.u - mark.s0) * (1.f / (mark.s1 - mark.s0)));
    const Lanes half_width = 0.5f * mix(mark.width0, mark.width1, t);
    Lanes d = beside_track - mix(mark.d0, mark.d1, t);
    if (mark.kind == kLeafShadow || mark.kind == kLightPool) {
      const Lanes inside = max(1.f - square(d / half_width) - square(2.f * t - 1.f), 0.f) * active;
      if (!any_positive(inside)) return;
      if (mark.kind == kLightPool) {
        ground.lamplight = ground.lamplight + Lanes3(mark.colour) * square(inside);
      } else {
        const Lanes leaves = min(inside * 3.f - 1.2f, 0.7f) + noise(textures.grain, f, 7.f, 9.f, 3);
        ground.shadow = max(ground.shadow, saturate(0.5f + leaves * (1.f / (0.5f + 3.f * mark.softness))) * saturate(inside * 6.f));
      }
      return;
    }
    if (mark.wiggle > 0.f) d = d + mark.wiggle * textures.clouds.sample(f.u * 5.f, id * 17.f, f.footprint_u * 5.f, 1.f);
    const Lanes s = f.u - mark.skew * d;
    Lanes amount = active * mark.opacity * cover(d, f.footprint_v + mark.softness, 0.f - half_width, half_width) *
                   cover(s, f.footprint_u + mark.softness, mark.s0, mark.s1);
    if (mark.period > 0.f) amount = amount * cover_periodic(s - mark.s0, f.footprint_u, mark.period, mark.dash);
    if (mark.wear > 0.f && any_positive(amount)) {
      const Lanes scuff = noise(textures.grain, f, 6.f, 50.f, id) + noise(textures.clouds, f, 1.2f, 3.f, id);
      amount = amount * (1.f - saturate(mark.wear * (1.f + 0.7f * scuff)));
    }
    if (mark.wear < 0.f && any_positive(amount * (1.f - amount))) {
      const Lanes lumps = noise(textures.grain, f, 3.f, 20.f, id);
      amount = saturate(amount + amount * (1.f - amount) * (4.f * amount - 2.f - mark.wear * lumps));
    }
    if (mark.kind == kShadow) {
      ground.shadow = max(ground.shadow, amount);
    } else if (mark.kind == kPaint) {
      ground.albedo = mix(ground.albedo, mark.colour, amount);
      ground.paint = max(ground.paint, amount);
    } else {
      ground.albedo = mix(ground.albedo, Lanes3(mark.colour) * ground.texture, amount);
      ground.paint = ground.paint * (1.f - amount);
    }
  }
};

}  // namespace render
