// Finds heavy fibers and draws entries, by hashes of the coordinates. Nothing is sorted, and what
// is found does not depend on the order of the nonzeros. kernels/plain/search.py defines the steps.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "memory.h"
#include "scan.h"

namespace genten {

// The buckets of all modes, 2^bits for each. A cell's key is the sum of its coordinates times the
// multipliers, modulo 2^64, so leaving out one mode's term gives a key of the fiber along that
// mode.
template <typename I>
struct Hashing {
  const Coordinates<I>& coordinates;
  const int64_t* multipliers;
  int bits;

  uint64_t term(int mode, int64_t p) const {
    return coordinates.at(mode, p) * static_cast<uint64_t>(multipliers[mode]);
  }

  int64_t bucket(int mode, int64_t p, uint64_t key) const {
    return (int64_t{mode} << bits) + ((key - term(mode, p)) >> (64 - bits));
  }

  void find_keys(Range block, uint64_t* keys) const {
    std::fill_n(keys, block.size(), uint64_t{0});
    for (int mode = 0; mode < coordinates.order(); ++mode) {
      const int64_t stride = coordinates.stride, count = block.size();
      const I* index = coordinates.index[mode] + block.begin * stride;
      const uint64_t multiplier = multipliers[mode];
      for (int64_t i = 0; i < count; ++i) keys[i] += index[i * stride] * multiplier;
    }
  }
};

template <typename T>
float square_of(T value) {
  return static_cast<float>(value) * static_cast<float>(value);
}

template <typename T, typename I>
void add_fiber_squares(int threads, const Hashing<I>& hashing, const T* values, float* table) {
  const Coordinates<I>& coordinates = hashing.coordinates;
  const int64_t size = int64_t{coordinates.order()} << hashing.bits;
  // A thread's private table has to be cleared and added up, so use only as many threads as will
  // each make at least one addition for each bucket.
  const int64_t repaid = std::clamp<int64_t>(coordinates.count >> hashing.bits, 1, threads);
  const int wanted = count_pieces(repaid, coordinates.count, coordinates.order());
  const int pieces = within_budget(wanted, size * sizeof(float));
  const Scratch<float> others(pieces - 1, size);
  for_each_piece(pieces, [&](int piece) {
    float* sums = piece ? others.part(piece - 1) : table;
    if (piece) std::fill_n(sums, size, 0.0f);
    for_each_block(share(coordinates.count, piece, pieces), kScanBlock, [&](Range block) {
      uint64_t keys[kScanBlock];
      hashing.find_keys(block, keys);
      for (int mode = 0; mode < coordinates.order(); ++mode) {
        // A large tensor's table outgrows the caches, so prefetch the whole block's buckets first.
        float* buckets[kScanBlock];
        for (int64_t i = 0; i < block.size(); ++i) {
          buckets[i] = sums + hashing.bucket(mode, block.begin + i, keys[i]);
          __builtin_prefetch(buckets[i]);
        }
        for (int64_t i = 0; i < block.size(); ++i)
          *buckets[i] += square_of(values[block.begin + i]);
      }
    });
  });
  for_each_share(count_pieces(threads, size, pieces), size, [&](Range range) {
    for (int other = 0; other < pieces - 1; ++other) {
      add_rows(table + range.begin, 0, others.part(other) + range.begin, 1, range.size());
    }
  });
}

// The nonzero with the highest priority so far in one lot, a group from which one is sampled.
struct Winner {
  float priority = 0;
  int64_t position = -1;

  void challenge(float rival, int64_t place) {
    if (rival > priority) *this = {rival, place};
  }
};

// Returns the winner of each of the sorted `buckets`, and then of each of 2^lot_bits random lots.
template <typename T, typename I>
std::vector<Winner> draw_entries(int threads, const Hashing<I>& hashing, const T* values,
                                 const std::vector<int64_t>& buckets, float least_priority,
                                 int lot_bits) {
  const Coordinates<I>& coordinates = hashing.coordinates;
  // Few nonzeros are in a listed bucket, and this small table rules out most of the others.
  constexpr int64_t kFilterSize = 1 << 14;
  std::vector<uint8_t> may_be_listed(kFilterSize);
  for (const int64_t bucket : buckets) may_be_listed[bucket % kFilterSize] = 1;

  const int64_t first_lot = buckets.size(), size = first_lot + (int64_t{1} << lot_bits);
  const int pieces = count_pieces(threads, coordinates.count, coordinates.order());
  std::vector<Winner> winners(pieces * size);
  for_each_piece(pieces, [&](int piece) {
    Winner* own = winners.data() + piece * size;
    for_each_block(share(coordinates.count, piece, pieces), kScanBlock, [&](Range block) {
      uint64_t keys[kScanBlock];
      hashing.find_keys(block, keys);
      for (int64_t p = block.begin; p < block.end; ++p) {
        const uint64_t key = keys[p - block.begin], hash = scramble(key);
        const int32_t luck = (hash >> 16 & 0xffffff) + 1;
        const float priority = square_of(values[p]) / static_cast<float>(luck);
        own[first_lot + (hash >> (64 - lot_bits))].challenge(priority, p);
        if (priority < least_priority) continue;
        for (int mode = 0; mode < coordinates.order(); ++mode) {
          const int64_t bucket = hashing.bucket(mode, p, key);
          if (!may_be_listed[bucket % kFilterSize]) continue;
          const auto found = std::lower_bound(buckets.begin(), buckets.end(), bucket);
          if (found == buckets.end() || *found != bucket) continue;
          own[found - buckets.begin()].challenge(priority, p);
        }
      }
    });
  });
  for (int64_t k = size; k < pieces * size; ++k) {
    winners[k % size].challenge(winners[k].priority, winners[k].position);
  }
  winners.resize(size);
  return winners;
}

}  // namespace genten
