// Paints vehicles and people: glossy panels that mirror the sky, glass, lamps, plates and clothes.
#pragma once

#include "light.h"
#include "road_users.h"

namespace render {

struct RoadUserShader {
  const Light& light;
  const Surface& surface;
  const Fragments& f;
  Lanes3& emitted;
  Lanes& sun;
  const Shape s{{surface.style}, surface.second_colour.x, surface.second_colour.y, surface.second_colour.z};
  const Lanes y = abs(f.u), z = f.v;
  Lanes3 colour = surface.colour;
  Lanes gloss = s.pick(40, 0.45f, 1.15f);
  Lanes tilt = 0.f, turn = 0.f;  // of the normal, as slopes: upward, and along u

  INLINE Lanes3 albedo() {
    const int part = floor_int(surface.period);
    if (part >= kCloth) return figure(part);
    const Lanes mottle = light.noise(light.textures.clouds, f, 30.f, 45.f, s.style);
    switch (part) {
      case kRear: panels(s.rake(), true), rear(); break;
      case kFront: panels(s.screen_rake(), true), front(); break;
      case kSide: panels(s.w - s.roof_w(), false), side(); break;
      case kTop: tilt = 5.f, turn = f.u * (1.5f / s.w); break;
      case kLampBeam: lamp_beam(); break;
      default: cargo(part == kCargoDoors, mottle);
    }
    if (part != kTop) {
      const Lanes dirt = saturate(square(square(chance(s.style, 41))) * (0.9f - 0.45f * z + 0.15f * mottle));
      colour = mix(colour, Rgb{0.36f, 0.33f, 0.29f}, dirt) * (0.55f + 0.45f * smooth(z * 1.1f));  // the road hides the sky
      gloss = gloss * (1.f - dirt);
    }
    return polished();
  }

 private:
  INLINE bool is(State state) const { return floor_int(surface.glow) & state; }
  INLINE Lanes across(const Lanes& u, const Lanes& half) const { return cover(u, f.footprint_u, 0.f - half, half); }
  INLINE Lanes between(const Lanes& low, const Lanes& high) const { return cover(z, f.footprint_v, low, high); }
  // A rectangle with rounded corners, centred where u and v are zero.
  INLINE Lanes shape(const Lanes& u, const Lanes& v, const Lanes& half_u, float half_v, float radius = 0.f) const {
    const Lanes inside = across(u, half_u) * cover(v, f.footprint_v, -half_v, half_v);
    if (radius <= 0.f || !any_positive(inside)) return inside;
    const Lanes corner = length(max(abs(u) - half_u + radius, 0.f), max(abs(v) - half_v + radius, 0.f));
    return inside * saturate(1.f + (radius - corner) / f.footprint_u);
  }
  INLINE void paint(const Lanes& where, const Lanes3& with, float shine) { colour = mix(colour, with, where), gloss = mix(gloss, shine, where); }
  INLINE void darken(const Lanes& where, float by) { colour = colour * (1.f - by * where), gloss = gloss * (1.f - by * where); }
  INLINE void shine(const Lanes& where, const Lanes3& with) { emitted = emitted + with * where; }
  // What sends our headlights straight back. It is lit from above the beam's cut-off too.
  INLINE Lanes retroreflected() const { return light.look.headlights / (1.f + square(f.depth * (1.f / 55.f))); }

  INLINE Lanes3 polished() {
    const Look& look = light.look;
    const float nx = std::cos(surface.grain), ny = std::sin(surface.grain);
    const Lanes3 normal = Lanes3{nx + ny * turn, ny - nx * turn, 0.f - tilt} * (1.f / sqrt(1.f + square(turn) + square(tilt)));
    const Lanes3 ray = f.ray * (1.f / sqrt(dot(f.ray, f.ray)));
    const Lanes cosine = dot(ray, normal);
    const Lanes3 mirrored = ray + normal * (-2.f * cosine);
    // The mirrored skyline slides by as the road does.
    const Lanes skyline = light.textures.clouds.sample((mirrored.x + mirrored.y) * 40.f + f.u * 9.f, mirrored.z * 25.f + light.raster.view.s * 2.f,
                                                       f.footprint_u * 50.f, f.footprint_v * 50.f);
    const Lanes3 sky = mix(vec(look.sky_horizon), vec(look.sky_top), saturate(mirrored.z * -1.2f));
    const Rgb land = vec(look.road) * (vec(look.ambient) + vec(look.sunlight)) * 0.45f;
    const Lanes3 around = mix(land, sky, smooth(0.1f * skyline - 0.1f - 3.f * mirrored.z) * saturate(0.9f + 0.12f * skyline));
    const Lanes grazing = 1.f - abs(cosine), share = min(gloss * (0.13f + 0.55f * grazing * square(grazing)), 0.8f);
    const Lanes glint = square(saturate(dot(mirrored, vec(look.sun_direction)) * 25.f - 24.f));
    emitted = emitted + around * share + Lanes3(vec(look.sunlight)) * (glint * gloss);
    sun = saturate(dot(normal, vec(look.sun_direction)) * 1.3f + 0.1f);
    return colour * ((1.f - share) * (0.92f + 0.2f * (0.f - normal.z)));
  }

