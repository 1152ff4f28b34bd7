// The updates of a factor's rows, each in one call. torch_genten/kernels/plain/rows.py defines
// them, but its many torch calls would take longer than the MTTKRP of a small tensor.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

#include "update_rows.h"

namespace genten {

// These two are the classes of the same names in torch_genten/kernels/factor.py.
template <typename T>
struct Mttkrp {
  Matrix<T> matrix;
  const double* lengths;
};

template <typename T>
struct ScaledFactor {
  Matrix<T> matrix;
  double* norms;
  Matrix<double> cosines;
  double* weights;
  double least_weight, square_limit;
};

enum class Outcome { kDeclined, kNeedsRescaling, kDone };

inline double as_divisor(double number) { return number == 0 ? 1 : number; }

// Sets `root` to the inverse of the lower Cholesky factor of `system` with `shift` on its diagonal.
// False if that is not positive definite.
inline bool inverse_root(const double* system, double shift, const Matrix<double>& root) {
  const int64_t size = root.rows;
  std::vector<double> lower(size * size);
  for (int64_t i = 0; i < size; ++i) {
    double* row = &lower[i * size];
    for (int64_t j = 0; j <= i; ++j) {
      double left = system[i * size + j] + (i == j ? shift : 0);
      for (int64_t k = 0; k < j; ++k) left -= row[k] * lower[j * size + k];
      if (i == j && !(left > 0)) return false;
      row[j] = i == j ? std::sqrt(left) : left / lower[j * size + j];
    }
    std::fill_n(root.row(i), size, 0.0);
    root.row(i)[i] = 1;
    for (int64_t k = 0; k < i; ++k) {
      for (int64_t j = 0; j <= k; ++j) root.row(i)[j] -= row[k] * root.row(k)[j];
    }
    for (int64_t j = 0; j <= i; ++j) root.row(i)[j] /= row[i];
  }
  return true;
}

// Turns the Gram matrix in `cosines` into norms and cosines, and moves the norms into the weights.
template <typename T>
Outcome measure_from_gram(const ScaledFactor<T>& factor) {
  const Matrix<double>& gram = factor.cosines;
  for (int64_t r = 0; r < gram.rows; ++r) {
    const double square = gram.row(r)[r];
    if (!(1 / factor.square_limit < square && square < factor.square_limit)) {
      return Outcome::kNeedsRescaling;
    }
    factor.norms[r] = std::sqrt(square);
  }
  for (int64_t i = 0; i < gram.rows; ++i) {
    factor.weights[i] *= factor.norms[i];
    for (int64_t j = 0; j < gram.rows; ++j) gram.row(i)[j] /= factor.norms[i] * factor.norms[j];
  }
  return Outcome::kDone;
}

// A new column is divided by this as it is stored, which keeps it near unit length.
template <typename T>
double stored_scale(const ScaledFactor<T>& factor, int64_t r) {
  return std::max(factor.weights[r], factor.least_weight);
}

template <typename T>
Outcome update_factor(const Cpu& cpu, RowLoop<T> loop, const RowRule& rule, const Mttkrp<T>& mttkrp,
                      const ScaledFactor<T>& factor, double* inner) {
  std::vector<double> products(rule.rank);
  update_rows(cpu.threads, loop, rule, mttkrp.matrix, factor.matrix, factor.cosines,
              products.data());
  *inner = 0;
  for (int64_t r = 0; r < rule.rank; ++r) {
    factor.weights[r] = stored_scale(factor, r);
    *inner += products[r] * factor.weights[r] / as_divisor(mttkrp.lengths[r]);
  }
  return measure_from_gram(factor);
}

// Solves for a factor's rows. It returns kDeclined and changes nothing, so that the plain kernel
// takes over, if `system` is ill-conditioned and the rows are few, or if it is not positive
// definite.
template <typename T>
Outcome solve_factor(const Cpu& cpu, const double* system, const Mttkrp<T>& mttkrp,
                     const ScaledFactor<T>& factor, double overshoot, double* inner) {
  constexpr double kEpsilon = std::numeric_limits<T>::epsilon();
  const int64_t rank = factor.matrix.columns;
  RowRule rule(rank, overshoot);
  const Matrix<double> transform = rule.transform();
  std::copy_n(system, rank * rank, transform.data);
  std::vector<double> column(rank);
  // Multiplying by the inverse loses more digits the larger its entries are. This limit on them
  // keeps 60% of the digits.
  if (!cpu.loops.invert(transform, std::pow(kEpsilon, -0.4), column.data())) {
    // Two products with the inverse of the Cholesky factor lose half as many digits.
    rule.lower.resize(rank * rank);
    const Matrix<double> root{rule.lower.data(), rank, rank, rank};
    const double shift = 4 * std::sqrt(rank) * kEpsilon;
    if (factor.matrix.rows <= 2 * rank || !inverse_root(system, shift, root)) {
      return Outcome::kDeclined;
    }
    for (int64_t i = 0; i < rank; ++i) {
      for (int64_t j = 0; j < rank; ++j) transform.row(i)[j] = root.row(j)[i];
    }
  }
  double* last = rule.lower.empty() ? transform.data : rule.lower.data();
  std::vector<double> to_stored(rank);
  for (int64_t j = 0; j < rank; ++j) to_stored[j] = 1 / stored_scale(factor, j);
  for (int64_t i = 0; i < rank; ++i) {
    const double from_given = (1 + overshoot) / as_divisor(mttkrp.lengths[i]);
    for (int64_t j = 0; j < rank; ++j) transform.row(i)[j] *= from_given;
    for (int64_t j = 0; j < rank; ++j) last[i * rank + j] *= to_stored[j];
    rule.scales(kOldScale)[i] =
        -overshoot * factor.weights[i] / stored_scale(factor, i) / as_divisor(factor.norms[i]);
  }
  return update_factor(cpu, cpu.loops.rows<T>().solve, rule, mttkrp, factor, inner);
}

template <typename T>
RowRule hals_rule(const double* system, const Mttkrp<T>& mttkrp, const ScaledFactor<T>& factor,
                  double overshoot) {
  const int64_t rank = factor.matrix.columns;
  RowRule rule(rank, overshoot);
  for (int64_t i = 0; i < rank; ++i) {
    const double diagonal = system[i * rank + i];
    for (int64_t j = 0; j < rank; ++j)
      rule.transform().row(i)[j] = i == j ? 0 : system[i * rank + j] / diagonal;
    rule.scales(kOldScale)[i] = factor.weights[i] / as_divisor(factor.norms[i]);
    rule.scales(kTargetScale)[i] = 1 / (as_divisor(mttkrp.lengths[i]) * diagonal);
    rule.scales(kDiagonal)[i] = diagonal;
    rule.scales(kNewScale)[i] = 1 / stored_scale(factor, i);
  }
  return rule;
}

template <typename T>
Outcome nonnegative_factor(const Cpu& cpu, const double* system, const Mttkrp<T>& mttkrp,
                           const ScaledFactor<T>& factor, double overshoot, double* inner) {
  const RowRule rule = hals_rule(system, mttkrp, factor, overshoot);
  return update_factor(cpu, cpu.loops.rows<T>().nonnegative, rule, mttkrp, factor, inner);
}

template <typename T>
Outcome lasso_factor(const Cpu& cpu, const double* system, const Mttkrp<T>& mttkrp,
                     const ScaledFactor<T>& factor, double overshoot, const double* thresholds,
                     bool nonnegative, double* inner) {
  RowRule rule = hals_rule(system, mttkrp, factor, overshoot);
  for (int64_t r = 0; r < rule.rank; ++r) {
    const double threshold = thresholds[r] / rule.scales(kDiagonal)[r];
    rule.scales(kUpperThreshold)[r] = threshold;
    rule.scales(kLowerThreshold)[r] =
        nonnegative ? -std::numeric_limits<double>::infinity() : -threshold;
  }
  return update_factor(cpu, cpu.loops.rows<T>().lasso, rule, mttkrp, factor, inner);
}

}  // namespace genten
