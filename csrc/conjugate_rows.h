// The arithmetic on rows between two passes of conjugate gradients. `RowDescent` in
// torch_genten/kernels/plain/conjugate.py defines it.
#pragma once

#include <algorithm>

#include "parallel.h"

namespace genten {

template <typename T>
struct RowDescent {
  Matrix<T> rows, remainder, scaling, direction, ridge;
  const T* shift;
  bool nonnegative;
};

template <bool Nonnegative, typename T>
T bounded(T step, T entry) {
  return Nonnegative ? std::max(step, -entry) : step;
}

template <bool Nonnegative, typename T>
void begin_row(const RowDescent<T>& descent, int64_t i, const T* pull) {
  const T *row = descent.rows.row(i), *ridge = descent.ridge.row(i), *shift = descent.shift;
  T *remainder = descent.remainder.row(i), *scaling = descent.scaling.row(i);
  T* direction = descent.direction.row(i);
#pragma omp simd
  for (int64_t r = 0; r < descent.rows.columns; ++r) {
    const T diagonal = scaling[r] + ridge[r] + shift[r];
    scaling[r] = 1 / (diagonal + T(diagonal == 0));
    remainder[r] += pull[r] - ridge[r] * row[r];
    direction[r] = bounded<Nonnegative>(remainder[r] * scaling[r], row[r]);
  }
}

template <bool Nonnegative, typename T>
void advance_row(const RowDescent<T>& descent, int64_t i, const T* image, T stretch, bool last) {
  const int64_t rank = descent.rows.columns;
  const T *scaling = descent.scaling.row(i), *ridge = descent.ridge.row(i), *shift = descent.shift;
  T *row = descent.rows.row(i), *remainder = descent.remainder.row(i);
  T* direction = descent.direction.row(i);
  T slope = 0, curvature = 0;
#pragma omp simd reduction(+ : slope, curvature)
  for (int64_t r = 0; r < rank; ++r) {
    slope += direction[r] * remainder[r];
    curvature += direction[r] * (image[r] + (ridge[r] + shift[r]) * direction[r]);
  }
  T length = curvature > 0 && slope > 0 ? slope / curvature : 0;
  if (Nonnegative) {
    for (int64_t r = 0; r < rank; ++r) {
      if (row[r] + length * direction[r] < 0) length = -row[r] / direction[r];
    }
  }
#pragma omp simd
  for (int64_t r = 0; r < rank; ++r) {
    row[r] += bounded<Nonnegative>(stretch * length * direction[r], row[r]);
  }
  if (last) return;
  T size = 0;
#pragma omp simd reduction(+ : size)
  for (int64_t r = 0; r < rank; ++r) {
    remainder[r] -= length * (image[r] + (ridge[r] + shift[r]) * direction[r]);
    size += remainder[r] * bounded<Nonnegative>(remainder[r] * scaling[r], row[r]);
  }
  const T kept = slope > 0 ? size / slope : 0;
#pragma omp simd
  for (int64_t r = 0; r < rank; ++r) {
    direction[r] = bounded<Nonnegative>(remainder[r] * scaling[r] + kept * direction[r], row[r]);
  }
}

template <typename T>
void begin_descent(int threads, const RowDescent<T>& descent, const T* pull) {
  const auto begin = descent.nonnegative ? begin_row<true, T> : begin_row<false, T>;
  for_each_row(threads, descent.rows, [&](int64_t i) { begin(descent, i, pull); });
}

template <typename T>
void advance_descent(int threads, const RowDescent<T>& descent, const Matrix<T>& image, T stretch,
                     bool last) {
  const auto advance = descent.nonnegative ? advance_row<true, T> : advance_row<false, T>;
  for_each_row(threads, descent.rows,
               [&](int64_t i) { advance(descent, i, image.row(i), stretch, last); });
}

}  // namespace genten
