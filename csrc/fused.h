// The model's value, an elementwise step and the MTTKRP, in one pass over tiled nonzeros.
#pragma once

#include <vector>

#include "tiled.h"

namespace genten {

// The nonzeros that `TwoReadings` takes at once. It reads their factor rows twice, for the model's
// value and for the MTTKRP, and this few stay in the cache in between.
constexpr int64_t kTwiceReadNonzeros = 64;

// Runs a fused step through the loops for plain values and terms, which take any width.
template <typename T, typename I>
class TwoReadings {
 public:
  TwoReadings(const FusedTerms<T, I>& fused, int64_t rank)
      : step_(fused.step),
        values_(fused.terms.values),
        weights_(fused.weights),
        ones_(rank, 1),
        summed_(fused.terms) {
    whole_ = summed_.products;
    append(whole_, fused.terms.rows, fused.own);
    if (step_ == Elementwise::kSquares) {
      for (int k = 0; k < fused.terms.inputs(); ++k) {
        append(summed_.products, whole_.coordinates.index[k], whole_.factors[k]);
      }
    }
    summed_.products.prefetch &= !needs_model(step_);
  }

  void add(const Cpu& cpu, Range block, Range columns, const Target<T>& target) const {
    const auto& loops = cpu.loops.sparse<T, I>();
    Terms<T, I> terms = summed_;
    for (const T*& factor : terms.products.factors) factor += columns.begin;
    for_each_block(block, kTwiceReadNonzeros, [&](Range part) {
      T buffer[kTwiceReadNonzeros];
      std::fill_n(buffer, part.size(), T(needs_model(step_) ? 0 : 1));
      // The loops index by a nonzero's position, which is `part.begin` at the buffer's start.
      T* found = reinterpret_cast<T*>(reinterpret_cast<uintptr_t>(buffer) - part.begin * sizeof(T));
      if (needs_model(step_)) {
        for_each_block({0, static_cast<int64_t>(ones_.size())}, loops.panel, [&](Range panel) {
          loops.add_values(whole_, part, panel, ones_.data(), found);
        });
        for (int64_t k = 0; k < part.size(); ++k) {
          const int64_t p = part.begin + k;
          buffer[k] = apply(step_, values_[p], buffer[k], weights_ ? weights_[p] : T{1});
        }
      } else if (weights_) {
        std::copy_n(weights_ + part.begin, part.size(), buffer);
      }
      terms.values = found;
      add_block(cpu, Write::kEach, terms, part, columns.size(), target);
    });
  }

 private:
  static void append(Products<T, I>& products, const I* index, const T* factor) {
    products.coordinates.index.push_back(index);
    products.factors.push_back(factor);
  }

  Elementwise step_;
  const T *values_, *weights_;
  std::vector<T> ones_;
  Terms<T, I> summed_;
  Products<T, I> whole_;
};

// `out` has the pitch of the factors, and no columns beyond it.
template <typename T, typename I>
void fused_mttkrp(const Cpu& cpu, const FusedTerms<T, I>& fused, const Schedule& schedule,
                  const Matrix<T>& out, Kept<T> kept = {}) {
  const auto& loops = cpu.loops.sparse<T, I>();
  const TwoReadings<T, I> two_readings(fused, out.columns);
  sum_by_slabs(cpu, fused.terms, schedule, out, kept, [&](Range columns) {
    const bool one_panel = columns.size() == out.columns && out.columns <= loops.panel;
    return [&, columns, one_panel](Range block, const Target<T>& target) {
      if (one_panel && loops.add_fused) return loops.add_fused(fused, block, out.columns, target);
      two_readings.add(cpu, block, columns, target);
    };
  });
}

}  // namespace genten
