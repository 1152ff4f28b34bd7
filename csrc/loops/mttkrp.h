// Adds a range of terms into a panel of the output, in each of the ways of `Write`.
#pragma once

#include "product.h"
#include "version_a.h"

template <Write W, int K, typename T, typename I, typename P>
void add_panel(const P panel, const Terms<T, I>& terms, Range nonzeros, Range columns,
               const Target<T>& target) {
  const ProductReader<T, I, K, P> reader(terms.products, panel, columns.begin);
  const Lookup<T, I> out(terms.rows, target.data, target.first_row, target.pitch);
  const int64_t stride = reader.stride, pitch_bytes = target.pitch * sizeof(T);
  const T* values = terms.values;
  typename P::Row run{};

  for (int64_t p = nonzeros.begin; p < nonzeros.end; ++p) {
    if (p % kListStep == 0) {
      reader.prefetch_list(p);
      out.prefetch_index((p + kListAhead) * stride);
      __builtin_prefetch(values + p + kListAhead);
    }
    if (p < reader.prefetch_end) {
      reader.prefetch_rows(p);
      if (W != Write::kRuns) P::prefetch(out.row((p + kRowsAhead<P>)*stride, pitch_bytes));
    }

    if constexpr (W == Write::kEach) {
      panel.add_to(out.row(p * stride, pitch_bytes), reader.product(p), values[p]);
    } else if constexpr (W == Write::kRuns) {
      P::add(run, reader.product(p), values[p]);
      if (p + 1 == nonzeros.end || out.index((p + 1) * stride) != out.index(p * stride)) {
        panel.add_to(out.row(p * stride, pitch_bytes), run, 1);
        run = {};
      }
    } else {
      T product[P::kColumns];
      panel.store(product, reader.product(p));
      T* row = out.row(p * stride, pitch_bytes);
      for (int64_t j = 0; j < columns.size(); ++j) add_atomically(row + j, product[j] * values[p]);
    }
  }
}

template <typename T, typename I>
void add_terms(Write write, const Terms<T, I>& terms, Range nonzeros, Range columns,
               const Target<T>& target) {
  if (write == Write::kVersionA) return add_through_buffer(terms, nonzeros, columns, target);
  if (write == Write::kAtomic) {
    // The atomics cost far more than the loop over factors, so the order is not specialised.
    return with_panel<T, false>(columns, [&](auto panel) {
      add_panel<Write::kAtomic, kAnyCount>(panel, terms, nonzeros, columns, target);
    });
  }
  // Prepared tensors have narrow indices and padded factors.
  with_panel<T, sizeof(I) == 4>(columns, [&](auto panel) {
    with_constant<1, 4, kAnyCount>(terms.inputs(), [&](auto inputs) {
      constexpr int K = decltype(inputs)::value;
      if (write == Write::kRuns) {
        add_panel<Write::kRuns, K>(panel, terms, nonzeros, columns, target);
      } else {
        add_panel<Write::kEach, K>(panel, terms, nonzeros, columns, target);
      }
    });
  });
}
