// After torch.set_num_threads, MKL plans for that many threads even within a parallel region, where
// it gets only one. Its QR then waits for the others for ever. Other BLAS libraries notice by
// themselves.
#pragma once

#ifdef _OPENMP
// This is null unless torch was built with MKL.
extern "C" int MKL_Set_Num_Threads_Local(int) __attribute__((weak, visibility("default")));
#else
// Only a persistent region needs it, and only Linux's linker would let it be missing.
inline int (*MKL_Set_Num_Threads_Local)(int) = nullptr;
#endif

namespace genten {

// For its lifetime, an instance keeps MKL's calls from this thread on this thread.
class SerialBlas {
 public:
  SerialBlas() : before_(exchange(1)) {}
  ~SerialBlas() { exchange(before_); }
  SerialBlas(const SerialBlas&) = delete;
  SerialBlas& operator=(const SerialBlas&) = delete;

  static bool reaches_mkl() { return MKL_Set_Num_Threads_Local != nullptr; }

 private:
  static int exchange(int threads) {
    return reaches_mkl() ? MKL_Set_Num_Threads_Local(threads) : 0;
  }

  const int before_;
};

}  // namespace genten
