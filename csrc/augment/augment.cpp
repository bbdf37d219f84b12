// Nearly every pass is a short 16-bit loop over one row, which compilers vectorise for SSE2 and NEON alike.
#include "augment.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <cstring>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace augment {
namespace {

constexpr int kNoiseStarts = 1 << 14;
constexpr int kNoiseUnit = 32;  // table value of one standard deviation

uint32_t next_random(uint32_t& state) {
  state = state * 1664525u + 1013904223u;
  return state >> 16;  // the low bits of a congruential generator repeat quickly
}

// Each row reads from a random place in one table, which costs far less than a random number a pixel.
struct NoiseTable {
  int16_t values[kNoiseStarts + kMaxWidth];
  NoiseTable() {
    uint32_t state = 1;
    for (int16_t& value : values) {
      double sum = 0;  // twelve uniform numbers: close to a unit Gaussian
      for (int i = 0; i < 12; ++i) sum += next_random(state) / 65536.0 - 0.5;
      value = static_cast<int16_t>(std::lround(sum * kNoiseUnit));
    }
  }
};
const NoiseTable kNoise;

int16_t fixed(float value, float low, float high, int scale) {
  return static_cast<int16_t>(std::lround(std::clamp(value, low, high) * scale));
}

inline uint8_t saturate(int16_t value) {
  return static_cast<uint8_t>(std::min<int16_t>(std::max<int16_t>(value, 0), 255));
}

// a * b / 2^17, rounded to nearest so that no pass shifts the mean.
inline int16_t scaled(int16_t a, int16_t b) {
  return static_cast<int16_t>(static_cast<int16_t>((int32_t{a} * b) >> 16) + 1) >> 1;
}

void sharpen_row(const uint8_t* above, const uint8_t* row, const uint8_t* below, int width, int16_t amount,
                 uint8_t* __restrict out) {
  int16_t column[kMaxWidth + 2];
  for (int x = 0; x < width; ++x) column[x + 1] = static_cast<int16_t>(above[x] + 2 * row[x] + below[x]);
  column[0] = column[1];
  column[width + 1] = column[width];
  for (int x = 0; x < width; ++x) {
    const auto detail = static_cast<int16_t>(16 * row[x] - column[x] - 2 * column[x + 1] - column[x + 2]);
    out[x] = saturate(static_cast<int16_t>(row[x] + scaled(detail, amount)));
  }
}

void add_noise(uint8_t* __restrict row, int count, int16_t gain, uint32_t& state) {
  if (gain == 0) return;
  const int16_t* noise = kNoise.values + next_random(state) % kNoiseStarts;
  for (int x = 0; x < count; ++x) {
    row[x] = saturate(static_cast<int16_t>(row[x] + scaled(static_cast<int16_t>(noise[x] * 8), gain)));
  }
}

int16_t noise_gain(float deviation) { return fixed(deviation, 0, 60, (1 << 17) / (8 * kNoiseUnit)); }

// One half-resolution output plane, whose sample (x, y) lies at luma pixel (2x + dx, 2y + dy).
struct Plane {
  uint8_t* data;
  int width, height;
  float dx, dy;
  bool luma;

  static int first_from(float position, float offset, int limit) {
    return static_cast<int>(std::clamp(std::ceil((position - offset) / 2), 0.0f, static_cast<float>(limit)));
  }

  void smudge(const float* shape) const {
    const float cx = shape[0], cy = shape[1], rx = shape[2], ry = shape[3];
    const float colour = luma ? std::clamp(shape[4], 0.0f, 255.0f) : 128.0f, opacity = std::min(shape[5], 1.0f);
    if (opacity <= 0 || rx < 1 || ry < 1) return;
    const int left = first_from(cx - rx, dx, width), right = first_from(cx + rx, dx, width);
    for (int y = first_from(cy - ry, dy, height), end = first_from(cy + ry, dy, height); y < end; ++y) {
      const float v = (2 * y + dy - cy) / ry, per_rx = 1 / rx;
      uint8_t* row = data + y * width;
      for (int x = left; x < right; ++x) {
        const float u = (2 * x + dx - cx) * per_rx;
        const float cover = opacity * std::clamp(2 * (1 - u * u - v * v), 0.0f, 1.0f);  // solid core, soft rim
        row[x] = static_cast<uint8_t>(row[x] + cover * (colour - row[x]) + 0.5f);
      }
    }
  }

