// The coordinates of tiled nonzeros as they lie on disk. A nonzero's key holds the low shifts[m]
// bits of each coordinate, which are its place within its tile, with mode 0's lowest. It takes a
// whole number of bytes, the least significant first.
#pragma once

#include <algorithm>
#include <cstring>
#include <numeric>

#include "scan.h"

namespace genten {

struct KeyFormat {
  const int64_t* shifts;  // each at most 31
  int order;

  int64_t bytes() const {
    return divide_up(std::accumulate(shifts, shifts + order, int64_t{0}), 8);
  }
  uint64_t mask(int mode) const { return (uint64_t{1} << shifts[mode]) - 1; }
};

// `coordinates` has a row for each nonzero.
inline void pack_keys(int threads, const Matrix<int32_t>& coordinates, KeyFormat format,
                      uint8_t* keys) {
  const int pieces = count_pieces(threads, coordinates.rows, format.order);
  for_each_share(pieces, coordinates.rows, [&](Range nonzeros) {
    uint8_t* out = keys + nonzeros.begin * format.bytes();
    for (int64_t p = nonzeros.begin; p < nonzeros.end; ++p) {
      uint64_t waiting = 0;
      int64_t bits = 0;
      for (int m = 0; m < format.order; ++m) {
        waiting |= (coordinates.row(p)[m] & format.mask(m)) << bits;
        for (bits += format.shifts[m]; bits >= 8; bits -= 8, waiting >>= 8) {
          *out++ = static_cast<uint8_t>(waiting);
        }
      }
      if (bits > 0) *out++ = static_cast<uint8_t>(waiting);
    }
  });
}

// Undoes `pack_keys`, and says whether every coordinate lies within `shape`. `corners` has the
// first coordinates of each tile. Eight more bytes must follow the keys, since whole words are
// read.
inline bool unpack_keys(int threads, const uint8_t* keys, KeyFormat format,
                        const int64_t* tile_starts, const Matrix<int32_t>& corners,
                        const int64_t* shape, const Matrix<int32_t>& out) {
  const int64_t key_bytes = format.bytes(), pitch = out.pitch;
  const auto unpack_block = [&](Range block, const int32_t* corner) {
    bool in_range = true;
    int64_t bit = 0;
    for (int m = 0; m < format.order; bit += format.shifts[m++]) {
      const uint8_t* from = keys + block.begin * key_bytes + bit / 8;
      int32_t* to = out.row(block.begin) + m;
      const uint64_t mask = format.mask(m), shift = bit % 8, first = corner[m];
      uint64_t highest = 0;
      for (int64_t left = block.size(); left > 0; --left, from += key_bytes, to += pitch) {
        uint64_t word;
        std::memcpy(&word, from, sizeof word);
        const uint64_t index = first + (word >> shift & mask);
        highest = std::max(highest, index);
        *to = static_cast<int32_t>(index);
      }
      in_range &= highest < static_cast<uint64_t>(shape[m]);
    }
    return in_range;
  };
  return all_shares(count_pieces(threads, out.rows, format.order), out.rows, [&](Range nonzeros) {
    bool in_range = true;
    int64_t tile =
        std::upper_bound(tile_starts, tile_starts + corners.rows, nonzeros.begin) - tile_starts - 1;
    for (int64_t at = nonzeros.begin; at < nonzeros.end; ++tile) {
      const int64_t end = std::min(tile_starts[tile + 1], nonzeros.end);
      for_each_block({at, end}, kScanBlock,
                     [&](Range block) { in_range &= unpack_block(block, corners.row(tile)); });
      at = end;
    }
    return in_range;
  });
}

}  // namespace genten
