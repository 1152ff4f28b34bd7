// The model's value, an elementwise step and the MTTKRP, for rows that fit one panel.
#pragma once

#include "product.h"

// The kind of fused pass, fixed at compile time so that a pass without weights does not pay for
// them.
enum class FusedKind { kUnweighted, kRatio, kWeighted };

template <int K, FusedKind Kind, typename T, typename I, typename P>
void add_fused_panel(const P panel, const FusedTerms<T, I>& fused, Range nonzeros,
                     const Target<T>& target) {
  const Terms<T, I>& terms = fused.terms;
  const ProductReader<T, I, K, P> reader(terms.products, panel, 0);
  const Lookup<T, I> out(terms.rows, target.data, target.first_row, target.pitch);
  const Lookup<T, I> own(terms.rows, fused.own, 0, 0);
  const int64_t stride = reader.stride, pitch_bytes = target.pitch * sizeof(T);
  const Elementwise step = Kind == FusedKind::kRatio ? Elementwise::kRatio : fused.step;
  const bool evaluates = needs_model(step);
  const T *values = terms.values, *weights = fused.weights;

  for (int64_t p = nonzeros.begin; p < nonzeros.end; ++p) {
    if (p % kListStep == 0) {
      reader.prefetch_list(p);
      __builtin_prefetch(values + p + kListAhead);
    }
    if (p < reader.prefetch_end) {
      const int64_t ahead = (p + kRowsAhead<P>)*stride;
      reader.prefetch_rows(p);
      P::prefetch(out.row(ahead, pitch_bytes));
      if (evaluates) P::prefetch(own.row(ahead, pitch_bytes));
    }
    auto product = reader.product(p);
    T times = Kind == FusedKind::kWeighted ? weights[p] : 1;
    if (evaluates) {
      const T model = P::dot(product, panel.load(own.row(p * stride, pitch_bytes)));
      times = apply(step, values[p], model, times);
    } else if (step == Elementwise::kSquares) {
      P::multiply(product, product);
    }
    panel.add_to(out.row(p * stride, pitch_bytes), product, times);
  }
}

template <typename T, typename I>
void add_fused(const FusedTerms<T, I>& fused, Range nonzeros, int64_t rank,
               const Target<T>& target) {
  with_panel<T, true>({0, rank}, [&](auto panel) {
    with_constant<1, 4, kAnyCount>(fused.terms.inputs(), [&](auto inputs) {
      constexpr int K = decltype(inputs)::value;
      using P = decltype(panel);
      // Poisson takes hundreds of passes, so its step on whole vectors has a loop of its own.
      if constexpr (!P::kHasTail) {
        if (fused.step == Elementwise::kRatio) {
          return add_fused_panel<K, FusedKind::kRatio>(panel, fused, nonzeros, target);
        }
      }
      const typename P::WithTail with_tail({0, rank});
      if (fused.weights) {
        return add_fused_panel<K, FusedKind::kWeighted>(with_tail, fused, nonzeros, target);
      }
      add_fused_panel<K, FusedKind::kUnweighted>(with_tail, fused, nonzeros, target);
    });
  });
}