  // The curve of a body from sill to roof, and its dark lower trim.
  INLINE void panels(float rake, bool end) {
    const float floor = s.floor(), bumper = s.bumper(), belt = s.belt();
    const Lanes rise = saturate((z - bumper) * (1.f / (belt - bumper))), cabin = between(belt, 9.f);
    tilt = mix(-0.2f + 0.9f * rise * square(rise), rake / (s.height - belt) * (0.55f + 0.5f * (z - belt) / (s.height - belt)), cabin);
    if (end) {
      const Lanes out = f.u * (1.f / s.w);
      turn = out * (0.12f + square(square(out)));
      tilt = tilt + 0.9f * between(bumper - 0.06f, bumper);
      if (s.has(42, s.upright() ? 0.75f : 0.15f)) paint(between(0.f, bumper), grey(s.model() == kPickup && s.has(43, 0.6f) ? 0.6f : 0.11f), 0.6f);
      darken(between(bumper, bumper + 0.018f), 0.6f);
    }
    paint(between(-1.f, floor + s.pick(44, 0.04f, end ? 0.22f : 0.12f)), grey(0.07f), 0.15f);
  }

  INLINE Lanes window(float low, float high) {
    const Lanes half = mix(0.89f * s.w, s.roof_w(), saturate((z - s.belt()) * (1.f / (s.height - s.belt())))) - s.pick(45, 0.07f, 0.17f);
    const Lanes v = z - 0.5f * (low + high), glass = shape(f.u, v, half, 0.5f * (high - low), 0.08f);
    if (!any_positive(glass)) return glass;
    // Through clear glass shows the far window, less the head rests and the mirror.
    const Lanes seats = max(shape(y - 0.37f, z - low, 0.12f, 0.55f * (high - low), 0.07f), shape(f.u, z - high + 0.1f, 0.11f, 0.035f));
    const Lanes through = shape(f.u, v - 0.02f, 0.78f * half, 0.3f * (high - low), 0.06f) * (1.f - seats);
    paint(glass, grey(0.04f), s.pick(46, 0.5f, 1.6f));
    shine(glass * through * (s.boxy() ? 0.f : saturate(s.pick(47, -0.25f, 0.33f))), vec(light.look.sky_horizon));
    return glass;
  }

  INLINE void plate(float height, bool lit) {
    const bool wide = s.has(48, 0.5f);
    const float half_u = wide ? 0.26f : 0.155f, half_v = wide ? 0.056f : 0.078f;
    darken(shape(f.u, z - height - 0.012f, half_u + s.pick(49, 0.015f, 0.14f), half_v + 0.035f), s.pick(50, 0.15f, 0.7f));
    const Lanes where = shape(f.u, z - height, half_u, half_v);
    if (!any_positive(where)) return;
    const Lanes strokes = saturate(0.55f + light.noise(light.textures.grain, f, 130.f, 60.f, s.style)) * cover_periodic(f.u, f.footprint_u, 0.28f * half_u, 0.21f * half_u);
    const Lanes3 face = Lanes3(s.has(51, 0.82f) ? grey(0.85f) : Rgb{0.85f, 0.7f, 0.15f}) * (1.f - 0.9f * strokes * shape(f.u, z - height, 0.86f * half_u, 0.6f * half_v));
    paint(where, face, 0.2f);
    shine(where * (0.45f * retroreflected() + (lit && is(kLightsOn) ? 0.25f * light.look.darkness : 0.f)), face);
  }

