// One step of backward induction on a grid of speed, heading and position.
#pragma once

#include <cstddef>

namespace bellman {

struct Shape {
  int speeds, headings, rows, columns, actions;
};

// What one action does at one speed and heading, in cells. It does the same at every position.
struct Move {
  float speed, heading;  // where it ends
  float rows, columns;   // how far it goes
  float reward;
};

// values = rewards + max over actions of (move.reward + discount * next, interpolated among its 16 neighbours).
// Tables are (speeds, headings, rows, columns), and moves (speeds, headings, actions). Outside the grid, `next` is 0.
// `values` must not overlap `next`.
void backup(const Shape& shape, const float* next, const float* rewards, const Move* moves, float discount, float* values);

}  // namespace bellman
