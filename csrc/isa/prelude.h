// Every header that the loops need. They are included before an instruction set is switched on.
// Otherwise an inline library function could be compiled with AVX, and the linker could pick that
// copy for the baseline loops too.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <type_traits>

#ifdef __x86_64__
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "../loops.h"

#define GENTEN_PRAGMA(text) _Pragma(#text)
#ifdef __SANITIZE_ADDRESS__
// To instrument every inlined and unrolled copy of the loops would take three times as long.
#define GENTEN_INLINE inline __attribute__((noinline))
#define GENTEN_INLINE_LAMBDA __attribute__((noinline))
#define GENTEN_UNROLL
#else
#define GENTEN_INLINE inline __attribute__((always_inline))
#define GENTEN_INLINE_LAMBDA __attribute__((always_inline))
#define GENTEN_UNROLL GENTEN_PRAGMA(GCC unroll 8)
#endif

#ifdef __clang__
#define GENTEN_TARGET_BEGIN(isa) \
  GENTEN_PRAGMA(clang attribute push(__attribute__((target(isa))), apply_to = function))
#define GENTEN_TARGET_END GENTEN_PRAGMA(clang attribute pop)
#else
// GCC instantiates templates at the end of the file, so its target has to stay on.
#define GENTEN_TARGET_BEGIN(isa) GENTEN_PRAGMA(GCC target(isa))
#define GENTEN_TARGET_END
#endif
