// The threads that kernels run on, which are always torch's own.
//
// On Linux we share torch's OpenMP runtime. Elsewhere a compiler's runtime would be a second one,
// which aborts the process. So there, and where the compiler has none, torch is asked to run the
// job.
#pragma once

namespace genten {

using Job = void (*)(const void* context, int piece);

#ifdef _OPENMP
constexpr bool kHasOpenMp = true;

inline void run_on_pool(int pieces, Job job, const void* context) {
#pragma omp parallel for num_threads(pieces) schedule(static, 1)
  for (int piece = 0; piece < pieces; ++piece) job(context, piece);
}
#else
constexpr bool kHasOpenMp = false;

// Calls `job` once for each piece. bindings.cpp defines this.
void run_on_pool(int pieces, Job job, const void* context);
#endif

}  // namespace genten
