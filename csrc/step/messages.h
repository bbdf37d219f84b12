// Fill a message that is already laid out, and find the fields of one that has arrived. Little-endian, as the wire is.
#pragma once

#include <cstddef>
#include <cstdint>

namespace step {

// `out` gets the values, raised to `floor`. NaN stays NaN.
void copy_floored(const float* values, size_t count, float floor, float* out);

// out[i][j] is the sum over k < depth of weights[i][k] * values[k][j].
void weigh_rows(const double* weights, size_t rows, size_t depth, const float* values, size_t columns, double* out);

struct FloatMove {
  uint32_t to, source;  // in floats
};

struct ByteMove {
  uint32_t to, source;  // in bytes
  uint32_t factor;  // 1 moves a byte of a number. A higher power of two moves a flag to that bit
};

void move_floats(const FloatMove* moves, size_t count, const uint8_t* floats, uint8_t* message);

// By exclusive or, which is how Cap'n Proto stores a field against its default.
void move_bytes(const ByteMove* moves, size_t count, const uint8_t* bytes, uint8_t* message);

// A Cap'n Proto struct, by byte offsets into its message.
struct Struct {
  int64_t data, data_bytes, pointers;
};

struct FloatList {
  int64_t data, count;
};

// These follow only the plain case: one segment, and pointers that stay inside it. They return false for all else,
// damaged or not.
struct Message {
  const uint8_t* bytes;
  int64_t size;

  bool root(Struct& found) const;
  bool child(const Struct& parent, int64_t pointer, Struct& found) const;
  bool floats(const Struct& parent, int64_t pointer, FloatList& found) const;

  // A field of 1 to 64 bits that starts at `index` times its size. Past the end of an older, shorter struct it is zero.
  uint64_t field(const Struct& parent, int64_t index, int bits) const;
};

}  // namespace step
