// MTTKRP-A of Phipps and Kolda (2019), a baseline for the benchmarks. Terms pass through a buffer
// in memory, whose width is known only at run time.
#pragma once

#include "panel.h"

template <typename T, typename I>
void add_through_buffer(const Terms<T, I>& terms, Range nonzeros, Range columns,
                        const Target<T>& target) {
  const Products<T, I>& products = terms.products;
  const int64_t width = columns.size();
  T buffer[kMaxVectors * kLanes<T>];
  for (int64_t p = nonzeros.begin; p < nonzeros.end; ++p) {
    for (int64_t j = 0; j < width; ++j) buffer[j] = terms.values[p];
    for (int k = 0; k < terms.inputs(); ++k) {
      const T* row = products.factors[k] + products.coordinates.at(k, p) * products.pitch;
      for (int64_t j = 0; j < width; ++j) buffer[j] *= row[columns.begin + j];
    }
    T* out = target.data + (terms.row(p) - target.first_row) * target.pitch;
    for (int64_t j = 0; j < width; ++j) add_atomically(out + j, buffer[j]);
  }
}
