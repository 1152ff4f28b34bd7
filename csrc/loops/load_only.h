// Stands in for `add_terms`, to measure the limit that memory sets. It reads the same nonzeros, and
// one word from each cache line of the same rows, but computes and stores nothing.
#pragma once

#include "product.h"

struct TwoLines {
  static constexpr int kColumns = 2 * kCacheLine / sizeof(double);

  struct Row {
    double unused[kColumns];
  };
};

template <int K>
void load_rows(const Terms<double, int32_t>& terms, Range nonzeros, Range columns,
               const Target<double>& target) {
  const Products<double, int32_t>& products = terms.products;
  const int64_t stride = products.coordinates.stride, pitch_bytes = target.pitch * sizeof(double);
  const int64_t prefetch_end = products.prefetch ? terms.count() - kRowsAhead<TwoLines> : 0;
  const int64_t last = columns.size() - 1;
  const double* values = terms.values;
  Lookup<double, int32_t> lookups[K + 1] = {
      {terms.rows, target.data, target.first_row, target.pitch}};
  for (int k = 0; k < K; ++k) {
    lookups[k + 1] = {products.coordinates.index[k], products.factors[k] + columns.begin, 0, 0};
  }
  const auto touch = [](const double* word) { return *static_cast<const volatile double*>(word); };

  for (int64_t p = nonzeros.begin; p < nonzeros.end; ++p) {
    if (p % kListStep == 0) {
      GENTEN_UNROLL
      for (int k = 0; k <= K; ++k)
        lookups[k].prefetch_index((p + kListAhead + k * kListStep / (K + 1)) * stride);
      __builtin_prefetch(values + p + kListAhead);
    }
    touch(values + p);
    GENTEN_UNROLL
    for (int k = 0; k <= K; ++k) {
      const double* row = lookups[k].row(p * stride, pitch_bytes);
      touch(row);
      touch(row + last);
    }
    if (p >= prefetch_end) continue;
    GENTEN_UNROLL
    for (int k = 0; k <= K; ++k) {
      const double* row = lookups[k].row((p + kRowsAhead<TwoLines>)*stride, pitch_bytes);
      __builtin_prefetch(row);
      __builtin_prefetch(row + last);
    }
  }
}

// Beyond order 5 it loads the rows of five modes, which is still a lower bound.
inline void load_terms(Write, const Terms<double, int32_t>& terms, Range nonzeros, Range columns,
                       const Target<double>& target) {
  with_constant<1, 3, 4>(terms.inputs(), [&](auto inputs) {
    load_rows<decltype(inputs)::value>(terms, nonzeros, columns, target);
  });
}

constexpr Loops with_loads_only(Loops loops) {
  loops.double_narrow = {TwoLines::kColumns, load_terms, nullptr, nullptr};
  return loops;
}
