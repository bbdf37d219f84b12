// One pass from a YUV 4:2:0 picture to the packed model input. docs/preprocessing.md describes the method.
#pragma once

#include <cstddef>
#include <cstdint>

namespace warp {

constexpr std::ptrdiff_t kMaxSidePx = 16384;
constexpr int kPackedPlanes = 6;

// Strides are in bytes and may be zero or negative. Only the bytes from a row's first sample to its last are read.
struct Plane {
  const uint8_t* data;
  std::ptrdiff_t width, height, row_stride, column_stride;
};

struct Picture {
  Plane y, u, v;
  bool full_range;
};

// Six contiguous planes of this size: Y[0::2,0::2], Y[1::2,0::2], Y[0::2,1::2], Y[1::2,1::2], U, V.
struct Packed {
  uint8_t* data;
  std::ptrdiff_t width, height;
};

enum class Path { kScalar, kAvx2, kNeon };

bool is_supported(Path path);

// `camera_from_model` is row-major, with pixel centres at integers and a positive third coordinate ahead of the camera.
// Returns null, or why the arguments were refused; then no pixel has been read or written. Keeps no state.
const char* warp_picture(const Picture& picture, const double* camera_from_model, const Packed& out, Path path);

}  // namespace warp
