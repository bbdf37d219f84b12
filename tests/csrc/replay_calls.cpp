// Makes the kernel calls that calls.py has written to standard input, and prints their outputs.
// A call is the kernel's name and then its arguments, each as a 64-bit size and that many bytes.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <string>
#include <vector>

#include "augment/augment.h"
#include "bellman/bellman.h"
#include "render/renderer.h"
#include "reproject/reproject.h"
#include "warp/warp.h"

namespace {

void require(bool condition, const char* what) {
  if (condition) return;
  std::fprintf(stderr, "%s\n", what);
  std::exit(2);
}

// Each argument has an allocation of exactly its size, so AddressSanitizer sees a step of one byte past it.
class Call {
 public:
  template <class T>
  T* array() {
    uint64_t size;
    require(std::fread(&size, sizeof size, 1, stdin) == 1, "an argument is missing");
    std::vector<char>& bytes = arguments_.emplace_back(size);
    require(size == 0 || std::fread(bytes.data(), size, 1, stdin) == 1, "an argument is cut short");
    return reinterpret_cast<T*>(bytes.data());
  }

  template <class T>
  T value() {
    const T* data = array<T>();
    require(arguments_.back().size() == sizeof(T), "an argument has the wrong size");
    return *data;
  }

  template <class T>
  T* output() {
    outputs_.push_back(arguments_.size());
    return array<T>();
  }

  void print_outputs() const {
    for (size_t index : outputs_) std::fwrite(arguments_[index].data(), 1, arguments_[index].size(), stdout);
  }

 private:
  std::vector<std::vector<char>> arguments_;
  std::vector<size_t> outputs_;
};

// Braces evaluate their contents in order, and so read the arguments in order. Parentheses would not.

warp::Plane plane(Call& call) { return {call.array<uint8_t>(), call.value<int>(), call.value<int>(), call.value<int>(), 1}; }

void call_warp(Call& call) {
  const warp::Picture picture{plane(call), plane(call), plane(call), call.value<int>() != 0};
  const double* camera_from_model = call.array<double>();
  const warp::Packed out{call.output<uint8_t>(), call.value<int>(), call.value<int>()};
  warp::Path path = warp::Path::kScalar;
  for (warp::Path simd : {warp::Path::kAvx2, warp::Path::kNeon}) {
    if (warp::is_supported(simd)) path = simd;
  }
  const char* problem = warp::warp_picture(picture, camera_from_model, out, path);
  require(problem == nullptr, problem);
}

void call_augment(Call& call) {
  const uint8_t* i420 = call.array<uint8_t>();
  const int width = call.value<int>(), height = call.value<int>();
  const auto look = call.value<augment::Look>();
  augment::read_ahead(i420, width * height * 3 / 2);
  augment::pack(i420, width, height, look, call.output<uint8_t>());
}

render::Table table(Call& call) { return {call.array<float>(), call.value<uint32_t>(), call.value<uint32_t>()}; }

void call_render(Call& call) {
  const render::Renderer renderer{table(call), table(call), table(call), table(call), table(call), call.value<render::Look>()};
  const auto view = call.value<render::View>();
  const auto sensor = call.value<render::Sensor>();
  const render::Table vehicles = table(call);
  uint8_t* i420 = call.output<uint8_t>();
  float* depth = call.output<float>();
  renderer.render(view, sensor, vehicles, i420, depth, call.output<uint8_t>());
}

reproject::Shot shot(Call& call) {
  const reproject::Camera camera{call.value<int>(), call.value<int>(), call.value<double>(), call.value<double>(), call.value<double>()};
  return {camera, call.array<double>(), call.array<uint8_t>(), call.array<uint16_t>()};
}

void call_reproject(Call& call) {
  std::vector<reproject::Pair> pairs(call.value<int>());  // the present, then the earlier ones
  for (reproject::Pair& pair : pairs) pair = {shot(call), shot(call)};
  const reproject::DepthErrors errors{call.array<float>(), call.array<float>(), call.value<float>(), call.value<float>()};
  const double* world_from_camera = call.array<double>();
  uint8_t* narrow = call.output<uint8_t>();
  const int earlier = static_cast<int>(pairs.size()) - 1;
  reproject::render(pairs[0], pairs.data() + 1, earlier, errors, world_from_camera, narrow, call.output<uint8_t>());
}

void call_bellman(Call& call) {
  const bellman::Shape shape{call.value<int>(), call.value<int>(), call.value<int>(), call.value<int>(), call.value<int>()};
  const float* next = call.array<float>();
  const float* rewards = call.array<float>();
  const bellman::Move* moves = call.array<bellman::Move>();
  const float discount = call.value<float>();
  bellman::backup(shape, next, rewards, moves, discount, call.output<float>());
}

}  // namespace

int main() {
  while (std::ungetc(std::getchar(), stdin) != EOF) {
    Call call;
    const std::string kernel = call.array<char>();
    if (kernel == "warp") call_warp(call);
    else if (kernel == "augment") call_augment(call);
    else if (kernel == "render") call_render(call);
    else if (kernel == "reproject") call_reproject(call);
    else if (kernel == "bellman") call_bellman(call);
    else require(false, "no such kernel");
    call.print_outputs();
  }
}
