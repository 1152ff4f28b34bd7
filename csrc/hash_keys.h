// Puts the nonzeros' linear keys into a hash table, which finds the different ones without a sort.
#pragma once

#include "scan.h"

namespace genten {

// `table` has 2^n slots with n > 0, all -1 at first. Which slot a key gets depends on the threads'
// timing. Returns false if the table is too full.
template <typename I, typename J>
bool hash_keys(int threads, const Coordinates<I>& coordinates, const int64_t* steps, int64_t* table,
               int64_t size, J* slots) {
  constexpr int kMaxProbes = 256;
  constexpr int64_t kBatch = 128, kEmpty = -1;
  const auto insert = [&](int64_t key, int64_t& slot) {
    for (int probe = 0; probe < kMaxProbes; ++probe, slot = (slot + 1) & (size - 1)) {
      int64_t held = __atomic_load_n(table + slot, __ATOMIC_RELAXED);
      if (held == key) return true;
      if (held != kEmpty) continue;
      const bool taken = __atomic_compare_exchange_n(table + slot, &held, key, false,
                                                     __ATOMIC_RELAXED, __ATOMIC_RELAXED);
      if (taken || held == key) return true;
    }
    return false;
  };
  const int pieces = count_pieces(threads, coordinates.count, coordinates.order());
  return all_shares(pieces, coordinates.count, [&](Range range) {
    for (int64_t first = range.begin; first < range.end; first += kBatch) {
      const int64_t count = std::min(kBatch, range.end - first);
      int64_t keys[kBatch], places[kBatch];
      linearize_block(coordinates, steps, {first, first + count}, keys);
      for (int64_t k = 0; k < count; ++k) {
        places[k] = scramble(keys[k]) >> __builtin_clzll(size - 1);
        __builtin_prefetch(table + places[k]);
      }
      for (int64_t k = 0; k < count; ++k) {
        if (!insert(keys[k], places[k])) return false;
        slots[first + k] = static_cast<J>(places[k]);
      }
    }
    return true;
  });
}

// out[p] = entries[slots[p]], which torch does on one thread.
template <typename I, typename J>
void look_up(int threads, const I* entries, int64_t entry_stride, const J* slots,
             int64_t slot_stride, int64_t count, I* out) {
  for_each_share(count_pieces(threads, count), count, [=](Range range) {
    for (int64_t p = range.begin; p < range.end; ++p) {
      out[p] = entries[slots[p * slot_stride] * entry_stride];
    }
  });
}

}  // namespace genten
