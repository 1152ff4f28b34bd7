// The 32 vector registers of 16 bytes that every arm64 CPU has.
#include "prelude.h"

#ifdef __aarch64__

namespace genten {
namespace {

constexpr int kVectorBytes = 16;
constexpr int kRegisters = 32;
// A panel is then as wide as AVX2's, and a rank needs no more passes over the nonzeros than there.
constexpr int kMaxVectors = 8;
#include "../loops/vector.h"

// There are no masks, but half a register and a single lane can each be moved in one instruction.
template <typename T>
class Tail {
 public:
  explicit Tail(int lanes) : lanes_(lanes) {}

  GENTEN_INLINE Vector<T> load(const T* from) const {
    if (lanes_ == kLanes<T>) return load_vector(from);
    if constexpr (kLanes<T> == 2) {
      return vcombine_f64(vld1_f64(from), vdup_n_f64(0));
    } else {
      if (lanes_ == 1) return vld1q_lane_f32(from, vdupq_n_f32(0), 0);
      const float32x4_t pair = vcombine_f32(vld1_f32(from), vdup_n_f32(0));
      return lanes_ == 2 ? pair : vld1q_lane_f32(from + 2, pair, 2);
    }
  }

  GENTEN_INLINE void store(T* to, Vector<T> vector) const {
    if (lanes_ == kLanes<T>) return store_vector(to, vector);
    if constexpr (kLanes<T> == 2) {
      vst1q_lane_f64(to, vector, 0);
    } else {
      if (lanes_ == 1) return vst1q_lane_f32(to, vector, 0);
      vst1_f32(to, vget_low_f32(vector));
      if (lanes_ == 3) vst1q_lane_f32(to + 2, vector, 2);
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
