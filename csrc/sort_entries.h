// Sorts nonzeros by tile, and within a tile by their coordinates. They cross memory once, into
// buckets that fit a core's cache, and each bucket is then sorted where it lies.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <vector>

#include "scan.h"
#include "sort.h"

namespace genten {

// A nonzero's place in its tile is the low `shifts[m]` bits of each coordinate, with mode 0's
// highest. That number may have any length. This reads up to 63 of its bits, from `low` to `high`.
class PlaceBits {
 public:
  PlaceBits(const int64_t* shifts, int order, int low, int high) {
    for (int mode = order - 1, begin = 0; mode >= 0; begin += shifts[mode--]) {
      const int from = std::max(low, begin), to = std::min<int>(high, begin + shifts[mode]);
      if (from < to) {
        fields_.push_back({mode, from - begin, from - low, (uint64_t{1} << (to - from)) - 1});
      }
    }
  }

  // Adds those bits of each nonzero in the block, moved up by `offset`, to `out`.
  template <typename I, typename Position>
  void add(const I* const* index, int64_t count, const Position& position, int offset,
           uint64_t* out) const {
    for (const Field field : fields_) {
      const I* mine = index[field.mode];
      for (int64_t i = 0; i < count; ++i) {
        const uint64_t coordinate = mine[position(i)];
        out[i] += (coordinate >> field.from & field.mask) << (field.to + offset);
      }
    }
  }

