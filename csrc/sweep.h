// A sweep of ALS in one call. torch_genten/solvers/als/sweep.py defines it. In Python, the overhead
// would exceed the arithmetic on a small tensor, and on a large one it would keep all threads but
// one waiting.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

#include "factor_update.h"

namespace genten {

// How a mode is updated. These are the values of `Rule` in torch_genten/kernels/sweep.py.
enum class Rule { kLeftToCaller, kSolve, kNonNegative };

// This is the class of the same name in torch_genten/solvers/als/model.py.
template <typename T>
struct ScaledModel {
  std::vector<Matrix<T>> matrices;
  double* norms;    // order x rank
  double* cosines;  // order x rank x rank
  double* weights;
  double least_weight, square_limit;

  int64_t order() const { return static_cast<int64_t>(matrices.size()); }
  int64_t rank() const { return matrices[0].columns; }

  ScaledFactor<T> factor(int64_t mode) const {
    const Matrix<double> own{cosines + mode * rank() * rank(), rank(), rank(), rank()};
    return {matrices[mode], norms + mode * rank(), own, weights, least_weight, square_limit};
  }

  // Multiplies the modes' blocks of `size` numbers entry by entry, but for the `skipped` mode's.
  std::vector<double> product(const double* blocks, int64_t size, int64_t skipped) const {
    std::vector<double> result(size, 1.0);
    for (int64_t mode = 0; mode < order(); ++mode) {
      if (mode == skipped) continue;
      for (int64_t k = 0; k < size; ++k) result[k] *= blocks[mode * size + k];
    }
    return result;
  }

  double squared_norm() const {
    const std::vector<double> gram = product(cosines, rank() * rank(), -1);
    double sum = 0;
    for (int64_t i = 0; i < rank(); ++i) {
      double along = 0;
      for (int64_t j = 0; j < rank(); ++j) along += gram[i * rank() + j] * weights[j];
      sum += along * weights[i];
    }
    return sum;
  }
};

// This is the class of the same name in torch_genten/kernels/sweep.py. `divisors` may be null.
struct RidgeRule {
  double l2, power, largest;
  const double *weights, *divisors;

  void add_to(double* system, int64_t rank) const {
    if (l2 == 0) return;
    for (int64_t r = 0; r < rank; ++r) {
      const double divisor = divisors ? divisors[r] : 1;
      const double ridge = std::pow(weights[r] / divisor, power) / divisor / divisor;
      system[r * rank + r] += l2 * std::min(ridge, largest);
    }
  }
};

// Updates the factor of `mode` from its MTTKRP. `inner` gets the inner product of the tensor and
// the new model.
template <typename T>
Outcome update_mode(const Cpu& cpu, const ScaledModel<T>& model, int64_t mode, Rule rule,
                    const Matrix<T>& mttkrp, const RidgeRule& ridge, double overshoot,
                    double* inner) {
  if (rule == Rule::kLeftToCaller) return Outcome::kDeclined;
  const FlushSubnormals flushing;
  const int64_t rank = model.rank();
  const std::vector<double> lengths = model.product(model.norms, rank, mode);
  std::vector<double> system = model.product(model.cosines, rank * rank, mode);
  ridge.add_to(system.data(), rank);
  const auto update = rule == Rule::kNonNegative ? nonnegative_factor<T> : solve_factor<T>;
  return update(cpu, system.data(), {mttkrp, lengths.data()}, model.factor(mode), overshoot, inner);
}

}  // namespace genten
