// The numbers that torch.rand draws on a CPU, but on all threads. Torch takes them one at a time
// from the Mersenne Twister (Matsumoto and Nishimura, 1998), so that drawing a random start would
// take longer than an iteration of ALS.
#pragma once

#include <algorithm>
#include <cstdint>

#include "parallel.h"

namespace genten {

// MT19937, a whole state at a time, in loops that vectorise.
class Twister {
 public:
  static constexpr int kWords = 624, kNumbers = kWords / 2;

  explicit Twister(uint32_t seed) {
    state_[0] = seed;
    for (uint32_t i = 1; i < kWords; ++i) {
      state_[i] = 1812433253 * (state_[i - 1] ^ state_[i - 1] >> 30) + i;
    }
  }

  void advance() {
    constexpr int kLag = 397, kLead = kWords - kLag;
    // Each loop's length is a multiple of the vector's, but for the few words between them.
    for (int i = 0; i < 224; ++i) twist(i, i + 1, i + kLag);
    for (int i = 224; i < kLead; ++i) twist(i, i + 1, i + kLag);
    for (int i = kLead; i < kWords - 1; ++i) twist(i, i + 1, i - kLead);
    twist(kWords - 1, 0, kLag - 1);
  }

  // Writes the state's kNumbers numbers in [0, 1). Each takes the low 53 bits of two words.
  void read(double* out) const {
    uint32_t words[kWords];
    for (int i = 0; i < kWords; ++i) {
      uint32_t word = state_[i];
      word ^= word >> 11;
      word ^= word << 7 & 0x9d2c5680;
      word ^= word << 15 & 0xefc60000;
      words[i] = word ^ word >> 18;
    }
    for (int i = 0; i < kNumbers; ++i) {
      // Only signed words convert in vectors, so the low one is moved down by 2^31 and back.
      const int32_t high = words[2 * i] & 0x1fffff, low = words[2 * i + 1] ^ 0x80000000;
      out[i] = high * 0x1p-21 + (low * 0x1p-53 + 0x1p-22);
    }
  }

 private:
  void twist(int at, int next, int far) {
    const uint32_t joined = (state_[at] & 0x80000000) | (state_[next] & 0x7fffffff);
    state_[at] = state_[far] ^ joined >> 1 ^ (-(joined & 1) & 0x9908b0df);
  }

  uint32_t state_[kWords];
};

// Fills `out` with the first `count` numbers from this seed, less `centre`.
template <typename T>
void draw_uniform(int threads, uint32_t seed, double centre, T* out, int64_t count) {
  const int64_t states = divide_up(count, Twister::kNumbers);
  for_each_share(count_pieces(threads, states, Twister::kNumbers), states, [=](Range mine) {
    Twister twister(seed);
    for (int64_t state = 0; state < mine.end; ++state) {
      twister.advance();
      if (state < mine.begin) continue;
      double numbers[Twister::kNumbers];
      twister.read(numbers);
      const int64_t first = state * Twister::kNumbers;
      const int64_t size = std::min<int64_t>(Twister::kNumbers, count - first);
      for (int64_t i = 0; i < size; ++i) out[first + i] = static_cast<T>(numbers[i] - centre);
    }
  });
}

}  // namespace genten
