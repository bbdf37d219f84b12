// Everything that stands on the ground: walls, buildings, trees and vehicles.
#pragma once

#include "light.h"
#include "shade_road_user.h"

namespace render {

struct ObjectShader : Light {
  INLINE Lanes3 shade(const Surface& surface, const Fragments& f) const {
    const int style = surface.style & 0xffff;
    Lanes3 albedo, emitted = Rgb{};
    Lanes sun = surface.sun;
    switch (surface.material) {
      case Material::Emissive:
        return surface.colour;
      case Material::Rough: {
        const Lanes patches = noise(textures.clouds, f, 3.f, 6.f, style), grain = surface.grain * noise(textures.grain, f, 12.f, 18.f, style);
        albedo = mix(surface.colour, surface.second_colour, smooth(0.4f + 0.4f * patches + grain)) * (1.f + grain);
        if (surface.period > 0.f) albedo = albedo * (1.f - 0.55f * cover_periodic(f.u, f.footprint_u, surface.period, 0.08f * surface.period));
        break;
      }
      case Material::Facade:
        albedo = facade(surface.colour, style, f, emitted);
        break;
      case Material::Foliage: {
        const float scale = 40.f + 5.f * surface.period;
        const Lanes leaves = noise(textures.grain, f, scale, scale, style);
        albedo = Lanes3(surface.colour) * max(0.95f + 0.22f * leaves, 0.2f);
        sun = saturate(0.1f + 0.7f * f.v + 0.35f * leaves + (f.u - 0.5f) * bound(-look.shadow_dd, -0.7f, 0.7f));
        break;
      }
      default:
        albedo = surface.material == kRoadUser ? RoadUserShader{*this, surface, f, emitted, sun}.albedo() : vehicle(surface, f, emitted);
    }
    return albedo * (Lanes3(vec(look.sunlight)) * sun + vec(look.ambient) + grey(headlight(f.ray, f.depth))) + emitted;
  }

  INLINE Lanes3 facade(Rgb colour, int style, const Fragments& f, Lanes3& emitted) const {
    const float bay = 1.6f + 2.8f * chance(style, 4), storey = 2.7f + chance(style, 5);
    const Lanes along = f.u - 0.6f, up = f.v - 0.9f;
    const Lanes window = cover_periodic(along, f.footprint_u, bay, bay * (0.3f + 0.55f * chance(style, 6))) *
                         cover_periodic(up, f.footprint_v, storey, storey * (0.35f + 0.35f * chance(style, 7)));
    const Lanes room = saturate(0.5f + 0.3f * textures.grain.sample(floor(along / bay) * 29.f + static_cast<float>(style), floor(up / storey) * 41.f, 1.f, 1.f));
    emitted = Lanes3(Rgb{0.7f, 0.6f, 0.4f}) * (window * above(room, 0.75f) * look.darkness);
    const Lanes3 wall = Lanes3(colour) * (1.f + 0.07f * noise(textures.grain, f, 5.f, 8.f, style));
    return mix(wall, Lanes3(Rgb{0.9f, 1.f, 1.15f}) * (0.08f + 0.35f * square(room)), window);
  }

  // A rectangle on a face, mirrored about the face's middle.
  static INLINE Lanes panel(const Fragments& f, float inner, float outer, float low, float high) {
    return cover(abs(f.u - 0.5f), f.footprint_u, inner, outer) * cover(f.v, f.footprint_v, low, high);
  }

  INLINE Lanes3 vehicle(const Surface& surface, const Fragments& f, Lanes3& emitted) const {
    const int style = surface.style;
    if (surface.material == Material::Wheel) {
      return grey(mix(0.2f + 0.4f * chance(style, 7), 0.07f, smooth((length(f.u - 0.5f, f.v - 0.5f) - 0.26f) * 12.f)));
    }
    const Lanes sheen = noise(textures.clouds, f, 22.f, 70.f, style);
    if (surface.material == Material::Glass) {
      const Lanes3 glass = mix(grey(0.07f), Rgb{0.45f, 0.5f, 0.58f}, saturate(square(chance(style, 6)) * f.v + 0.08f * sheen + 0.08f));
      return mix(surface.colour, glass, panel(f, -1.f, 0.43f, 0.1f, 0.86f));
    }
    Lanes3 albedo = Lanes3(surface.colour) * (0.68f + 0.4f * f.v + 0.07f * sheen) + grey(0.05f * f.v + 0.025f * sheen);
    if (surface.material == Material::Bodywork) return albedo;

    const bool tail = surface.material == Material::Tail;
    const float lamp_low = 0.5f + 0.22f * chance(style, 8), plate_low = 0.2f + 0.35f * chance(style, 9);
    albedo = mix(albedo, grey(0.09f), panel(f, -1.f, 1.f, -1.f, 0.1f + 0.25f * chance(style, 10)));
    albedo = albedo * (1.f - 0.35f * panel(f, -1.f, 1.f, 0.42f, 0.47f));
    if (!tail) albedo = mix(albedo, grey(0.1f), panel(f, -1.f, 0.24f, 0.45f, 0.8f));
    const Rgb plate = chance(style, 11) < 0.8f ? grey(0.75f) : Rgb{0.8f, 0.7f, 0.2f};
    albedo = mix(albedo, plate, panel(f, -1.f, 0.08f + 0.06f * chance(style, 12), plate_low, plate_low + 0.19f));
    const Lanes lamp = panel(f, 0.22f + 0.17f * chance(style, 13), 0.49f, lamp_low, lamp_low + 0.15f + 0.14f * chance(style, 14));
    emitted = Lanes3(tail ? Rgb{0.8f, 0.13f, 0.08f} : grey(0.9f)) * (lamp * surface.glow);
    return mix(albedo, tail ? Rgb{0.45f, 0.1f, 0.1f} : grey(0.7f), lamp);
  }
};

}  // namespace render
