// Splits a picture into rows of work and hands them to the chosen path.
#include "warp.h"

#include <algorithm>
#include <cmath>

#include "box.h"
#include "checks.h"

namespace warp {
namespace {

RowFilter row_filter(Path path) {
#if defined(__x86_64__)
  if (path == Path::kAvx2 && __builtin_cpu_supports("avx2")) return filter_row_avx2;
#elif defined(__aarch64__)
  if (path == Path::kNeon) return filter_row_neon;  // every AArch64 CPU has it
#endif
  return path == Path::kScalar ? filter_row_scalar : nullptr;
}

// The homography between two planes whose samples are each `pitch` luma pixels wide, and centred on those pixels.
class PlaneMap {
 public:
  PlaneMap(const double* camera_from_model, int pitch) : pitch_(pitch) {
    // A homography's scale is free. Removing it keeps any finite matrix within the range of a float.
    double largest = 0;
    for (int i = 0; i < 9; ++i) largest = std::max(largest, std::abs(camera_from_model[i]));
    for (int i = 0; i < 9; ++i) matrix_[i] = camera_from_model[i] / largest;
  }

  Row row(int y, int first_column, int column_step, int count, uint8_t* first_out, uint8_t* second_out) const {
    const double centre = (pitch_ - 1) / 2.0;
    return {map(centre, pitch_ * y + centre, 1), map(pitch_, 0, 0), map(0, pitch_, 0), first_column, column_step, count,
            {first_out, second_out}};
  }

 private:
  Point map(double x, double y, double w) const {
    const auto dot = [&](const double* row) { return product(row[0], x) + product(row[1], y) + product(row[2], w); };
    const double depth = dot(matrix_ + 6);
    const auto from_corner = [&](double centred) { return (centred + product(depth, 0.5)) * (kPixel / pitch_); };
    return {static_cast<float>(from_corner(dot(matrix_))), static_cast<float>(from_corner(dot(matrix_ + 3))),
            static_cast<float>(depth)};
  }

  double matrix_[9];
  int pitch_;
};

constexpr float kLumaGain = 255.0f / 219, kLumaBias = kRound - 16 * 255.0 / 219;
constexpr float kChromaGain = 255.0f / 224, kChromaBias = kRound + 128 - 128 * 255.0 / 224;

}  // namespace

bool is_supported(Path path) { return row_filter(path) != nullptr; }

const char* warp_picture(const Picture& picture, const double* camera_from_model, const Packed& out, Path path) {
  const RowFilter filter = row_filter(path);
  if (filter == nullptr) return "this CPU cannot run the requested path";
  if (const char* problem = find_problem(picture, camera_from_model, out)) return problem;

  const bool full = picture.full_range;
  const auto width = static_cast<float>(picture.y.width * kPixel);
  const auto height = static_cast<float>(picture.y.height * kPixel);
  const Source luma{{picture.y, {}}, 1, width, height, full ? 1 : kLumaGain, full ? kRound : kLumaBias, 0};
  const Source chroma{
      {picture.u, picture.v}, 2, width / 2, height / 2, full ? 1 : kChromaGain, full ? kRound : kChromaBias, 128};
  const PlaneMap luma_map(camera_from_model, 1), chroma_map(camera_from_model, 2);
  const auto out_row = [&](int plane, int y) { return out.data + (plane * out.height + y) * out.width; };
  const int count = static_cast<int>(out.width);

  for (int y = 0; y < 2 * out.height; ++y) {
    for (int phase = 0; phase < 2; ++phase) {
      filter(luma, luma_map.row(y, phase, 2, count, out_row(2 * phase + y % 2, y / 2), nullptr));
    }
  }
  for (int y = 0; y < out.height; ++y) filter(chroma, chroma_map.row(y, 0, 1, count, out_row(4, y), out_row(5, y)));
  return nullptr;
}

}  // namespace warp
