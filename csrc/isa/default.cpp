// 16-byte vectors, which every 64-bit CPU has: SSE2 on x86-64. arm64 has neon.cpp.
#include "prelude.h"

#ifndef __aarch64__

namespace genten {
namespace {

constexpr int kVectorBytes = 16;
constexpr int kRegisters = 16;
constexpr int kMaxVectors = 4;
#include "../loops/vector.h"

template <typename T>
class Tail {
 public:
  explicit Tail(int lanes) : lanes_(lanes) {}

  GENTEN_INLINE Vector<T> load(const T* from) const {
    if (lanes_ == kLanes<T>) return load_vector(from);
    if constexpr (kLanes<T> == 2) {
      return Vector<T>{from[0], 0};
    } else {
      return Vector<T>{from[0], lanes_ > 1 ? from[1] : 0, lanes_ > 2 ? from[2] : 0, 0};
    }
  }

  GENTEN_INLINE void store(T* to, Vector<T> vector) const {
    if (lanes_ == kLanes<T>) return store_vector(to, vector);
    for (int lane = 0; lane < kLanes<T> - 1; ++lane) {
      if (lane < lanes_) to[lane] = vector[lane];
    }
  }

 private:
  int lanes_;
};

#include "../loops/load_only.h"
#include "../loops/table.h"

}  // namespace

const Loops kDefaultLoops = kLoops;
const Loops kLoadOnlyLoops = with_loads_only(kLoops);

}  // namespace genten

#endif