  // `core` is the part round the bulb, which burns out toward white.
  INLINE void tail_lamp(const Lanes& where, const Lanes& core) {
    paint(where, Lanes3(Rgb{s.pick(52, 0.25f, 0.55f), 0.05f, 0.06f}) * (0.8f + 0.4f * core), 0.7f);
    const float dark = light.look.darkness, gain = s.lamp_gain();
    if (is(kBraking)) shine(where * gain, mix(Rgb{0.85f, 0.09f, 0.07f}, Rgb{1.2f, 0.3f + 0.45f * dark, 0.2f + 0.3f * dark}, core));
    else if (is(kLightsOn)) shine(where * (gain * (0.35f + 0.65f * dark)), mix(Rgb{0.5f, 0.04f, 0.03f}, Rgb{0.9f, 0.17f, 0.1f}, core));
    else shine(where * retroreflected(), Rgb{0.2f, 0.02f, 0.02f});
  }

  INLINE void rear() {
    const float belt = s.belt(), bumper = s.bumper(), w = s.w;
    const float door = w * (s.upright() ? 0.76f : s.pick(53, 0.55f, 0.75f));
    darken(across(y - door, 0.006f) * between(bumper, s.boxy() ? s.height - 0.1f : belt), 0.6f);
    if (s.model() == kVan) darken(across(f.u, 0.008f) * between(bumper, s.height - 0.1f), 0.7f);
    if (any_positive(z + f.footprint_v - belt)) {
      if (!s.boxy() || s.has(54, 0.55f)) {
        const float low = s.model() == kBus ? 0.65f * s.height : belt + 0.07f;
        const Lanes glass = window(low, std::min(s.height - 0.13f, low + 0.65f));
        if (!s.upright() && s.model() != kSaloon) darken(glass * shape(f.u - 0.18f, z - low - 0.04f - 0.08f * f.u, 0.2f, 0.012f), 0.9f);  // wiper
      } else if (s.has(55, 0.6f)) {
        lettering(belt + 0.35f, 0.65f * w, 0.18f);
      }
      if (s.has_high_lamp()) {
        const Lanes high = shape(f.u, z - s.high_lamp_z(), s.pick(56, 0.1f, 0.22f), 0.022f);
        paint(high, Rgb{0.25f, 0.04f, 0.04f}, 0.5f);
        if (is(kBraking)) shine(high, Rgb{1.3f, 0.25f, 0.17f});
      }
    }
    if (!any_positive(belt + 0.1f + f.footprint_v - z)) return;
    if (s.model() == kBus) darken(shape(f.u, z - 0.5f * (bumper + belt) - 0.15f, 0.6f * w, 0.25f) * cover_periodic(z, f.footprint_v, 0.07f, 0.04f), 0.7f);
    const float half_u = s.lamp_half_width(), half_v = s.lamp_half_height(), height = s.lamp_z();
    const float crease = belt - s.pick(57, 0.12f, 0.3f);
    darken(across(f.u, door) * between(crease - 0.03f, crease), 0.35f);
    if (s.has(58, 0.4f)) paint(shape(f.u, z - crease - 0.012f, 0.8f * door, 0.014f), grey(0.7f), 2.f);  // chrome
    paint(shape(f.u, z - belt + 0.09f, 0.05f, 0.035f, 0.035f) + 0.6f * shape(f.u - 0.75f * door, z - bumper - 0.1f, 0.08f, 0.012f), grey(0.6f), 1.5f);  // badges
    const bool spare = s.model() == kSuv && s.has(59, 0.25f);
    plate(spare || s.model() == kPickup || s.has(60, 0.4f) ? bumper - 0.13f : std::min(bumper + 0.16f, belt - 0.2f), true);

    const Lanes u = y - s.lamp_y(), v = z - height - (s.tall_lamps() ? 0.f : s.pick(61, -0.08f, 0.3f)) * u;
    const float least = std::min(half_u, half_v);
    const Lanes lamp = !s.tall_lamps() && s.has(62, 0.14f) ? shape(abs(u) - 0.5f * half_u, v, least, least, least)
                                                           : shape(u, v, half_u, half_v, least * s.pick(63, 0.1f, 1.f));
    const Lanes bar = !s.upright() && s.has(64, 0.15f) ? shape(f.u, z - height - 0.5f * half_v, s.lamp_y(), 0.018f) : Lanes(0.f);
    if (any_positive(lamp + bar)) {
      const Lanes clear = lamp * shape(u + 0.2f * half_u, v + 0.5f * half_v, 0.7f * half_u, 0.25f * half_v) * (s.has(65, 0.7f) ? 1.f : 0.f);
      tail_lamp(max(lamp - clear, bar), shape(u, v - 0.2f * half_v, 0.55f * half_u, 0.45f * half_v, 0.4f * least));
      paint(clear, s.has(66, 0.7f) ? grey(0.6f) : Rgb{0.7f, 0.38f, 0.08f}, 0.8f);
    }
    const Lanes reflector = shape(y - 0.76f * w, z - s.floor() - 0.17f, 0.08f, 0.018f) * (s.has(67, 0.7f) ? 1.f : 0.f);
    paint(reflector, Rgb{0.4f, 0.05f, 0.05f}, 0.4f), shine(reflector * retroreflected(), Rgb{0.6f, 0.06f, 0.04f});
    paint(shape((s.has(68, 0.5f) ? y : f.u) - 0.55f * w, z - s.floor() - 0.05f, 0.055f, 0.035f, 0.035f), grey(s.pick(69, 0.05f, 0.6f)), 0.5f);  // exhaust
    if (spare) {
      const Lanes aside = f.u - s.pick(70, 0.f, 0.2f), up = z - belt + 0.24f;
      paint(shape(aside, up, 0.34f, 0.34f, 0.34f), grey(0.07f), 0.15f);
      paint(shape(aside, up, 0.21f, 0.21f, 0.21f), s.has(71, 0.5f) ? surface.colour * 0.8f : grey(0.4f), 0.8f);
    }
  }

