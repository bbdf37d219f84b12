// A software renderer of road scenes. A scene never changes once built, so threads may share it.
#pragma once

#include <vector>

#include "marks.h"
#include "streets.h"

namespace render {

struct Table {  // rows of floats, laid out as one of the structs in scene.h
  const float* data;
  size_t rows, columns;
};

class Renderer {
 public:
  // `stations` may have two more columns: the number of the station's street, and whether it has ground. The first street
  // is then the one that a view's s and lanes are on. Without them, it draws as version 1 of the generator did.
  // Throws std::invalid_argument when a table has the wrong shape.
  Renderer(Table stations, Table tracks, Table marks, Table ribbons, Table props, const Look& look);

  // Writes I420 (height * 3 / 2, width), depth (height, width) and surface classes (height / 4, width / 4).
  void render(const View& view, const Sensor& sensor, Table vehicles, uint8_t* i420, float* depth, uint8_t* classes) const;

 private:
  void draw_road(Raster& raster, const std::vector<Prop>& vehicles) const;
  void draw_streets(Raster& raster, View& view, const std::vector<Prop>& vehicles) const;
  std::vector<Mark> with_shadows(std::vector<Mark> marks, const std::vector<Ribbon>& ribbons, const std::vector<Prop>& props) const;

  Look look_;
  Road road_;
  std::vector<Street> streets_;
  float plain_z_;
  std::vector<Ribbon> ribbons_;
  std::vector<Prop> props_;
  MarkIndex marks_;
};

}  // namespace render
