#include "loops.h"

#include <algorithm>

namespace genten {

Capability best_capability() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return __builtin_cpu_supports("avx512f") ? Capability::kAvx512 : Capability::kAvx2;
  }
#endif
  return Capability::kDefault;
}

const Loops& loops_for(Capability wanted) {
  switch (std::min(wanted, best_capability())) {
#ifdef __x86_64__
    case Capability::kAvx512:
      return kAvx512Loops;
    case Capability::kAvx2:
      return kAvx2Loops;
#endif
    case Capability::kLoadOnly:
      return kLoadOnlyLoops;
    default:
      return kDefaultLoops;
  }
}

}  // namespace genten
