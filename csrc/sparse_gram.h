// The Gram matrix of a sparse factor.
#pragma once

#include <cstdint>
#include <numeric>
#include <vector>

#include "operands.h"

namespace genten {

// Adds to `out`. The entries are sorted by row, and then each pair within a row is multiplied.
template <typename T>
void add_sparse_gram(const SparseFactor<T>& factor, const Matrix<double>& out) {
  struct Entry {
    int32_t column;
    T value;
  };
  std::vector<int64_t> ends(factor.length + 1);
  for (int64_t k = 0; k < factor.count; ++k) ++ends[factor.rows[k] + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  // ends[row] starts at the row's beginning, and reaches its end as the row's entries are placed.
  std::vector<Entry> sorted(factor.count);
  for (int64_t k = 0; k < factor.count; ++k) {
    sorted[ends[factor.rows[k]]++] = {static_cast<int32_t>(factor.columns[k]), factor.values[k]};
  }
  for (int64_t row = 0, begin = 0; row < factor.length; begin = ends[row++]) {
    const int64_t end = ends[row];
    for (int64_t a = begin; a < end; ++a) {
      double* sums = out.row(sorted[a].column);
      const double value = sorted[a].value;
      for (int64_t b = begin; b < end; ++b) sums[sorted[b].column] += value * sorted[b].value;
    }
  }
}

}  // namespace genten
