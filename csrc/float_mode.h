// Arithmetic on a subnormal number costs some processors a hundred cycles. Most rows of a sparse
// tensor's factors decay towards zero, and so pass through that range. This file lets each thread
// treat subnormal numbers as zero.
#pragma once

#include <cstdint>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace genten {

#if defined(__x86_64__)
constexpr uint64_t kFlushBits = 0x8040;  // flush to zero, and denormals are zero
inline uint64_t read_float_control() { return _mm_getcsr(); }
inline void write_float_control(uint64_t control) { _mm_setcsr(static_cast<unsigned>(control)); }
#elif defined(__aarch64__)
constexpr uint64_t kFlushBits = uint64_t{1} << 24;
inline uint64_t read_float_control() {
  uint64_t control;
  asm volatile("mrs %0, fpcr" : "=r"(control));
  return control;
}
inline void write_float_control(uint64_t control) { asm volatile("msr fpcr, %0" : : "r"(control)); }
#else
constexpr uint64_t kFlushBits = 0;
inline uint64_t read_float_control() { return 0; }
inline void write_float_control(uint64_t) {}
#endif

// Gives this thread the flush bits of `wanted`, and returns those that it had.
inline uint64_t exchange_flush_bits(uint64_t wanted) {
  const uint64_t control = read_float_control();
  write_float_control((control & ~kFlushBits) | (wanted & kFlushBits));
  return control & kFlushBits;
}

// For its lifetime, an instance makes its thread treat subnormal numbers as zero.
class FlushSubnormals {
 public:
  FlushSubnormals() : before_(exchange_flush_bits(kFlushBits)) {}
  ~FlushSubnormals() { exchange_flush_bits(before_); }
  FlushSubnormals(const FlushSubnormals&) = delete;
  FlushSubnormals& operator=(const FlushSubnormals&) = delete;

 private:
  const uint64_t before_;
};

}  // namespace genten