  void blank_outside(const int32_t* window) const {
    const int left = first_from(window[0], dx, width), right = first_from(window[2] - 0.5f, dx, width);
    const int top = first_from(window[1], dy, height), bottom = first_from(window[3] - 0.5f, dy, height);
    const int unseen = luma ? 0 : 128;
    for (int y = 0; y < height; ++y) {
      uint8_t* row = data + y * width;
      const int seen_from = y < top || y >= bottom ? width : left;
      if (seen_from > 0) std::memset(row, unseen, seen_from);
      if (right < width) std::memset(row + right, unseen, width - right);
    }
  }
};

void pack_luma(const uint8_t* luma, int width, int height, const Look& look, uint8_t* out) {
  const int half = width / 2, plane = half * (height / 2);
  const int16_t amount = fixed(look.sharpen, -1, 2, (1 << 17) / 16);
  uint8_t filtered[kMaxWidth];
  for (int y = 0; y < height; ++y) {
    const uint8_t* row = luma + y * width;
    if (amount != 0) {
      sharpen_row(y > 0 ? row - width : row, row, y + 1 < height ? row + width : row, width, amount, filtered);
      row = filtered;
    }
    uint8_t* even = out + (y & 1) * plane + (y / 2) * half;
    uint8_t* odd = even + 2 * plane;
    if (look.mirror) std::swap(even, odd);  // the rows are reversed later
    for (int x = 0; x < half; ++x) {
      even[x] = row[2 * x];
      odd[x] = row[2 * x + 1];
    }
  }
}

#if defined(__x86_64__)
// Compilers do not vectorise a table look-up, and done a byte at a time it is half of the work.
__attribute__((target("avx512bw,avx512vbmi"))) int look_up_blocks(const uint8_t* table, uint8_t* data, int count) {
  const __m512i a = _mm512_loadu_si512(table), b = _mm512_loadu_si512(table + 64);
  const __m512i c = _mm512_loadu_si512(table + 128), d = _mm512_loadu_si512(table + 192);
  int done = 0;
  for (; done + 64 <= count; done += 64) {
    const __m512i index = _mm512_loadu_si512(data + done);
    const __m512i low = _mm512_permutex2var_epi8(a, index, b), high = _mm512_permutex2var_epi8(c, index, d);
    _mm512_storeu_si512(data + done, _mm512_mask_blend_epi8(_mm512_movepi8_mask(index), low, high));
  }
  return done;
}
#endif

void look_up(const uint8_t* __restrict table, uint8_t* __restrict data, int count) {
  int done = 0;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512vbmi")) done = look_up_blocks(table, data, count);
#endif
  for (; done < count; ++done) data[done] = table[data[done]];
}

void reverse_row(uint8_t* row, int count) {
  uint8_t *left = row, *right = row + count;
  for (; right - left >= 16; left += 8, right -= 8) {
    uint64_t first, last;
    std::memcpy(&first, left, 8);
    std::memcpy(&last, right - 8, 8);
    first = __builtin_bswap64(first);
    last = __builtin_bswap64(last);
    std::memcpy(left, &last, 8);
    std::memcpy(right - 8, &first, 8);
  }
  std::reverse(left, right);
}

void mix_chroma(const uint8_t* u, const uint8_t* v, int count, const float* weights, uint8_t* __restrict out) {
  // Weights of at most 1.75 and a cast of at most 48 levels keep the sum inside 16 bits.
  const int16_t from_u = fixed(weights[0], -1.75f, 1.75f, 64), from_v = fixed(weights[1], -1.75f, 1.75f, 64);
  const auto cast = static_cast<int16_t>(fixed(weights[2], -48, 48, 64) + 32);
  for (int i = 0; i < count; ++i) {
    const auto sum = static_cast<int16_t>((u[i] - 128) * from_u + (v[i] - 128) * from_v + cast);
    out[i] = saturate(static_cast<int16_t>((sum >> 6) + 128));
  }
}

}  // namespace

void pack(const uint8_t* i420, int width, int height, const Look& look, uint8_t* out) {
  const int half_width = width / 2, half_height = height / 2, size = half_width * half_height;
  pack_luma(i420, width, height, look, out);
  look_up(look.tone, out, 4 * size);
  const uint8_t* u = i420 + 4 * size;
  mix_chroma(u, u + size, size, look.chroma, out + 4 * size);
  mix_chroma(u, u + size, size, look.chroma + 3, out + 5 * size);

  uint32_t state = look.noise_seed;
  for (int index = 0; index < 6; ++index) {
    const bool luma = index < 4;
    const float dx = luma ? index / 2 : 0.5f, dy = luma ? index % 2 : 0.5f;
    const Plane plane{out + index * size, half_width, half_height, dx, dy, luma};
    if (look.mirror) {
      for (int y = 0; y < half_height; ++y) reverse_row(plane.data + y * half_width, half_width);
    }
    for (int i = 0; i < kSmudges; ++i) plane.smudge(look.smudges + 6 * i);
    const int16_t gain = noise_gain(luma ? look.luma_noise : look.chroma_noise);
    for (int y = 0; y < half_height; ++y) add_noise(plane.data + y * half_width, half_width, gain, state);
    plane.blank_outside(look.window);
  }
}

void read_ahead(const uint8_t* data, size_t size) {
  static const auto page = static_cast<uintptr_t>(sysconf(_SC_PAGESIZE));
  const uintptr_t start = reinterpret_cast<uintptr_t>(data) / page * page;
  // Only advice: if it fails, the pages are read when they are touched.
  posix_madvise(reinterpret_cast<void*>(start), reinterpret_cast<uintptr_t>(data) + size - start, POSIX_MADV_WILLNEED);
}

}  // namespace augment
