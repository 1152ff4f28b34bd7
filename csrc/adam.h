// One step of Adam on a factor. `AdamState` in torch_genten/kernels/plain/adam.py defines it.
#pragma once

#include <cmath>

#include "parallel.h"

namespace genten {

template <typename T>
struct AdamState {
  Matrix<T> factor, root;
  Matrix<double> mean, square;
};

struct AdamRule {
  double rate, l2, mean_decay, square_decay, floor;
};

template <bool Squared, typename T>
void adam_row(const AdamState<T>& state, int64_t i, const T* gradient, const double* shared,
              const AdamRule rule) {
  T *factor = state.factor.row(i), *root = state.root.row(i);
  double *mean = state.mean.row(i), *square = state.square.row(i);
#pragma omp simd
  for (int64_t r = 0; r < state.factor.columns; ++r) {
    const double old = root[r], entry = Squared ? old * old : old;
    const double slope = (gradient[r] + 2 * rule.l2 * entry + shared[r]) * (Squared ? old : 1);
    mean[r] += (1 - rule.mean_decay) * (slope - mean[r]);
    square[r] += (1 - rule.square_decay) * (slope * slope - square[r]);
    const T moved = static_cast<T>(old - rule.rate * mean[r] / (std::sqrt(square[r]) + rule.floor));
    root[r] = moved;
    if (Squared) factor[r] = moved * moved;
  }
}

template <typename T>
void adam_step(int threads, const AdamState<T>& state, const Matrix<T>& gradient,
               const double* shared, const AdamRule& rule) {
  const bool squared = state.root.data != state.factor.data;
  const auto step = squared ? adam_row<true, T> : adam_row<false, T>;
  for_each_row(threads, gradient,
               [&](int64_t i) { step(state, i, gradient.row(i), shared, rule); });
}

}  // namespace genten
