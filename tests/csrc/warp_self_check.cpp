// Runs the warp on seeded cases, with every buffer against an unreadable page, and prints "<path> <digest>" for each
// path that this CPU has. Needs no Python, so it runs under sanitizers and under emulation.
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cinttypes>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>

#include "warp.h"

namespace {

constexpr int kCases = 1000;

void require(bool condition, const char* what) {
  if (condition) return;
  std::fprintf(stderr, "%s\n", what);
  std::exit(1);
}

// Only raw engine output and exact arithmetic, so that every platform draws the same cases.
struct Random {
  std::mt19937 engine;
  int between(int low, int high) { return low + static_cast<int>(engine() % (high - low + 1)); }
  double around_zero(int limit, int shift) { return std::ldexp(between(-limit, limit), -shift); }
};

// Bytes that begin, or end, exactly where a forbidden page does.
class Fenced {
 public:
  Fenced(size_t size, Random& random, bool white = false) {
    const size_t page = sysconf(_SC_PAGESIZE), usable = (size + page - 1) / page * page;
    mapped_ = usable + 2 * page;
    void* mapping = mmap(nullptr, mapped_, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(mapping != MAP_FAILED, "mmap failed");
    base_ = static_cast<uint8_t*>(mapping);
    require(mprotect(base_ + page, usable, PROT_READ | PROT_WRITE) == 0, "mprotect failed");
    data = base_ + page + (random.between(0, 1) ? usable - size : 0);
    std::generate_n(data, size, [&] { return white ? 255 : random.engine(); });
  }
  Fenced(const Fenced&) = delete;
  ~Fenced() { munmap(base_, mapped_); }

  uint8_t* data;

 private:
  uint8_t* base_;
  size_t mapped_;
};

std::array<double, 9> draw_matrix(Random& random, int width, int height) {
  const int kind = random.between(0, 9);
  const int zoom = random.between(16, kind == 0 ? 16384 : 2048), skew = kind == 1 ? zoom : 16;
  const int tilt = kind == 2 ? 16384 : 64;  // the larger puts part of the frame behind the camera
  std::array<double, 9> matrix = {std::ldexp(zoom, -8),          random.around_zero(skew, 8),
                                  random.around_zero(width * 32, 6), random.around_zero(skew, 8),
                                  std::ldexp(zoom, -8),          random.around_zero(height * 32, 6),
                                  random.around_zero(tilt, 16),  random.around_zero(tilt, 16), 1};
  for (double& value : matrix) value /= 3;  // fills the mantissas, so that a fused multiply-add would show
  if (kind == 3) matrix[random.between(0, 8)] = random.around_zero(9, random.between(-1000, 1000));
  if (kind == 4) matrix[6] = -std::ldexp(matrix[8], -random.between(0, 4));  // a column of depth exactly zero
  if (matrix[8] == 0) matrix[7] = 1;
  return matrix;
}

warp::Plane upside_down(warp::Plane plane) {
  plane.data += (plane.height - 1) * plane.row_stride;
  plane.row_stride = -plane.row_stride;
  return plane;
}

void run_case(Random& random, warp::Path path, uint64_t& digest) {
  const int largest = random.between(0, 3) ? 240 : 20;
  const int width = random.between(1, largest), height = random.between(1, largest);
  const int chroma_width = (width + 1) / 2, chroma_height = (height + 1) / 2;
  const int step = random.between(1, 2), padding = random.between(0, 1) ? random.between(1, 40) : 0;
  const int stride = width + padding, chroma_stride = chroma_width * step + padding;
  const bool white = random.between(0, 7) == 0;  // the largest sums
  const Fenced luma(stride * height - padding, random, white);
  const Fenced first(chroma_stride * chroma_height - padding, random, white);
  const Fenced second(chroma_stride * chroma_height - padding, random, white);
  warp::Picture picture{{luma.data, width, height, stride, 1},
                        {first.data, chroma_width, chroma_height, chroma_stride, step},
                        {step == 2 ? first.data + 1 : second.data, chroma_width, chroma_height, chroma_stride, step},
                        random.between(0, 1) == 1};
  if (random.between(0, 7) == 0) std::swap(picture.u, picture.v);
  if (random.between(0, 7) == 0) {
    picture = {upside_down(picture.y), upside_down(picture.u), upside_down(picture.v), picture.full_range};
  }

  const int out_width = random.between(1, random.between(0, 7) ? 24 : 300), out_height = random.between(1, 8);
  const int out_size = warp::kPackedPlanes * out_width * out_height;
  const Fenced out(out_size, random);
  const auto matrix = draw_matrix(random, width, height);
  const char* problem = warp::warp_picture(picture, matrix.data(), {out.data, out_width, out_height}, path);
  require(problem == nullptr, problem);
  for (int i = 0; i < out_size; ++i) digest = (digest ^ out.data[i]) * 0x100000001b3;  // FNV-1a
}

}  // namespace

int main() {
  const std::pair<const char*, warp::Path> paths[] = {
      {"scalar", warp::Path::kScalar}, {"avx2", warp::Path::kAvx2}, {"neon", warp::Path::kNeon}};
  for (const auto& [name, path] : paths) {
    if (!warp::is_supported(path)) continue;
    Random random;
    uint64_t digest = 0xcbf29ce484222325;
    for (int i = 0; i < kCases; ++i) run_case(random, path, digest);
    std::printf("%s %016" PRIx64 "\n", name, digest);
  }
}
