// Queues pixels by the surface that they see, and shades each queue eight at a time.
#include "shade.h"

#include "shade_ground.h"
#include "shade_object.h"
#include "shade_sky.h"

namespace render {
namespace {

struct Packet {
  int count;
  int16_t x[kLanes], y[kLanes];
  int32_t sample[kLanes];
  float share[kLanes];  // of the pixel's four samples
};

struct Shaders {
  SkyShader sky;
  GroundShader ground;
  ObjectShader object;
};

struct Planes {
  Lanes per_x, per_y, offset;
  INLINE Planes(const Triangle* const (&t)[kLanes], Plane Triangle::*plane)
      : per_x(gather(t, plane, &Plane::per_x)), per_y(gather(t, plane, &Plane::per_y)), offset(gather(t, plane, &Plane::offset)) {}
  INLINE Lanes at(const Lanes& x, const Lanes& y) const { return per_x * x + per_y * y + offset; }

  static INLINE Floats gather(const Triangle* const (&t)[kLanes], Plane Triangle::*p, float Plane::*c) {
    return Floats{t[0]->*p.*c, t[1]->*p.*c, t[2]->*p.*c, t[3]->*p.*c, t[4]->*p.*c, t[5]->*p.*c, t[6]->*p.*c, t[7]->*p.*c};
  }
};

INLINE void interpolate(const Raster& raster, const Packet& packet, const Lanes& x, const Lanes& y, Fragments& f) {
  const Triangle* triangles[kLanes];
  for (int i = 0; i < kLanes; ++i) triangles[i] = &raster.triangles[raster.visible[packet.sample[i]]];
  const float* seen = raster.inverse_depth.data();
  const int32_t* i = packet.sample;
  const Lanes sampled = Floats{seen[i[0]], seen[i[1]], seen[i[2]], seen[i[3]], seen[i[4]], seen[i[5]], seen[i[6]], seen[i[7]]};
  const Planes w(triangles, &Triangle::inverse_depth), u(triangles, &Triangle::u_by_depth), v(triangles, &Triangle::v_by_depth);
  f.depth = 1.f / max(w.at(x, y), 0.5f * sampled);  // the pixel's centre may lie off the triangle, even past its horizon
  f.u = u.at(x, y) * f.depth;
  f.v = v.at(x, y) * f.depth;
  f.footprint_u = length(u.per_x - f.u * w.per_x, u.per_y - f.u * w.per_y) * f.depth + 1e-4f;
  f.footprint_v = length(v.per_x - f.v * w.per_x, v.per_y - f.v * w.per_y) * f.depth + 1e-4f;
}

// A null surface is the sky.
FOR_EACH_CPU void flush(const Raster& raster, const Shaders& shaders, const Surface* surface, Packet& packet, Rgb* image) {
  for (int i = packet.count; i < kLanes; ++i) packet.x[i] = packet.x[0], packet.y[i] = packet.y[0], packet.sample[i] = packet.sample[0];
  const int16_t *px = packet.x, *py = packet.y;
  const Lanes x = to_lanes(Ints{px[0], px[1], px[2], px[3], px[4], px[5], px[6], px[7]});
  const Lanes y = to_lanes(Ints{py[0], py[1], py[2], py[3], py[4], py[5], py[6], py[7]});
  const View& view = raster.view;
  Fragments f;
  f.ray = Lanes3(raster.right * (1.f / view.focal_px)) * (x - view.cx) + Lanes3(raster.down * (1.f / view.focal_px)) * (y - view.cy) + raster.forward;
  Lanes3 colour;
  if (surface) {
    interpolate(raster, packet, x, y, f);
    colour = surface->material == Material::Ground ? shaders.ground.shade(f) : shaders.object.shade(*surface, f);
    colour = shaders.sky.through_haze(colour, f.depth);
  } else {
    colour = shaders.sky.shade(f.ray);
  }
  for (int i = 0; i < packet.count; ++i) {
    Rgb& pixel = image[py[i] * view.width + px[i]];
    pixel = pixel + Rgb{colour.x[i], colour.y[i], colour.z[i]} * packet.share[i];
  }
  packet.count = 0;
}

}  // namespace

void shade(const Raster& raster, const Road& road, const Look& look, const MarkIndex& fixed, const MarkIndex& moving, float smear_m,
           std::vector<Rgb>& image) {
  const Light light{raster, look, textures()};
  const Shaders shaders{{light}, {light, road, fixed, moving, smear_m}, {light}};
  const int width = raster.view.width, height = raster.view.height;
  image.assign(width * height, Rgb{});
  // Queue 0 is the sky's, and queue n + 1 that of surface n.
  std::vector<Packet> queues(raster.surfaces.size() + 1);
  std::vector<int> queue_of{0};
  for (const Triangle& triangle : raster.triangles) queue_of.push_back(triangle.surface + 1);
  const auto empty = [&](size_t queue) { flush(raster, shaders, queue ? &raster.surfaces[queue - 1] : nullptr, queues[queue], image.data()); };
  const auto enqueue = [&](int queue, int x, int y, int sample, float share) {
    Packet& packet = queues[queue];
    const int i = packet.count++;
    packet.x[i] = static_cast<int16_t>(x), packet.y[i] = static_cast<int16_t>(y), packet.sample[i] = sample, packet.share[i] = share;
    if (i + 1 == kLanes) empty(queue);
  };
  const int32_t* visible = raster.visible.data();
  for (int y = 0; y < height; ++y) {
    for (int x = 0; x < width; ++x) {
      const int first = 4 * y * width + 2 * x, samples[4] = {first, first + 1, first + 2 * width, first + 2 * width + 1};
      const int32_t triangle = visible[first];
      if ((triangle == visible[samples[1]]) & (triangle == visible[samples[2]]) & (triangle == visible[samples[3]])) {
        enqueue(queue_of[triangle + 1], x, y, first, 1.f);
        continue;
      }
      int seen[4];
      for (int i = 0; i < 4; ++i) seen[i] = queue_of[visible[samples[i]] + 1];
      if ((seen[0] == seen[1]) & (seen[0] == seen[2]) & (seen[0] == seen[3])) {
        enqueue(seen[0], x, y, first, 1.f);
        continue;
      }
      for (int i = 0; i < 4; ++i) {
        if (std::find(seen, seen + i, seen[i]) == seen + i) enqueue(seen[i], x, y, samples[i], 0.25f * std::count(seen + i, seen + 4, seen[i]));
      }
    }
  }
  for (size_t queue = 0; queue < queues.size(); ++queue) {
    if (queues[queue].count) empty(queue);
  }
}

}  // namespace render