  INLINE void front() {
    window(s.belt() + 0.06f, s.height - (s.model() >= kBus ? 0.35f : 0.1f));
    const float height = s.headlamp_z();
    const Lanes grille = shape(f.u, z - height + 0.05f, s.w * s.pick(72, 0.35f, 0.52f), s.pick(73, 0.07f, 0.2f), 0.05f);
    paint(grille, grey(0.05f + s.pick(74, 0.f, 0.4f) * cover_periodic(z, f.footprint_v, 0.07f, 0.02f)), 0.2f);
    if (s.has(75, 0.7f)) plate(s.floor() + 0.15f, false);
    const Lanes lamp = shape(y - 0.73f * s.w, z - height, s.pick(76, 0.1f, 0.19f), s.pick(77, 0.05f, 0.09f), 0.05f);
    paint(lamp, grey(0.6f), 1.5f);
    if (is(kLightsOn)) shine(lamp, Rgb{1.1f, 1.05f, 0.95f});
  }

  INLINE void side() {
    const float belt = s.belt(), r = s.wheel_radius() + 0.06f;
    const Lanes up = saturate((z - belt) * (1.f / (s.height - belt)));
    const Lanes ahead = s.l - s.bonnet() - 0.2f - s.screen_rake() * up;
    const Lanes behind = s.model() == kVan && !s.has(54, 0.3f) ? Lanes(0.2f * s.l) : s.deck() - s.l + 0.3f + s.rake() * up;
    const Lanes pillars = cover_periodic(f.u + 0.2f, f.footprint_u, s.model() == kBus ? 1.4f : 1.05f, 0.09f);
    darken(cover_periodic(f.u + 0.16f, f.footprint_u, 1.05f, 0.014f) * across(f.u, 0.55f * s.l), 0.6f);
    paint(cover(f.u, f.footprint_u, behind, ahead) * between(belt + 0.05f, s.height - (s.boxy() ? 0.35f : 0.11f)) * (1.f - pillars), grey(0.05f), 1.1f);
    paint(shape(y - s.axle(), z - r + 0.06f, r, r, r), grey(0.03f), 0.f);
    tail_lamp(shape(f.u + s.l, z - s.lamp_z(), s.upright() ? 0.2f : 0.4f, 0.8f * s.lamp_half_height()) * (s.model() > kBus ? 0.f : 1.f), 0.f);
  }

  INLINE void lettering(float height, float half_u, float half_v) {
    const Lanes where = shape(f.u, z - height, half_u, half_v);
    if (!any_positive(where)) return;
    const Lanes strokes = saturate(0.5f + 1.5f * light.noise(light.textures.clouds, f, 25.f / half_v, 12.f / half_v, s.style + 1));
    paint(where * (s.has(78, 0.3f) ? 0.6f + 0.4f * strokes : strokes * cover_periodic(z - height + half_v, f.footprint_v, half_v, 0.75f * half_v)), s.hue(79), 0.3f);
  }

