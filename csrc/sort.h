// Parallel, stable counting and radix sorts.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>

#include "memory.h"
#include "parallel.h"

namespace genten {

// Gives each item a position, so that positions ascend with buckets. It works block by block:
// find_buckets(block, out) writes the items' buckets, and place(block, positions) moves the items.
// `starts`, if given, receives the first position of each bucket, and then `items`.
template <typename FindBuckets, typename Place>
void counting_sort(int threads, int64_t items, int64_t buckets, const FindBuckets& find_buckets,
                   const Place& place, int64_t* starts = nullptr) {
  constexpr int64_t kBlock = 256;
  const int pieces = within_budget(count_pieces(threads, items, 4), buckets * sizeof(int64_t));
  const Scratch<int64_t> cursors(pieces, buckets);
  for_each_piece(pieces, [&](int piece) {
    int64_t* counts = cursors.part(piece);
    std::fill_n(counts, buckets, 0);
    for_each_block(share(items, piece, pieces), kBlock, [&](Range block) {
      uint64_t found[kBlock];
      find_buckets(block, found);
      for (int64_t i = 0; i < block.size(); ++i) ++counts[found[i]];
    });
  });
  int64_t position = 0;
  for (int64_t bucket = 0; bucket < buckets; ++bucket) {
    if (starts) starts[bucket] = position;
    for (int piece = 0; piece < pieces; ++piece) {
      const int64_t count = cursors.part(piece)[bucket];
      cursors.part(piece)[bucket] = position;
      position += count;
    }
  }
  if (starts) starts[buckets] = position;
  for_each_piece(pieces, [&](int piece) {
    int64_t* next = cursors.part(piece);
    for_each_block(share(items, piece, pieces), kBlock, [&](Range block) {
      uint64_t found[kBlock];
      find_buckets(block, found);
      for (int64_t i = 0; i < block.size(); ++i) found[i] = next[found[i]]++;
      place(block, found);
    });
  });
}

inline int bits_for(int64_t count) {
  int bits = 0;
  while (bits < 63 && (int64_t{1} << bits) < count) ++bits;
  return bits;
}

// The permutation that sorts keys[p * stride], which are all in [0, bound).
template <typename I, typename P>
void argsort(int threads, const I* keys, int64_t stride, int64_t count, int64_t bound, P* perm) {
  // The most bits that one pass sorts by. With more buckets, the positions being written would no
  // longer fit in the cache.
  constexpr int kMaxDigitBits = 12;
  const int bits = std::max(bits_for(bound), 1);
  const int passes = static_cast<int>(divide_up(bits, kMaxDigitBits));
  const int digit_bits = static_cast<int>(divide_up(bits, passes));
  const int64_t buckets = int64_t{1} << digit_bits;

  const Scratch<I> moved_keys(std::min(passes - 1, 2), count);
  const Scratch<P> spare(passes > 1, count);
  const P* from = nullptr;
  for (int pass = 0; pass < passes; ++pass) {
    const int remaining = passes - 1 - pass, shift = pass * digit_bits;
    P* to = remaining % 2 ? spare.part(0) : perm;
    I* to_keys = remaining ? moved_keys.part(pass % 2) : nullptr;
    counting_sort(
        threads, count, buckets,
        [=](Range block, uint64_t* digits) {
          for (int64_t p = block.begin; p < block.end; ++p) {
            *digits++ = (int64_t{keys[p * stride]} >> shift) & (buckets - 1);
          }
        },
        [=](Range block, const uint64_t* position) {
          for (int64_t p = block.begin; p < block.end; ++p, ++position) {
            to[*position] = from ? from[p] : static_cast<P>(p);
            if (to_keys) to_keys[*position] = keys[p * stride];
          }
        });
    from = to;
    keys = to_keys;
    stride = 1;
  }
}

}  // namespace genten
