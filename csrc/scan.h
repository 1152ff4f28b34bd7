// Questions about a list of coordinates that take one pass to answer.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <vector>

#include "memory.h"
#include "parallel.h"

namespace genten {

// Scans go mode by mode over blocks this long, which suits either layout of the coordinates.
constexpr int64_t kScanBlock = 512;

// Whether `holds` is true of every share of the items.
template <typename Predicate>
bool all_shares(int pieces, int64_t items, const Predicate& holds) {
  std::atomic<bool> all{true};
  for_each_share(pieces, items, [&](Range range) {
    if (!holds(range)) all.store(false, std::memory_order_relaxed);
  });
  return all.load();
}

template <typename I>
bool all_in_range(int threads, const Coordinates<I>& coordinates, const int64_t* shape) {
  const int pieces = count_pieces(threads, coordinates.count, coordinates.order());
  return all_shares(pieces, coordinates.count, [&](Range range) {
    // The top bit is set if an index is negative, or above the last one. This form vectorises.
    uint64_t signs = 0;
    for_each_block(range, kScanBlock, [&](Range block) {
      for (int m = 0; m < coordinates.order(); ++m) {
        const uint64_t last = shape[m] - 1;
        for (int64_t p = block.begin; p < block.end; ++p) {
          const uint64_t index = coordinates.at(m, p);
          signs |= index | (last - index);
        }
      }
    });
    return signs >> 63 == 0;
  });
}

// Whether the coordinates ascend in lexicographic order, with none repeated.
template <typename I>
bool strictly_ascending(int threads, const Coordinates<I>& coordinates) {
  const int64_t pairs = std::max<int64_t>(coordinates.count - 1, 0);
  return all_shares(count_pieces(threads, pairs, coordinates.order()), pairs, [&](Range range) {
    for (int64_t p = range.begin; p < range.end; ++p) {
      bool less = false;
      for (int m = coordinates.order() - 1; m >= 0; --m) {
        const I here = coordinates.at(m, p), next = coordinates.at(m, p + 1);
        less = (here < next) | ((here == next) & less);
      }
      if (!less) return false;
    }
    return true;
  });
}

// Sets a flag. Testing it first avoids a write, so the cache line stays shared between threads.
inline void mark(uint8_t* flag) {
  if (!__atomic_load_n(flag, __ATOMIC_RELAXED)) __atomic_store_n(flag, 1, __ATOMIC_RELAXED);
}

// Sets present[key] to 1 for every key.
template <typename I>
void mark_present(int threads, const I* keys, int64_t stride, int64_t count, uint8_t* present) {
  for_each_share(count_pieces(threads, count, 2), count, [=](Range range) {
    for (int64_t p = range.begin; p < range.end; ++p) mark(present + keys[p * stride]);
  });
}

// out[p - block.begin] = the sum over m of coordinate m times steps[m], modulo 2^64.
template <typename I, typename J>
void linearize_block(const Coordinates<I>& coordinates, const int64_t* steps, Range block, J* out) {
  std::fill_n(out, block.size(), J{0});
  for (int m = 0; m < coordinates.order(); ++m) {
    const uint64_t step = steps[m];
    const int64_t stride = coordinates.stride;
    const I* index = coordinates.index[m] + block.begin * stride;
    if (step == 0) continue;
    for (int64_t i = 0; i < block.size(); ++i)
      out[i] = static_cast<J>(out[i] + index[i * stride] * step);
  }
}

template <typename I, typename J>
void linearize(int threads, const Coordinates<I>& coordinates, const int64_t* steps, J* out) {
  const int pieces = count_pieces(threads, coordinates.count, coordinates.order());
  for_each_share(pieces, coordinates.count, [&](Range range) {
    for_each_block(range, kScanBlock, [&](Range block) {
      linearize_block(coordinates, steps, block, out + block.begin);
    });
  });
}

// A hash, whose high bits are the best.
inline uint64_t scramble(uint64_t key) {
  constexpr uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;
  const uint64_t hash = (key + 1) * kGoldenRatio;
  return (hash ^ hash >> 32) * kGoldenRatio;
}

// out[p] = the top `bits` bits of the hash of the key that `linearize` would give.
template <typename I, typename J>
void hash_cells(int threads, const Coordinates<I>& coordinates, const int64_t* steps, int bits,
                J* out) {
  const int pieces = count_pieces(threads, coordinates.count, coordinates.order());
  for_each_share(pieces, coordinates.count, [&](Range range) {
    for_each_block(range, kScanBlock, [&](Range block) {
      uint64_t keys[kScanBlock];
      linearize_block(coordinates, steps, block, keys);
      for (int64_t i = 0; i < block.size(); ++i) {
        out[block.begin + i] = static_cast<J>(scramble(keys[i]) >> (64 - bits));
      }
    });
  });
}

// Estimates how many different keys `linearize` would give, to about 3%, by HyperLogLog (Flajolet
// and others, 2007). The answer depends on neither the order of the nonzeros nor the threads.
template <typename I>
double estimate_distinct(int threads, const Coordinates<I>& coordinates, const int64_t* steps) {
  constexpr int kBits = 10, kCells = 1 << kBits;
  const int pieces = count_pieces(threads, coordinates.count, coordinates.order());
  const Scratch<uint8_t> sketches(pieces, kCells);
  for_each_piece(pieces, [&](int piece) {
    uint8_t* sketch = sketches.part(piece);
    std::fill_n(sketch, kCells, 0);
    for_each_block(share(coordinates.count, piece, pieces), kScanBlock, [&](Range block) {
      uint64_t keys[kScanBlock];
      linearize_block(coordinates, steps, block, keys);
      for (int64_t i = 0; i < block.size(); ++i) {
        const uint64_t hash = scramble(keys[i]);
        const uint8_t rarity = __builtin_clzll(hash << kBits | 1) + 1;
        uint8_t& cell = sketch[hash >> (64 - kBits)];
        if (rarity > cell) cell = rarity;
      }
    });
  });
  double harmonic = 0, unused = 0;
  for (int cell = 0; cell < kCells; ++cell) {
    uint8_t rarity = 0;
    for (int piece = 0; piece < pieces; ++piece) {
      rarity = std::max(rarity, sketches.part(piece)[cell]);
    }
    harmonic += std::ldexp(1.0, -rarity);
    unused += rarity == 0;
  }
  const double estimate = 0.7205 * kCells * kCells / harmonic;
  return estimate < 2.5 * kCells && unused > 0 ? kCells * std::log(kCells / unused) : estimate;
}

}  // namespace genten
