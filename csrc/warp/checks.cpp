#include "checks.h"

#include <algorithm>
#include <cmath>

namespace warp {
namespace {

// The SIMD paths address a plane with 32-bit offsets.
constexpr std::ptrdiff_t kMaxPlaneBytes = INT32_MAX;

bool within(std::ptrdiff_t value, std::ptrdiff_t low, std::ptrdiff_t high) { return low <= value && value <= high; }

const char* find_plane_problem(const Plane& plane, const Packed& out) {
  if (plane.data == nullptr) return "a plane has no data";
  if (!within(plane.row_stride, -kMaxPlaneBytes, kMaxPlaneBytes) ||
      !within(plane.column_stride, -kMaxPlaneBytes, kMaxPlaneBytes)) {
    return "a plane's stride is 2 GiB or more";
  }
  const int64_t down = int64_t{plane.row_stride} * (plane.height - 1);
  const int64_t across = int64_t{plane.column_stride} * (plane.width - 1);
  const int64_t bytes = std::abs(down) + std::abs(across) + 1;
  if (bytes > kMaxPlaneBytes) return "a plane spans 2 GiB or more";

  const uintptr_t begin =
      reinterpret_cast<uintptr_t>(plane.data) + std::min<int64_t>(down, 0) + std::min<int64_t>(across, 0);
  const uintptr_t out_begin = reinterpret_cast<uintptr_t>(out.data);
  const bool overlaps = begin < out_begin + kPackedPlanes * out.width * out.height && out_begin < begin + bytes;
  return overlaps ? "the output overlaps the picture" : nullptr;
}

}  // namespace

const char* find_problem(const Picture& picture, const double* camera_from_model, const Packed& out) {
  if (!within(picture.y.width, 1, kMaxSidePx) || !within(picture.y.height, 1, kMaxSidePx)) {
    return "the picture must be 1 to 16384 px a side";
  }
  for (const Plane& chroma : {picture.u, picture.v}) {
    if (chroma.width != (picture.y.width + 1) / 2 || chroma.height != (picture.y.height + 1) / 2) {
      return "chroma planes must be half the size of the luma plane, rounded up";
    }
  }
  if (!within(out.width, 1, kMaxSidePx / 2) || !within(out.height, 1, kMaxSidePx / 2)) {
    return "the model frame must be 2 to 16384 px a side";
  }
  if (out.data == nullptr) return "the output has no data";
  for (const Plane& plane : {picture.y, picture.u, picture.v}) {
    if (const char* problem = find_plane_problem(plane, out)) return problem;
  }
  const double* end = camera_from_model + 9;
  if (!std::all_of(camera_from_model, end, [](double value) { return std::isfinite(value); })) {
    return "the warp matrix is not finite";
  }
  if (std::all_of(end - 3, end, [](double value) { return value == 0; })) return "the warp matrix has no depth row";
  return nullptr;
}

}  // namespace warp
