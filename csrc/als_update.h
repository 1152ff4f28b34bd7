// The dense half of an ALS step in one call, for the usual, well-conditioned case. It mirrors
// torch_genten/solvers/least_squares.py, whose few dozen torch calls would outlast the MTTKRP of a
// small tensor.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

#include "solve_rows.h"

namespace genten {

// The arrays of `NormalEquations` in least_squares.py.
struct AlsState {
  int64_t order;
  double* cosines;  // order x rank x rank
  double* norms;    // order x rank
  double* weights;  // rank
};

enum class AlsOutcome { kDeclined, kNeedsRescaling, kDone };

// Gauss-Jordan, in place. A positive definite matrix needs no pivoting. False if a diagonal entry
// of the inverse would exceed `limit`.
inline bool invert(const Matrix<double>& matrix, double limit) {
  const int64_t size = matrix.rows;
  for (int64_t k = 0; k < size; ++k) {
    double* pivot_row = matrix.row(k);
    if (!(pivot_row[k] * limit > 1)) return false;
    const double reciprocal = 1 / pivot_row[k];
    pivot_row[k] = 1;
    for (int64_t j = 0; j < size; ++j) pivot_row[j] *= reciprocal;
    for (int64_t i = 0; i < size; ++i) {
      if (i == k) continue;
      double* row = matrix.row(i);
      const double multiple = row[k];
      row[k] = 0;
      for (int64_t j = 0; j < size; ++j) row[j] -= multiple * pivot_row[j];
    }
  }
  for (int64_t k = 0; k < size; ++k) {
    if (!(matrix.row(k)[k] < limit)) return false;
  }
  return true;
}

// `ridge` may be null. A squared column length is moderate between 1 / `moderate` and `moderate`.
template <typename T>
AlsOutcome als_update(const Cpu& cpu, const Matrix<T>& matrix, int64_t mode, const AlsState& state,
                      const double* ridge, double least_weight, double moderate, double* inner) {
  const int64_t rank = matrix.columns, square = rank * rank;
  std::vector<double> entries(square, 1.0), lengths(rank, 1.0), products(rank);
  const Matrix<double> transform{entries.data(), rank, rank, rank};
  for (int64_t m = 0; m < state.order; ++m) {
    if (m == mode) continue;
    for (int64_t k = 0; k < square; ++k) entries[k] *= state.cosines[m * square + k];
    for (int64_t r = 0; r < rank; ++r) lengths[r] *= state.norms[m * rank + r];
  }
  for (int64_t r = 0; ridge && r < rank; ++r) transform.row(r)[r] += ridge[r];
  // One product with the inverse loses digits in step with its size; this keeps 60% of them.
  if (!invert(transform, std::pow(std::numeric_limits<T>::epsilon(), -0.4))) {
    return AlsOutcome::kDeclined;
  }

  double* weights = state.weights;
  for (int64_t r = 0; r < rank; ++r) {
    weights[r] = std::max(weights[r], least_weight);
    if (lengths[r] == 0) lengths[r] = 1;
  }
  for (int64_t i = 0; i < rank; ++i) {
    for (int64_t j = 0; j < rank; ++j) transform.row(i)[j] /= lengths[i] * weights[j];
  }
  const Matrix<double> gram{state.cosines + mode * square, rank, rank, rank};
  solve_rows(cpu, matrix, transform, gram, products.data());
  *inner = 0;
  for (int64_t r = 0; r < rank; ++r) *inner += products[r] * weights[r] / lengths[r];

  double* norms = state.norms + mode * rank;
  for (int64_t r = 0; r < rank; ++r) {
    const double squared = gram.row(r)[r];
    if (!(1 / moderate < squared && squared < moderate)) return AlsOutcome::kNeedsRescaling;
    norms[r] = std::sqrt(squared);
  }
  for (int64_t i = 0; i < rank; ++i) {
    weights[i] *= norms[i];
    for (int64_t j = 0; j < rank; ++j) gram.row(i)[j] /= norms[i] * norms[j];
  }
  return AlsOutcome::kDone;
}

}  // namespace genten
