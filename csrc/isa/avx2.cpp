#include "prelude.h"

#ifdef __x86_64__
GENTEN_TARGET_BEGIN("avx2,fma")

namespace genten {
namespace {

constexpr int kVectorBytes = 32;
constexpr int kRegisters = 16;
constexpr int kMaxVectors = 4;
#include "../loops/vector.h"

// Masked moves are slow on some AVX2 processors, so a full vector avoids them.
template <typename T>
class Tail {
 public:
  explicit Tail(int lanes)
      : mask_(_mm256_cmpgt_epi32(_mm256_set1_epi32(lanes * sizeof(T) / sizeof(float)),
                                 _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))),
        full_(lanes == kLanes<T>) {}

  GENTEN_INLINE Vector<T> load(const T* from) const {
    if (full_) return load_vector(from);
    return (Vector<T>)_mm256_maskload_ps(reinterpret_cast<const float*>(from), mask_);
  }

  GENTEN_INLINE void store(T* to, Vector<T> vector) const {
    if (full_) return store_vector(to, vector);
    _mm256_maskstore_ps(reinterpret_cast<float*>(to), mask_, (__m256)vector);
  }

 private:
  __m256i mask_;
  bool full_;
};

#include "../loops/table.h"

}  // namespace

const Loops kAvx2Loops = kLoops;

}  // namespace genten

GENTEN_TARGET_END
#endif
