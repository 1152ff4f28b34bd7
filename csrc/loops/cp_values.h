// Adds one panel's share of the model's value at a range of coordinates.
#pragma once

#include "product.h"

template <int K, typename T, typename I, typename P>
void add_panel_values(const P panel, const Products<T, I>& products, Range nonzeros, Range columns,
                      const T* weights, T* out) {
  const ProductReader<T, I, K, P> reader(products, panel, columns.begin);
  const auto weight = panel.load(weights + columns.begin);
  for (int64_t p = nonzeros.begin; p < nonzeros.end; ++p) {
    if (p % kListStep == 0) reader.prefetch_list(p);
    if (p < reader.prefetch_end) reader.prefetch_rows(p);
    out[p] += P::dot(reader.product(p), weight);
  }
}

template <typename T, typename I>
void add_values(const Products<T, I>& products, Range nonzeros, Range columns, const T* weights,
                T* out) {
  with_panel<T, false>(columns, [&](auto panel) {
    with_constant<2, 5, kAnyCount>(products.coordinates.order(), [&](auto order) {
      add_panel_values<decltype(order)::value>(panel, products, nonzeros, columns, weights, out);
    });
  });
}
