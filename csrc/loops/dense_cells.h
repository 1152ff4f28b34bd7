// The product of some cells of a dense tensor with a thin matrix. The tensor is read where it lies,
// one entry at a time, and vectors run along the rank.
#pragma once

#include "vector.h"

// Adds the products of a tile's cells with N vectors of the matrix, from `column` on.
template <typename T, int N>
GENTEN_INLINE void add_tile(const DenseBlock<T>& block, int64_t number, int64_t column,
                            Range depth) {
  constexpr int64_t kPanel = kDenseVectors * kLanes<T>;
  const DenseTile<T> tile = block.tiles[number];
  const int64_t step = block.step, upcoming_step = block.upcoming_step, pitch = block.sums.pitch;
  const T* upcoming = tile.upcoming + depth.begin * upcoming_step;
  const T* row = block.panels + column * block.depth + depth.begin * kPanel;
  T* const stored = block.sums.row(number * kDenseCells) + column;

  Vector<T> sums[kDenseCells][N];
  GENTEN_UNROLL
  for (int i = 0; i < kDenseCells; ++i) {
    GENTEN_UNROLL
    for (int v = 0; v < N; ++v) sums[i][v] = load_vector(stored + i * pitch + v * kLanes<T>);
  }
  for (int64_t at = depth.begin * step; at < depth.end * step; at += step) {
    __builtin_prefetch(upcoming);
    GENTEN_UNROLL
    for (int i = 0; i < kDenseCells; ++i) {
      GENTEN_UNROLL
      for (int v = 0; v < N; ++v)
        sums[i][v] += load_vector(row + v * kLanes<T>) * tile.cells[i][at];
    }
    row += kPanel;
    upcoming += upcoming_step;
  }
  GENTEN_UNROLL
  for (int i = 0; i < kDenseCells; ++i) {
    GENTEN_UNROLL
    for (int v = 0; v < N; ++v) store_vector(stored + i * pitch + v * kLanes<T>, sums[i][v]);
  }
}

template <typename T>
void add_cells(const DenseBlock<T>& block, Range depth) {
  const int64_t rank = block.sums.columns;
  for (int64_t tile = 0; tile < block.sums.rows / kDenseCells; ++tile) {
    for (int64_t column = 0; column < rank; column += kDenseVectors * kLanes<T>) {
      if (rank - column > kLanes<T>) {
        add_tile<T, kDenseVectors>(block, tile, column, depth);
      } else {
        add_tile<T, 1>(block, tile, column, depth);
      }
    }
  }
}
