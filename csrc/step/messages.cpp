#include "messages.h"

#include <cstring>

namespace step {
namespace {

constexpr int64_t kWord = 8;
constexpr uint32_t kStructKind = 0, kListKind = 1, kFourByteElements = 4;

struct Pointer {
  uint32_t low, high;
  int64_t target;

  Pointer(const Message& message, int64_t place) {
    std::memcpy(&low, message.bytes + place, 4);
    std::memcpy(&high, message.bytes + place + 4, 4);
    target = place + kWord + kWord * (static_cast<int32_t>(low) >> 2);
  }

  bool null() const { return low == 0 && high == 0; }
  uint32_t kind() const { return low & 3; }
  bool fits(const Message& message, int64_t bytes) const { return target >= kWord && target + bytes <= message.size; }
};

bool follow_struct(const Message& message, int64_t place, Struct& found) {
  const Pointer pointer(message, place);
  found = {pointer.target, kWord * (pointer.high & 0xffff), pointer.high >> 16};
  return !pointer.null() && pointer.kind() == kStructKind &&
         pointer.fits(message, found.data_bytes + kWord * found.pointers);
}

int64_t place_of(const Struct& parent, int64_t pointer) { return parent.data + parent.data_bytes + kWord * pointer; }

}  // namespace

void copy_floored(const float* values, size_t count, float floor, float* out) {
  for (size_t i = 0; i < count; ++i) out[i] = values[i] < floor ? floor : values[i];
}

void weigh_rows(const double* weights, size_t rows, size_t depth, const float* values, size_t columns, double* out) {
  for (size_t row = 0; row < rows; ++row) {
    for (size_t column = 0; column < columns; ++column) {
      double sum = 0;
      for (size_t k = 0; k < depth; ++k) sum += weights[row * depth + k] * values[k * columns + column];
      *out++ = sum;
    }
  }
}

void move_floats(const FloatMove* moves, size_t count, const uint8_t* floats, uint8_t* message) {
  for (size_t i = 0; i < count; ++i) {
    std::memcpy(message + size_t{4} * moves[i].to, floats + size_t{4} * moves[i].source, 4);
  }
}

void move_bytes(const ByteMove* moves, size_t count, const uint8_t* bytes, uint8_t* message) {
  for (size_t i = 0; i < count; ++i) {
    message[moves[i].to] ^= static_cast<uint8_t>(bytes[moves[i].source] * moves[i].factor);
  }
}

bool Message::root(Struct& found) const {
  if (size < 2 * kWord) return false;
  uint32_t table[2];  // how many segments follow the first, and its size in words
  std::memcpy(table, bytes, sizeof table);
  return table[0] == 0 && kWord + kWord * table[1] == size && follow_struct(*this, kWord, found);
}

bool Message::child(const Struct& parent, int64_t pointer, Struct& found) const {
  return pointer < parent.pointers && follow_struct(*this, place_of(parent, pointer), found);
}

bool Message::floats(const Struct& parent, int64_t index, FloatList& found) const {
  found = {};
  if (index >= parent.pointers) return true;
  const Pointer pointer(*this, place_of(parent, index));
  if (pointer.null()) return true;
  found = {pointer.target, pointer.high >> 3};
  return pointer.kind() == kListKind && (pointer.high & 7) == kFourByteElements && pointer.fits(*this, 4 * found.count);
}

uint64_t Message::field(const Struct& parent, int64_t index, int bits) const {
  if ((index + 1) * bits > 8 * parent.data_bytes) return 0;
  if (bits == 1) return (bytes[parent.data + index / 8] >> (index % 8)) & 1;
  uint64_t value = 0;
  std::memcpy(&value, bytes + parent.data + index * (bits / 8), bits / 8);
  return value;
}

}  // namespace step
