// The product of two row-major matrices, for the pointwise stages of a CP convolution. The right
// one is copied, a block at a time, into a buffer the size of a first-level cache.
#pragma once

#include "vector.h"

// The sums of a tile take three quarters of the registers.
constexpr int kProductVectors = kRegisters / 8;
constexpr int64_t kBlockBytes = 32 << 10;
constexpr int64_t kBlockDepth = kBlockBytes / (kProductVectors * kVectorBytes);

// One block of the right matrix, and the part of the product to which it adds.
struct ProductBlock {
  const float* packed;
  int64_t depth;
  const float* start;  // of each row's sums, or null if they go on from what `out` holds
  int last_lanes;      // of the last vector, which may be partly outside `out`
  const float* left;
  int64_t left_pitch;
  float* out;
  int64_t out_pitch;
  const float* upcoming;  // the next block, where it lies in the right matrix
  int64_t upcoming_pitch;
};

// Multiplies one tile. It is not inlined, or the compiler would run out of registers for the
// addresses of the rows.
template <int Rows, int Vectors>
__attribute__((noinline)) void multiply_tile(const ProductBlock& block, int64_t first_row) {
  constexpr int kWidth = kLanes<float>;
  const Tail<float> tail(block.last_lanes);
  const int64_t left_pitch = block.left_pitch, upcoming_pitch = block.upcoming_pitch;
  float* const out = block.out + first_row * block.out_pitch;

  Vector<float> sums[Rows][Vectors];
  GENTEN_UNROLL
  for (int i = 0; i < Rows; ++i) {
    const float* from = block.start ? block.start : out + i * block.out_pitch;
    GENTEN_UNROLL
    for (int v = 0; v < Vectors - 1; ++v) sums[i][v] = load_vector(from + v * kWidth);
    sums[i][Vectors - 1] = tail.load(from + (Vectors - 1) * kWidth);
  }

  // The tiles take turns to fetch a vector from each row of the next block.
  uintptr_t upcoming = reinterpret_cast<uintptr_t>(block.upcoming) +
                       first_row / kProductRows % kProductVectors * kVectorBytes;
  const float* left = block.left + first_row * left_pitch;
  const float* const end = block.packed + block.depth * Vectors * kWidth;
  for (const float* right = block.packed; right < end; right += Vectors * kWidth, ++left) {
    __builtin_prefetch(reinterpret_cast<const void*>(upcoming), 0, 2);
    upcoming += upcoming_pitch * sizeof(float);
    GENTEN_UNROLL
    for (int i = 0; i < Rows; ++i) {
      GENTEN_UNROLL
      for (int v = 0; v < Vectors; ++v)
        sums[i][v] += load_vector(right + v * kWidth) * left[i * left_pitch];
    }
  }

  GENTEN_UNROLL
  for (int i = 0; i < Rows; ++i) {
    float* to = out + i * block.out_pitch;
    GENTEN_UNROLL
    for (int v = 0; v < Vectors - 1; ++v) store_vector(to + v * kWidth, sums[i][v]);
    tail.store(to + (Vectors - 1) * kWidth, sums[i][Vectors - 1]);
  }
}

// Packs a block of at most `Vectors` vectors' width, and multiplies all rows by it.
template <int Vectors>
void multiply_block(ProductBlock block, const Matrix<const float>& right, int64_t rows) {
  constexpr int kWidth = kLanes<float>;
  if constexpr (Vectors > 1) {
    if (right.columns <= (Vectors - 1) * kWidth)
      return multiply_block<Vectors - 1>(block, right, rows);
  }
  block.last_lanes = static_cast<int>(right.columns - (Vectors - 1) * kWidth);
  const Tail<float> tail(block.last_lanes);
  alignas(kCacheLine) float packed[kBlockDepth * Vectors * kWidth];
  for (int64_t k = 0; k < right.rows; ++k) {
    const float* from = right.row(k);
    float* to = packed + k * Vectors * kWidth;
    GENTEN_UNROLL
    for (int v = 0; v < Vectors - 1; ++v)
      store_vector(to + v * kWidth, load_vector(from + v * kWidth));
    store_vector(to + (Vectors - 1) * kWidth, tail.load(from + (Vectors - 1) * kWidth));
  }
  block.packed = packed;
  block.depth = right.rows;

  int64_t row = 0;
  for (; row + kProductRows <= rows; row += kProductRows)
    multiply_tile<kProductRows, Vectors>(block, row);
  for (; row + 2 <= rows; row += 2) multiply_tile<2, Vectors>(block, row);
  if (row < rows) multiply_tile<1, Vectors>(block, row);
}

inline void multiply(const MatrixProduct& product) {
  constexpr int64_t kPanel = kProductVectors * kLanes<float>;
  constexpr float kZeros[kPanel] = {};
  const Matrix<const float>&left = product.left, &right = product.right;
  const int64_t vectors = (right.columns + kLanes<float> - 1) / kLanes<float>;
  const int64_t panels = (vectors + kProductVectors - 1) / kProductVectors;
  for (int64_t k = 0; k < right.rows; k += kBlockDepth) {
    const int64_t depth = std::min(kBlockDepth, right.rows - k);
    for (int64_t panel = 0; panel < panels; ++panel) {
      // Panels are equally wide, since a narrow one at the end would wait on its loads.
      const int64_t column = vectors * panel / panels * kLanes<float>;
      const int64_t end = std::min(vectors * (panel + 1) / panels * kLanes<float>, right.columns);
      ProductBlock block{};
      if (k == 0) block.start = product.bias ? product.bias + column : kZeros;
      block.left = left.data + k;
      block.left_pitch = left.pitch;
      block.out = product.out.data + column;
      block.out_pitch = product.out.pitch;
      const int64_t next_k = std::min(k + depth, right.rows - 1);
      block.upcoming = end < right.columns ? right.row(k) + end : right.row(next_k);
      block.upcoming_pitch = right.pitch;
      multiply_block<kProductVectors>(
          block, {right.row(k) + column, depth, end - column, right.pitch}, left.rows);
    }
  }
}
