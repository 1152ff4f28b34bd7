// The depthwise stage of a CP convolution, for one row of the output. Vectors run along the rank.
#pragma once

#include "vector.h"

// Filters neighbouring pixels, for which the same `columns` of the kernel lie within the input.
template <int Pixels>
GENTEN_INLINE void filter_pixels(const DepthwiseRow& row, int64_t first_pixel, Range columns) {
  const ConvAxis& across = row.across;
  const int64_t pitch = row.pitch, pixel_step = across.stride * pitch;
  const int64_t row_step = row.dilation * across.length * pitch;
  const int64_t column_step = across.dilation * pitch;
  const int64_t corner = across.position(first_pixel, columns.begin) * pitch;
  for (int64_t r = 0; r < row.rank; r += kLanes<float>) {
    const Tail<float> tail(static_cast<int>(std::min<int64_t>(row.rank - r, kLanes<float>)));
    Vector<float> sums[Pixels] = {};
    for (int64_t i = 0; i < row.kernel_rows; ++i) {
      int64_t from = corner + i * row_step + r;
      for (int64_t j = columns.begin; j < columns.end; ++j, from += column_step) {
        const Vector<float> weight = tail.load(row.taps + (i * across.taps + j) * row.rank + r);
        GENTEN_UNROLL
        for (int p = 0; p < Pixels; ++p)
          sums[p] += weight * load_vector(row.input + from + p * pixel_step);
      }
    }
    GENTEN_UNROLL
    for (int p = 0; p < Pixels; ++p) store_vector(row.out + (first_pixel + p) * pitch + r, sums[p]);
  }
}

// Does the same for the commonest kernel: three columns, with no stride or dilation. Neighbouring
// pixels then share their loads.
template <int Pixels>
GENTEN_INLINE void filter_pixels_by_three(const DepthwiseRow& row, int64_t first_pixel) {
  constexpr int kTaps = 3;
  const int64_t pitch = row.pitch, row_step = row.dilation * row.across.length * pitch;
  const int64_t corner = row.across.position(first_pixel, 0) * pitch;
  for (int64_t r = 0; r < row.rank; r += kLanes<float>) {
    const Tail<float> tail(static_cast<int>(std::min<int64_t>(row.rank - r, kLanes<float>)));
    Vector<float> sums[Pixels] = {};
    for (int64_t i = 0; i < row.kernel_rows; ++i) {
      Vector<float> weights[kTaps];
      GENTEN_UNROLL
      for (int j = 0; j < kTaps; ++j)
        weights[j] = tail.load(row.taps + (i * kTaps + j) * row.rank + r);
      GENTEN_UNROLL
      for (int column = 0; column < Pixels + kTaps - 1; ++column) {
        const auto input = load_vector(row.input + corner + i * row_step + column * pitch + r);
        GENTEN_UNROLL
        for (int j = 0; j < kTaps; ++j) {
          if (column - j >= 0 && column - j < Pixels) sums[column - j] += weights[j] * input;
        }
      }
    }
    GENTEN_UNROLL
    for (int p = 0; p < Pixels; ++p) store_vector(row.out + (first_pixel + p) * pitch + r, sums[p]);
  }
}

inline void filter_row(const DepthwiseRow& given) {
  // Copy the record, or the compiler would have to reload its fields after every store.
  const DepthwiseRow row = given;
  const ConvAxis& across = row.across;
  const Range all{0, across.taps};
  const auto are_inside = [&](int64_t first, int64_t count) {
    return across.position(first, 0) >= 0 && first + count <= across.outputs &&
           across.position(first + count - 1, across.taps - 1) < across.length;
  };
  const bool is_by_three = across.taps == 3 && across.stride == 1 && across.dilation == 1;
  for (int64_t pixel = 0; pixel < across.outputs;) {
    if (is_by_three && are_inside(pixel, 6)) {
      filter_pixels_by_three<6>(row, pixel);
      pixel += 6;
    } else if (are_inside(pixel, 6)) {
      filter_pixels<6>(row, pixel, all);
      pixel += 6;
    } else if (are_inside(pixel, 2)) {
      filter_pixels<2>(row, pixel, all);
      pixel += 2;
    } else {
      filter_pixels<1>(row, pixel, across.taps_inside(pixel));
      pixel += 1;
    }
  }
}
