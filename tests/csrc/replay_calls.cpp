// Makes the kernel calls that calls.py has written to standard input, and prints their outputs.
// A call is the kernel's name and then its arguments, each as a 64-bit size and that many bytes.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <string>
#include <vector>

#include "augment/augment.h"
#include "bellman/bellman.h"
#include "render/renderer.h"
#include "reproject/reproject.h"
#include "step/detail.h"
#include "step/messages.h"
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

void call_detail(Call& call) {
  const step::Grid grid{call.value<int>(), call.value<int>(), call.value<int>()};
  const uint8_t* counts = call.array<uint8_t>();
  const uint8_t* frames[] = {call.array<uint8_t>(), call.array<uint8_t>(), call.array<uint8_t>()};
  step::Detail* found = call.output<step::Detail>();
  std::vector<int32_t> work(grid.work_size());
  std::vector<float> last(grid.inner_rows() * grid.inner_columns()), anchor(last);
  for (int i = 0; i < 3; ++i) {
    found[i] = step::measure_detail(grid, frames[i], counts, 4, anchor.data(), last.data(), work.data());
    if (i == 0) anchor = last;
  }
}

void call_fill(Call& call) {
  const uint8_t* message = call.array<uint8_t>();
  const int size = call.value<int>();
  const auto* float_moves = call.array<step::FloatMove>();
  const uint8_t* floats = call.array<uint8_t>();
  const auto* byte_moves = call.array<step::ByteMove>();
  const uint8_t* bytes = call.array<uint8_t>();
  const int moves = call.value<int>();
  auto* out = static_cast<uint8_t*>(std::memcpy(call.output<uint8_t>(), message, size));
  step::move_floats(float_moves, moves, floats, out);
  step::move_bytes(byte_moves, moves, bytes, out);
}

void call_event(Call& call) {
  const step::Message message{call.array<uint8_t>(), call.value<int>()};
  uint64_t* out = call.output<uint64_t>();
  step::Struct event, payload;
  step::FloatList angles;
  if (!message.root(event) || !message.child(event, 0, payload) || !message.floats(payload, 4, angles)) return;
  require(angles.data >= 0 && angles.data + 4 * angles.count <= message.size, "a list lies outside its message");
  const uint64_t found[] = {1, message.field(event, 0, 64), !message.field(event, 80, 1), message.field(payload, 1, 16),
                            static_cast<uint64_t>(angles.count)};
  std::memcpy(out, found, sizeof found);
}

void call_weigh(Call& call) {
  const double* weights = call.array<double>();
  const int rows = call.value<int>(), depth = call.value<int>();
  const float* values = call.array<float>();
  const int columns = call.value<int>();
  step::weigh_rows(weights, rows, depth, values, columns, call.output<double>());
}

void call_floor(Call& call) {
  const float* values = call.array<float>();
  const int count = call.value<int>();
  const float floor = call.value<float>();
  step::copy_floored(values, count, floor, call.output<float>());
}

void call_step(Call& call) {
  const std::string job = call.array<char>();
  if (job == "detail") call_detail(call);
  else if (job == "fill") call_fill(call);
  else if (job == "event") call_event(call);
  else if (job == "weigh") call_weigh(call);
  else if (job == "floor") call_floor(call);
  else require(false, "no such job");
}

}  // namespace

int main() {
  while (std::ungetc(std::getchar(), stdin) != EOF) {
    Call call;
    const std::string kernel = call.array<char>();
    if (kernel == "warp") call_warp(call);
    else if (kernel == "step") call_step(call);
    else if (kernel == "augment") call_augment(call);
    else if (kernel == "render") call_render(call);
    else if (kernel == "reproject") call_reproject(call);
    else if (kernel == "bellman") call_bellman(call);
    else require(false, "no such kernel");
    call.print_outputs();
  }
}
