// What a fused pass does between the model's value and the MTTKRP. `Elementwise` in
// torch_genten/kernels/plain/fused.py defines each step.
#pragma once

#include "operands.h"

namespace genten {

enum class Elementwise { kOnes, kSquares, kModel, kResidual, kRatio };

constexpr bool needs_model(Elementwise step) { return step >= Elementwise::kModel; }

// The floor on the model's value in kRatio. It is the square root of the smallest normal number, so
// that dividing moderate data by it cannot overflow.
template <typename T>
constexpr T kLeastModel = sizeof(T) == 4 ? T(0x1p-63) : T(0x1p-511);

template <typename T>
constexpr T apply(Elementwise step, T value, T model, T weight) {
  if (step == Elementwise::kRatio) return value / (model > kLeastModel<T> ? model : kLeastModel<T>);
  return step == Elementwise::kResidual ? value - weight * model : weight * model;
}

// `own` is the factor of the MTTKRP's mode, with the pitch of the others. `weights` has a number
// for each nonzero, or is null if all are 1.
template <typename T, typename I>
struct FusedTerms {
  Terms<T, I> terms;
  const T* own;
  Elementwise step;
  const T* weights = nullptr;
};

}  // namespace genten
