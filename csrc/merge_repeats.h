// Merges the repeats of sorted nonzeros in place. It is serial: one thread keeps up with the
// memory, and the second copy that threads would need takes longer to allocate than this takes to
// run.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

namespace genten {

enum class Merging { kSum, kMean, kMax };

// `coordinates` has `order` for each nonzero. `tile_starts` has the position of each tile's first
// nonzero and then their number, and is brought up to date.
template <typename T, typename I>
void merge_repeats(I* coordinates, int64_t order, T* values, Merging rule, int64_t* tile_starts,
                   int64_t tiles) {
  int64_t kept = 0, at = 0;
  for (int64_t tile = 1; tile <= tiles; ++tile) {
    for (const int64_t end = tile_starts[tile]; at < end; ++kept) {
      const int64_t first = at;
      const I* cell = coordinates + first * order;
      const auto is_repeat = [&](int64_t position) {
        I differences = 0;
        for (int64_t m = 0; m < order; ++m)
          differences |= cell[m] ^ coordinates[position * order + m];
        return differences == 0;
      };
      double merged = values[first];
      while (++at < end && is_repeat(at)) {
        const double value = values[at];
        if (rule != Merging::kMax) {
          merged += value;
        } else if (value > merged || std::isnan(value)) {
          merged = value;
        }
      }
      values[kept] = static_cast<T>(rule == Merging::kMean ? merged / (at - first) : merged);
      for (int64_t m = 0; m < order; ++m) coordinates[kept * order + m] = cell[m];
    }
    tile_starts[tile] = kept;
  }
}

}  // namespace genten
