#include "borrowed.h"

#include <map>
#include <mutex>

namespace render {
namespace {

std::mutex guard;
std::map<int, std::shared_ptr<const Borrowed>> kept;
int last_handle = 0;

int keep(Borrowed picture) {
  const std::lock_guard<std::mutex> lock(guard);
  kept[++last_handle] = std::make_shared<const Borrowed>(std::move(picture));
  return last_handle;
}

std::shared_ptr<const Borrowed> find(int handle, bool texture) {
  const std::lock_guard<std::mutex> lock(guard);
  const auto found = kept.find(handle);
  return found != kept.end() && found->second->texture.has_value() == texture ? found->second : nullptr;
}

}  // namespace

int keep_texture(const float* texels) { return keep({Texture({texels, texels + Texture::kSize * Texture::kSize}), {}}); }

int keep_backdrop(const uint8_t* texels) {
  std::vector<int32_t> packed(Borrowed::kRows * Borrowed::kColumns);
  for (int32_t& texel : packed) {
    texel = static_cast<int32_t>(texels[0] | texels[1] << 8 | texels[2] << 16 | static_cast<uint32_t>(texels[3]) << 24);
    texels += 4;
  }
  return keep({std::nullopt, std::move(packed)});
}

void release_borrowed(int handle) {
  const std::lock_guard<std::mutex> lock(guard);
  kept.erase(handle);
}

std::shared_ptr<const Borrowed> borrowed_texture(int handle) { return find(handle, true); }
std::shared_ptr<const Borrowed> borrowed_backdrop(int handle) { return find(handle, false); }

}  // namespace render
