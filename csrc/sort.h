// Parallel, stable counting and radix sorts.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>

#include "memory.h"
#include "parallel.h"

namespace genten {

// Calls place(item, position) for every item, so that positions ascend with bucket_of(item).
// `starts`, if given, receives the first position of each bucket, and then `items`.
template <typename BucketOf, typename Place>
void counting_sort(int threads, int64_t items, int64_t buckets, const BucketOf& bucket_of,
                   const Place& place, int64_t* starts = nullptr) {
  const int pieces = within_budget(count_pieces(threads, items, 4), buckets * sizeof(int64_t));
  const Scratch<int64_t> cursors(pieces, buckets);
  for_each_piece(pieces, [&](int piece) {
    int64_t* counts = cursors.part(piece);
    std::fill_n(counts, buckets, 0);
    const Range mine = share(items, piece, pieces);
    for (int64_t item = mine.begin; item < mine.end; ++item) ++counts[bucket_of(item)];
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
    const Range mine = share(items, piece, pieces);
    for (int64_t item = mine.begin; item < mine.end; ++item) place(item, next[bucket_of(item)]++);
  });
}

// The permutation that sorts keys[p * stride], which are all in [0, bound).
template <typename I, typename P>
void argsort(int threads, const I* keys, int64_t stride, int64_t count, int64_t bound, P* perm) {
  // With more buckets than this, the places being written no longer fit in the cache.
  constexpr int kMaxDigitBits = 12;
  int bits = 1;
  while (bits < 63 && (int64_t{1} << bits) < bound) ++bits;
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
        [=](int64_t p) { return (int64_t{keys[p * stride]} >> shift) & (buckets - 1); },
        [=](int64_t p, int64_t position) {
          to[position] = from ? from[p] : static_cast<P>(p);
          if (to_keys) to_keys[position] = keys[p * stride];
        });
    from = to;
    keys = to_keys;
    stride = 1;
  }
}

// Stores the nonzeros tile by tile, each one's coordinates side by side. Coordinate m of a tile is
// index >> shifts[m], and its number is the sum of those times steps[m].
template <typename T, typename I, typename J>
void sort_into_tiles(int threads, const Coordinates<I>& coordinates, const T* values,
                     const int64_t* shifts, const int64_t* steps, int64_t tiles, J* out_coordinates,
                     T* out_values, int64_t* tile_starts) {
  const int order = coordinates.order();
  counting_sort(
      threads, coordinates.count, tiles,
      [&](int64_t p) {
        int64_t tile = 0;
        for (int m = 0; m < order; ++m)
          tile += (int64_t{coordinates.at(m, p)} >> shifts[m]) * steps[m];
        return tile;
      },
      [&](int64_t p, int64_t position) {
        for (int m = 0; m < order; ++m) {
          out_coordinates[position * order + m] = static_cast<J>(coordinates.at(m, p));
        }
        out_values[position] = values[p];
      },
      tile_starts);
}

}  // namespace genten