  INLINE void cargo(bool doors, const Lanes& mottle) {
    colour = colour * (1.f + 0.035f * mottle), gloss = 0.25f;
    if (s.height > 2.f && s.has(80, 0.6f)) lettering(0.68f * s.height, (doors ? 0.7f * s.w : 0.5f * s.l), s.pick(81, 0.15f, 0.5f));
    if (!doors) return darken(cover_periodic(f.u, f.footprint_u, s.pick(82, 0.3f, 1.3f), 0.04f), s.pick(83, 0.f, 0.4f));
    darken(max(1.f - across(f.u, s.w - 0.08f), between(s.height - 0.1f, 9.f)), s.pick(84, 0.15f, 0.6f));
    if (s.has(85, 0.4f)) {  // a roller shutter, or two doors with locking bars and hinges
      darken(cover_periodic(z, f.footprint_v, s.pick(86, 0.15f, 0.45f), 0.02f), 0.45f);
    } else {
      darken(across(f.u, 0.015f), 0.8f), darken(across(abs(y - 0.45f) - 0.2f, 0.016f), 0.45f);
      darken(across(y - s.w + 0.16f, 0.12f) * cover_periodic(z, f.footprint_v, 0.62f, 0.06f), 0.5f);
    }
    if (s.model() != kTowing && s.has(87, 0.55f)) {  // reflective tape
      const float bed = s.pick(19, 0.95f, 1.25f);
      const Lanes tape = between(bed + 0.03f, bed + 0.09f);
      const Lanes3 stripes = mix(grey(0.8f), Rgb{0.7f, 0.08f, 0.06f}, cover_periodic(f.u, f.footprint_u, 0.5f, 0.28f));
      paint(tape, stripes, 0.3f), shine(tape * retroreflected() * 0.7f, stripes);
    }
    if (s.height > 2.5f && is(kLightsOn)) shine(shape(y - s.w + 0.1f, z - s.height + 0.07f, 0.05f, 0.035f) * light.look.darkness, Rgb{1.3f, 0.2f, 0.1f});
  }

  INLINE void lamp_beam() {
    gloss = 0.1f;
    const Lanes u = y - s.w + 0.24f, v = z - s.height;
    const bool round = s.has(62, 0.5f);
    tail_lamp(round ? shape(abs(u) - 0.09f, v, 0.07f, 0.07f, 0.07f) : shape(u, v, 0.17f, 0.065f), shape(abs(u) - 0.09f, v, 0.04f, 0.04f));
    plate(s.height, true);
  }

  // Here u and v run from 0 to 1, across a limb and along it.
  INLINE Lanes3 figure(int part) {
    const Look& look = light.look;
    const Vec3 to_sun = vec(look.sun_direction);
    const Lanes out = min(max(2.f * f.u - 1.f, -1.f), 1.f), bulge = 1.f - square(out);
    sun = saturate(0.25f + 0.7f * out * dot(light.raster.right, to_sun) - 0.8f * bulge * dot(light.raster.forward, to_sun) - 0.2f * to_sun.z);
    if (part == kHead) {
      const Vec3 ahead{std::cos(surface.grain), std::sin(surface.grain), 0.f};
      const Lanes face = saturate(0.5f + 3.f * (out * dot(light.raster.right, ahead) - bulge * dot(light.raster.forward, ahead))) * between(-1.f, 0.68f);
      colour = mix(colour, Lanes3(surface.second_colour) * (1.f - 0.35f * between(0.48f, 0.58f)), face);
    } else {
      colour = colour * (1.f + 0.08f * light.noise(light.textures.clouds, f, 25.f, 50.f, s.style));
    }
    if (part == kJacket && s.has(30, 0.2f)) {  // a reflective vest
      const Lanes bands = between(0.2f, 0.29f) + between(0.48f, 0.57f);
      colour = mix(s.has(31, 0.6f) ? Rgb{0.8f, 0.95f, 0.15f} : Rgb{1.f, 0.42f, 0.1f}, grey(0.75f), bands);
      shine((bands + 0.15f) * retroreflected(), colour);
    } else if (part == kJacket && s.has(32, 0.3f)) {
      colour = mix(colour, s.hue(33), cover_periodic(z, f.footprint_v, s.pick(34, 0.12f, 1.2f), s.pick(35, 0.05f, 0.3f)));
    }
    shine(0.3f * retroreflected(), colour + grey(0.18f));  // stray light from above the beam; even black cloth returns some
    return colour * (0.72f + 0.28f * bulge);
  }
};

}  // namespace render
