#include "loops.h"

#include <algorithm>

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace genten {
namespace {

// `__builtin_cpu_supports` needs a library that clang does not link on Windows.
Capability ask_the_cpu() {
#ifdef __x86_64__
  unsigned features, newer_features, saved_registers, unused;
  if (!__get_cpuid(1, &unused, &unused, &features, &unused) || !(features & bit_OSXSAVE) ||
      !__get_cpuid_count(7, 0, &unused, &newer_features, &unused, &unused)) {
    return Capability::kDefault;
  }
  // The system must also save the wide registers when it switches threads.
  asm volatile("xgetbv" : "=a"(saved_registers), "=d"(unused) : "c"(0));
  const auto saves = [&](unsigned kinds) { return (saved_registers & kinds) == kinds; };
  if ((features & bit_FMA) && (newer_features & bit_AVX2) && saves(0x06)) {
    return (newer_features & bit_AVX512F) && saves(0xe0) ? Capability::kAvx512 : Capability::kAvx2;
  }
#endif
  return Capability::kDefault;
}

}  // namespace

Capability best_capability() {
  static const Capability best = ask_the_cpu();
  return best;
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
