// The steps before and after `SparseMttkrp`, as the search for a start grows its candidate
// components. They are defined in torch_genten/kernels/plain/growth.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

#include "sparse_mttkrp.h"

namespace genten {

// counts[c] gets the number of the few `cells` that would add to column c of the MTTKRP.
template <typename T>
void count_terms(const Coordinates<int64_t>& cells, const std::vector<SparseFactor<T>>& factors,
                 int mode, int64_t width, int64_t* counts) {
  const int64_t words = divide_up(width, kPanelColumns);
  std::vector<uint64_t> common(cells.count * words, ~uint64_t{0}), masks;
  std::vector<int32_t> slots;
  for (int m = 0; m < cells.order(); ++m) {
    if (m == mode) continue;
    // Only the cells' rows need a mask. All the others share the spare one, in slot 0.
    const SparseFactor<T>& factor = factors[m];
    slots.assign(factor.length, 0);
    masks.assign((cells.count + 1) * words, 0);
    for (int64_t p = 0; p < cells.count; ++p) slots[cells.at(m, p)] = static_cast<int32_t>(p + 1);
    for (int64_t k = 0; k < factor.count; ++k) {
      const uint64_t column = factor.columns[k];
      masks[slots[factor.rows[k]] * words + column / kPanelColumns] |= uint64_t{1}
                                                                       << column % kPanelColumns;
    }
    for (int64_t p = 0; p < cells.count; ++p) {
      const uint64_t* mask = &masks[slots[cells.at(m, p)] * words];
      for (int64_t w = 0; w < words; ++w) common[p * words + w] &= mask[w];
    }
  }
  std::fill_n(counts, width, 0);
  for (int64_t k = 0; k < cells.count * words; ++k) {
    for_each_bit(common[k], [&](int bit) { ++counts[k % words * kPanelColumns + bit]; });
  }
}

// This is the class of the same name in torch_genten/kernels/plain/growth.py.
struct Renewal {
  const int64_t *columns, *twins;
  int64_t count;
  double least_square;
  bool nonnegative;
};

// The result goes to the SparseResult that allocate(count) returns. `lengths` has `width` entries.
template <typename T, typename Allocate>
void renew_columns(const SparseFactor<T>& old, const SparseFactor<T>& product,
                   const Renewal& renewal, T* lengths, int64_t width, const Allocate& allocate) {
  struct Column {
    double squares = 0, kept_squares = 0;
    int64_t size = 0, twin = -1;
    T least = 0, length = 0;
    bool renewed = false;
  };
  std::vector<Column> columns(width);
  for (int64_t k = 0; k < renewal.count; ++k) {
    columns[renewal.columns[k]].renewed = true;
    columns[renewal.columns[k]].twin = renewal.twins[k];
    if (renewal.twins[k] >= 0) columns[renewal.twins[k]].renewed = true;
  }
  const auto square = [&](int64_t k) {
    const T value = renewal.nonnegative ? std::max<T>(product.values[k], 0) : product.values[k];
    return value * value;
  };
  for (int64_t k = 0; k < product.count; ++k) {
    columns[product.columns[k]].squares += square(k);
    ++columns[product.columns[k]].size;
  }
  for (Column& column : columns) {
    column.least = renewal.least_square * column.squares / std::max<int64_t>(column.size, 1);
  }
  int64_t count = 0;
  for (int64_t k = 0; k < product.count; ++k) {
    Column& column = columns[product.columns[k]];
    const bool kept = square(k) > column.least;
    column.kept_squares += kept * square(k);
    count += kept * (1 + (column.twin >= 0));
  }
  for (int64_t k = 0; k < old.count; ++k) count += !columns[old.columns[k]].renewed;
  for (int64_t k = 0; k < renewal.count; ++k) {
    Column& column = columns[renewal.columns[k]];
    lengths[renewal.columns[k]] = column.length = std::sqrt(column.kept_squares);
    if (column.twin >= 0) lengths[column.twin] = column.length;
  }

  const SparseResult<T> result = allocate(count);
  int64_t place = 0;
  const auto append = [&](int64_t row, int64_t column, T value) {
    result.rows[place] = row;
    result.columns[place] = column;
    result.values[place++] = value;
  };
  for (int64_t k = 0; k < old.count; ++k) {
    if (!columns[old.columns[k]].renewed) append(old.rows[k], old.columns[k], old.values[k]);
  }
  for (int64_t k = 0; k < product.count; ++k) {
    const Column& column = columns[product.columns[k]];
    if (!(square(k) > column.least)) continue;
    append(product.rows[k], product.columns[k], product.values[k] / column.length);
    if (column.twin >= 0) append(product.rows[k], column.twin, product.values[k] / column.length);
  }
}

}  // namespace genten