 private:
  struct Field {
    int mode, from, to;
    uint64_t mask;
  };
  std::vector<Field> fields_;
};

// Sorts `items` stably by `bits` bits from `low` up, and returns whichever array has the result.
inline uint64_t* radix_sort(uint64_t* items, uint64_t* spare, int64_t count, int low, int bits) {
  constexpr int kMaxDigitBits = 11;
  const int widest = std::clamp(bits_for(count), 4, kMaxDigitBits);
  const int digit_bits = static_cast<int>(divide_up(bits, divide_up(bits, widest)));
  const uint64_t mask = (uint64_t{1} << digit_bits) - 1;
  int64_t next[1 << kMaxDigitBits];
  for (int shift = low; shift < low + bits; shift += digit_bits) {
    std::fill_n(next, mask + 1, 0);
    for (int64_t i = 0; i < count; ++i) ++next[items[i] >> shift & mask];
    std::exclusive_scan(next, next + mask + 1, next, int64_t{0});
    for (int64_t i = 0; i < count; ++i) spare[next[items[i] >> shift & mask]++] = items[i];
    std::swap(items, spare);
  }
  return items;
}

// Nonzeros whose coordinates lie side by side.
template <typename T, typename J>
struct Records {
  Matrix<J> coordinates;
  T* values;
};

// Sorts each bucket by the low `bits` bits of the places. Says whether two nonzeros have the same.
template <typename T, typename J>
bool sort_buckets(int threads, const Records<T, J>& records, const int64_t* shifts, int bits,
                  const std::vector<int64_t>& starts) {
  const int order = static_cast<int>(records.coordinates.columns);
  int64_t largest = 0;
  for (size_t b = 1; b < starts.size(); ++b) largest = std::max(largest, starts[b] - starts[b - 1]);
  // Each item to sort is 64 bits: a nonzero's position in the bucket in the low bits, and above
  // them as many bits of its place in the tile as fit. Those bits are called a word, and a long
  // place takes several.
  const int position_bits = std::max(bits_for(largest), 1), word_bits = 64 - position_bits;
  const uint64_t position_mask = (uint64_t{1} << position_bits) - 1;
  std::vector<PlaceBits> words;
  for (int low = 0; low < bits; low += word_bits) {
    words.emplace_back(shifts, order, low, std::min(low + word_bits, bits));
  }
  std::vector<const J*> index;
  for (int m = 0; m < order; ++m) index.push_back(records.coordinates.data + m);

  const int64_t nnz = starts.back(), item_bytes = 16 + order * sizeof(J);
  const int pieces = within_budget(count_pieces(threads, nnz, 16), largest * item_bytes);
  const Scratch<uint64_t> all_items(pieces, 2 * largest);
  const Scratch<J> all_coordinates(pieces, order * largest);
  std::atomic<bool> repeats{false};

  const auto sort_bucket = [&](int piece, int64_t first, int64_t count) {
    uint64_t *items = all_items.part(piece), *spare = items + count;
    std::iota(items, items + count, 0);
    for (size_t w = 0; w < words.size(); ++w) {
      const auto position = [&](int64_t i) { return (first + (items[i] & position_mask)) * order; };
      words[w].add(index.data(), count, position, position_bits, items);
      const int width = std::min<int>(word_bits, bits - w * word_bits);
      if (radix_sort(items, spare, count, position_bits, width) == spare) std::swap(items, spare);
      for (int64_t i = 0; i < count; ++i) items[i] &= position_mask;
    }
    J *coordinates = records.coordinates.row(first), *old = all_coordinates.part(piece);
    std::copy_n(coordinates, count * order, old);
    std::memcpy(spare, records.values + first, count * sizeof(T));
    for (int64_t i = 0; i < count; ++i) {
      std::memcpy(records.values + first + i, reinterpret_cast<T*>(spare) + items[i], sizeof(T));
      J difference = i == 0;
      for (int m = 0; m < order; ++m) {
        const J coordinate = coordinates[i * order + m] = old[items[i] * order + m];
        difference |= coordinate ^ old[items[i - (i > 0)] * order + m];
      }
      if (difference == 0) repeats.store(true, std::memory_order_relaxed);
    }
  };
  for_each_piece(pieces, [&](int piece) {
    const Range mine = share(nnz, piece, pieces);
    auto start = std::lower_bound(starts.begin(), starts.end(), mine.begin);
    for (; *start < mine.end; ++start) {
      if (start[1] - start[0] > 1) sort_bucket(piece, start[0], start[1] - start[0]);
    }
  });
  return repeats.load();
}

// Coordinate m of a tile is index >> shifts[m], and its number is the sum of those times steps[m].
// Repeats of a coordinate keep their order. Says whether there are any.
template <typename T, typename I, typename J>
bool sort_into_tiles(int threads, const Coordinates<I>& coordinates, const T* values,
                     const int64_t* shifts, const int64_t* steps, int64_t tiles,
                     const Records<T, J>& out, int64_t* tile_starts) {
  // A bucket should have about kBucketNonzeros nonzeros. With more than kMaxBuckets buckets, the
  // positions being written would no longer fit in the cache.
  constexpr int64_t kBucketNonzeros = 2048, kMaxBuckets = 4096;
  const int order = coordinates.order();
  const int64_t nnz = coordinates.count, stride = coordinates.stride;
  const bool in_order = strictly_ascending(threads, coordinates);
  // Where tiles are few, the leading bits of the place divide each into buckets.
  const int place_bits = static_cast<int>(std::accumulate(shifts, shifts + order, int64_t{0}));
  const int64_t wanted = in_order ? 1 : std::min(nnz / kBucketNonzeros, kMaxBuckets);
  const int leading_bits = std::min(bits_for(wanted / tiles), place_bits);
  const PlaceBits leading(shifts, order, place_bits - leading_bits, place_bits);

  std::vector<int64_t> starts((tiles << leading_bits) + 1);
  counting_sort(
      threads, nnz, tiles << leading_bits,
      [&](Range block, uint64_t* buckets) {
        const auto position = [=](int64_t i) { return (block.begin + i) * stride; };
        std::fill_n(buckets, block.size(), 0);
        leading.add(coordinates.index.data(), block.size(), position, 0, buckets);
        for (int m = 0; m < order; ++m) {
          const I* index = coordinates.index[m];
          const int64_t shift = shifts[m], step = steps[m] << leading_bits;
          for (int64_t i = 0; step != 0 && i < block.size(); ++i) {
            buckets[i] += (int64_t{index[position(i)]} >> shift) * step;
          }
        }
      },
      [&](Range block, const uint64_t* positions) {
        for (int64_t i = 0; i < block.size(); ++i) {
          const int64_t p = block.begin + i;
          J* record = out.coordinates.data + positions[i] * order;
          for (int m = 0; m < order; ++m) record[m] = static_cast<J>(coordinates.at(m, p));
          out.values[positions[i]] = values[p];
        }
      },
      starts.data());
  for (int64_t tile = 0; tile <= tiles; ++tile) tile_starts[tile] = starts[tile << leading_bits];
  return !in_order && sort_buckets(threads, out, shifts, place_bits - leading_bits, starts);
}

}  // namespace genten
