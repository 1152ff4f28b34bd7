#include "prelude.h"

#ifdef __x86_64__
GENTEN_TARGET_BEGIN("avx512f,avx2,fma")

namespace genten {
namespace {

constexpr int kVectorBytes = 64;
constexpr int kRegisters = 32;
constexpr int kMaxVectors = 4;
#include "../loops/vector.h"

template <typename T>
class Tail {
 public:
  explicit Tail(int lanes) : mask_((1u << lanes) - 1) {}

  GENTEN_INLINE Vector<T> load(const T* from) const {
    if constexpr (sizeof(T) == 4) return _mm512_maskz_loadu_ps(mask_, from);
    if constexpr (sizeof(T) == 8) return _mm512_maskz_loadu_pd(mask_, from);
  }

  GENTEN_INLINE void store(T* to, Vector<T> vector) const {
    if constexpr (sizeof(T) == 4) _mm512_mask_storeu_ps(to, mask_, vector);
    if constexpr (sizeof(T) == 8) _mm512_mask_storeu_pd(to, mask_, vector);
  }

 private:
  std::conditional_t<sizeof(T) == 4, __mmask16, __mmask8> mask_;
};

#include "../loops/table.h"

}  // namespace

const Loops kAvx512Loops = kLoops;

}  // namespace genten

GENTEN_TARGET_END
#endif
