// MTTKRP with factors that are themselves sparse, into a sparse result.
//
// Each row of a factor has a mask with a bit for each column in which it has an entry. The AND of a
// nonzero's masks names the few columns to which it adds, and the others cost nothing.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "memory.h"
#include "scan.h"

namespace genten {

// A panel has as many columns as a mask has bits.
constexpr int64_t kPanelColumns = 64;

template <typename T>
struct SparseResult {
  int64_t *rows, *columns;
  T* values;
};

// Counts the set bits. This file is compiled for the baseline instruction set, where
// `__builtin_popcountll` would be a call into a library.
inline int count_bits(uint64_t bits) {
  bits -= bits >> 1 & 0x5555555555555555;
  bits = (bits & 0x3333333333333333) + (bits >> 2 & 0x3333333333333333);
  return ((bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}

template <typename Body>
void for_each_bit(uint64_t bits, const Body& body) {
  for (; bits; bits &= bits - 1) body(__builtin_ctzll(bits));
}

// Which entries a panel of a factor has, and their places in an array that is sorted by row.
class Pattern {
 public:
  // Takes memory for twice `length` words.
  Pattern(uint64_t* memory, int64_t length)
      : masks_(memory), starts_(memory + length), length_(length) {}

  void clear() { std::fill_n(masks_, length_, 0); }
  uint64_t mask(int64_t row) const { return masks_[row]; }
  void add(int64_t row, uint64_t bits) { masks_[row] |= bits; }

  // Testing first keeps the cache line shared between threads once the bits are set.
  void add_atomically(int64_t row, uint64_t bits) {
    if (bits & ~__atomic_load_n(masks_ + row, __ATOMIC_RELAXED)) {
      __atomic_fetch_or(masks_ + row, bits, __ATOMIC_RELAXED);
    }
  }

  // Gives each entry its place, once all have been added. Returns their number.
  int64_t number_entries() {
    int64_t count = 0;
    for (int64_t row = 0; row < length_; ++row) {
      starts_[row] = count;
      if (masks_[row]) count += count_bits(masks_[row]);
    }
    return count;
  }

  int64_t place(int64_t row, int bit) const {
    return starts_[row] + count_bits(masks_[row] & ((uint64_t{1} << bit) - 1));
  }

 private:
  uint64_t *masks_, *starts_;
  int64_t length_;
};

template <typename T, typename I>
class SparseMttkrp {
 public:
  // `factors` has one for every mode, but that of `mode` gives only its length.
  SparseMttkrp(int threads, const Coordinates<I>& coordinates, const T* values,
               const std::vector<SparseFactor<T>>& factors, int mode)
      : threads_(threads),
        coordinates_(coordinates),
        values_(values),
        factors_(factors),
        mode_(mode),
        memory_(1, 2 * count_rows(factors)),
        entries_(factors.size()),
        adds_(divide_up(coordinates.count, kBlock)) {
    uint64_t* unused = memory_.part(0);
    for (int m = 0; m < coordinates.order(); ++m) {
      patterns_.emplace_back(unused, factors[m].length);
      unused += 2 * factors[m].length;
      if (m != mode) others_.push_back(m);
    }
  }

  // Computes the columns that `wanted` flags, of `width` in all. Each panel's entries go to the
  // SparseResult that allocate(count) returns.
  template <typename Allocate>
  void run(const uint8_t* wanted, int64_t width, const Allocate& allocate) {
    int64_t column = 0;
    do {
      std::vector<int64_t> panel;
      std::vector<int> bit_of_column(width, -1);
      for (; column < width && (panel.size() < size_t{kPanelColumns} || !wanted[column]);
           ++column) {
        if (!wanted[column]) continue;
        bit_of_column[column] = panel.size();
        panel.push_back(column);
      }
      for (Pattern& pattern : patterns_) pattern.clear();
      for (const int m : others_) load_panel(m, bit_of_column);
      const int64_t count = find_pattern();
      const SparseResult<T> result = allocate(count);
      add_up(count, result.values);
      list_pattern(panel, result);
    } while (column < width);
  }

 private:
  static constexpr int64_t kBlock = 64;

  static int64_t count_rows(const std::vector<SparseFactor<T>>& factors) {
    int64_t count = 0;
    for (const SparseFactor<T>& factor : factors) count += factor.length;
    return count;
  }

  void load_panel(int m, const std::vector<int>& bit_of_column) {
    const SparseFactor<T>& factor = factors_[m];
    const auto for_each_entry = [&](const auto& body) {
      for (int64_t k = 0; k < factor.count; ++k) {
        const int bit = bit_of_column[factor.columns[k]];
        if (bit >= 0) body(factor.rows[k], bit, factor.values[k]);
      }
    };
    Pattern& pattern = patterns_[m];
    for_each_entry([&](int64_t row, int bit, T) { pattern.add(row, uint64_t{1} << bit); });
    entries_[m].resize(pattern.number_entries());
    for_each_entry(
        [&](int64_t row, int bit, T value) { entries_[m][pattern.place(row, bit)] = value; });
  }

  // Flags the nonzeros of a block that add to some column. It has no branch to mispredict.
  uint64_t scan(int64_t block) const {
    const int64_t first = block * kBlock, stride = coordinates_.stride;
    const int64_t count = std::min(kBlock, coordinates_.count - first);
    uint64_t common[kBlock];
    std::fill_n(common, kBlock, ~uint64_t{0});
    for (const int m : others_) {
      const I* index = coordinates_.index[m] + first * stride;
      const Pattern pattern = patterns_[m];
      for (int64_t i = 0; i < count; ++i) common[i] &= pattern.mask(index[i * stride]);
    }
    uint64_t flags = 0;
    for (int64_t i = count - 1; i >= 0; --i) flags = 2 * flags + (common[i] != 0);
    return flags;
  }

  // Calls body(p, columns) for each nonzero of a scanned block that adds to some columns.
  template <typename Body>
  void for_each_term(int64_t block, const Body& body) const {
    for_each_bit(adds_[block], [&](int i) {
      const int64_t p = block * kBlock + i;
      uint64_t columns = ~uint64_t{0};
      for (const int m : others_) columns &= patterns_[m].mask(coordinates_.at(m, p));
      body(p, columns);
    });
  }

  // The contributing nonzeros crowd into a few parts of the tensor. To balance the load, the pieces
  // take short runs of blocks in turn.
  template <typename Body>
  void for_each_own_block(int piece, int pieces, const Body& body) const {
    constexpr int64_t kRun = 256;
    const int64_t blocks = adds_.size();
    for (int64_t first = piece * kRun; first < blocks; first += pieces * kRun) {
      for (int64_t block = first; block < std::min(first + kRun, blocks); ++block) body(block);
    }
  }

  // The first pass finds which entries the result has, and returns their number.
  int64_t find_pattern() {
    const int pieces = count_pieces(threads_, coordinates_.count);
    for_each_piece(pieces, [&](int piece) {
      for_each_own_block(piece, pieces, [&](int64_t block) {
        adds_[block] = scan(block);
        for_each_term(block, [&](int64_t p, uint64_t columns) {
          patterns_[mode_].add_atomically(coordinates_.at(mode_, p), columns);
        });
      });
    });
    return patterns_[mode_].number_entries();
  }

  // The second pass sums them, and reads only the nonzeros that the first has flagged.
  void add_up(int64_t size, T* out) const {
    const int pieces = within_budget(count_pieces(threads_, coordinates_.count), size * sizeof(T));
    const Scratch<T> sums(pieces - 1, size);
    for_each_piece(pieces, [&](int piece) {
      T* own = piece ? sums.part(piece - 1) : out;
      std::fill_n(own, size, T{0});
      for_each_own_block(piece, pieces, [&](int64_t block) {
        for_each_term(block, [&](int64_t p, uint64_t columns) { add_terms(p, columns, own); });
      });
    });
    for (int other = 0; other < pieces - 1; ++other) add_rows(out, 0, sums.part(other), 1, size);
  }

  // Writes the row and the column of each entry of the result.
  void list_pattern(const std::vector<int64_t>& panel, const SparseResult<T>& result) const {
    const Pattern& pattern = patterns_[mode_];
    const int64_t length = factors_[mode_].length;
    for_each_share(count_pieces(threads_, length), length, [&](Range rows) {
      int64_t place = pattern.place(rows.begin, 0);
      for (int64_t row = rows.begin; row < rows.end; ++row) {
        for_each_bit(pattern.mask(row), [&](int bit) {
          result.rows[place] = row;
          result.columns[place++] = panel[bit];
        });
      }
    });
  }

  void add_terms(int64_t p, uint64_t columns, T* sums) const {
    for_each_bit(columns, [&](int bit) {
      T term = values_[p];
      for (const int m : others_)
        term *= entries_[m][patterns_[m].place(coordinates_.at(m, p), bit)];
      sums[patterns_[mode_].place(coordinates_.at(mode_, p), bit)] += term;
    });
  }

  int threads_;
  const Coordinates<I>& coordinates_;
  const T* values_;
  const std::vector<SparseFactor<T>>& factors_;
  int mode_;
  Scratch<uint64_t> memory_;
  std::vector<int> others_;
  std::vector<Pattern> patterns_;
  std::vector<std::vector<T>> entries_;
  // For each block, a bit for each nonzero that adds to some column of the panel.
  std::vector<uint64_t> adds_;
};

}  // namespace genten
