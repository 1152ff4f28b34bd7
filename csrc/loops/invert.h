// The inverse of a small system. It is vectorised because, at a high rank, it can take longer than
// the update of a short factor.
#pragma once

#include "vector.h"

// row -= multiple * other. The last vector is loaded first, so that it may overlap the one before.
GENTEN_INLINE void subtract_row(double* row, const double* other, double multiple, int64_t size) {
  const int64_t last = size - kLanes<double>;
  if (last < 0) {
    for (int64_t j = 0; j < size; ++j) row[j] -= multiple * other[j];
    return;
  }
  const Vector<double> end = load_vector(row + last) - load_vector(other + last) * multiple;
  for (int64_t j = 0; j < last; j += kLanes<double>) {
    store_vector(row + j, load_vector(row + j) - load_vector(other + j) * multiple);
  }
  store_vector(row + last, end);
}

// Goodnight's sweep operator (1979), in place: Gauss-Jordan on the lower triangle of a symmetric
// matrix, which needs no pivoting if that is positive definite. `column` is room for one column.
// False if a diagonal entry of the inverse would exceed `limit`.
bool invert(const Matrix<double>& matrix, double limit, double* column) {
  const int64_t size = matrix.rows;
  const auto entry = [&](int64_t i, int64_t j) -> double& {
    return matrix.row(std::max(i, j))[std::min(i, j)];
  };
  for (int64_t k = 0; k < size; ++k) {
    for (int64_t i = 0; i < size; ++i) column[i] = entry(i, k);
    if (!(column[k] * limit > 1)) return false;
    const double reciprocal = 1 / column[k];
    for (int64_t i = 0; i < size; ++i) {
      // The upper triangle may be overwritten, so a row's length is rounded up to whole vectors.
      const int64_t length = std::min(size, (i / kLanes<double> + 1) * kLanes<double>);
      subtract_row(matrix.row(i), column, column[i] * reciprocal, length);
    }
    for (int64_t i = 0; i < size; ++i) entry(i, k) = column[i] * reciprocal;
    entry(k, k) = -reciprocal;
  }
  // The sweeps have left the negative of the inverse.
  for (int64_t i = 0; i < size; ++i) {
    for (int64_t j = 0; j <= i; ++j) matrix.row(j)[i] = matrix.row(i)[j] = -matrix.row(i)[j];
    if (!(matrix.row(i)[i] < limit)) return false;
  }
  return true;
}
