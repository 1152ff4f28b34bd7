// The inverse of a small system. At a high rank it can outlast the update of a short factor.
#pragma once

// Gauss-Jordan, in place. A positive definite matrix needs no pivoting. False if a diagonal entry
// of the inverse would exceed `limit`.
bool invert(const Matrix<double>& matrix, double limit) {
  const int64_t size = matrix.rows;
  for (int64_t k = 0; k < size; ++k) {
    double* __restrict pivot_row = matrix.row(k);
    if (!(pivot_row[k] * limit > 1)) return false;
    const double reciprocal = 1 / pivot_row[k];
    pivot_row[k] = 1;
    for (int64_t j = 0; j < size; ++j) pivot_row[j] *= reciprocal;
    for (int64_t i = 0; i < size; ++i) {
      if (i == k) continue;
      double* __restrict row = matrix.row(i);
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
