// A software renderer of road scenes. A scene never changes once built, so threads may share it.
#pragma once

#include <vector>

#include "marks.h"

namespace render {

struct Table {  // rows of floats, laid out as one of the structs in scene.h
  const float* data;
  size_t rows, columns;
};

class Renderer {
 public:
  // Throws std::invalid_argument when a table has the wrong shape.
  Renderer(Table stations, Table tracks, Table marks, Table ribbons, Table props, const Look& look);

  // Writes I420 (height * 3 / 2, width), depth (height, width) and surface classes (height / 4, width / 4).
  void render(const View& view, const Sensor& sensor, Table vehicles, uint8_t* i420, float* depth, uint8_t* classes) const;

 private:
  Look look_;
  Road road_;
  std::vector<Ribbon> ribbons_;
  std::vector<Prop> props_;
  MarkIndex marks_;
};

}  // namespace render
