// The product of dense_cells.h at a rank that would leave most of a vector empty. Here the vectors
// run along the tensor's entries: across neighbouring cells, or along one cell's own.
#pragma once

#include "panel.h"

// The rows of the matrix that a pass over the cells takes. Each reads a stream of the tensor.
constexpr int64_t kThinDepth = 12;
constexpr int kThinColumns = 4;

// Adds to N of the sums' rows, from `column` on, for one vector of cells from `cell` on.
template <int N, typename T, typename Loader>
GENTEN_INLINE void add_thin_tile(const ThinBlock<T>& block, Range depth, int64_t cell,
                                 int64_t column, const Loader& loader) {
  const int64_t step = block.entries.pitch, rank = block.sums.rows;
  const T* entries = block.entries.row(depth.begin) + cell;
  const T* row = block.matrix + depth.begin * rank + column;
  Vector<T> sums[N]{};
  for (int64_t k = 0; k < depth.size(); ++k, entries += step, row += rank) {
    __builtin_prefetch(entries + kThinDepth * step);
    const Vector<T> vector = loader.load(entries);
    GENTEN_UNROLL
    for (int r = 0; r < N; ++r) sums[r] += vector * row[r];
  }
  GENTEN_UNROLL
  for (int r = 0; r < N; ++r) {
    T* stored = block.sums.row(column + r) + cell;
    store_vector(stored, load_vector(stored) + sums[r]);
  }
}

template <typename T>
void add_thin_cells(const ThinBlock<T> block) {
  const int64_t cells = block.entries.columns, full = (cells - 1) / kLanes<T> * kLanes<T>;
  const NoTail<T> whole(kLanes<T>);
  const Tail<T> tail(static_cast<int>(cells - full));
  for (int64_t first = 0; first < block.entries.rows; first += kThinDepth) {
    const Range depth{first, std::min(first + kThinDepth, block.entries.rows)};
    for (int64_t column = 0; column < block.sums.rows; column += kThinColumns) {
      with_constant<1, kThinColumns - 1, kThinColumns>(block.sums.rows - column, [&](auto count) {
        constexpr int N = decltype(count)::value;
        for (int64_t cell = 0; cell < full; cell += kLanes<T>) {
          add_thin_tile<N>(block, depth, cell, column, whole);
        }
        add_thin_tile<N>(block, depth, full, column, tail);
      });
    }
  }
}

// Sets N columns of `sums`, from `column` on, for two cells. They share the loads of the matrix.
template <int N, typename T>
GENTEN_INLINE void dot_two_cells(const ThinBlock<T>& block, const int64_t (&cells)[2],
                                 int64_t column) {
  const int64_t depth = block.entries.columns, full = (depth - 1) / kLanes<T> * kLanes<T>;
  const T* entries[] = {block.entries.row(cells[0]), block.entries.row(cells[1])};
  const T* matrix = block.matrix + column * depth;
  Vector<T> sums[2][N]{};
  const auto add = [&](int64_t k, const auto& loader) GENTEN_INLINE_LAMBDA {
    GENTEN_UNROLL
    for (int i = 0; i < 2; ++i) {
      __builtin_prefetch(entries[i] + k + 2 * depth);
      GENTEN_UNROLL
      for (int r = 0; r < N; ++r) {
        sums[i][r] += loader.load(entries[i] + k) * loader.load(matrix + r * depth + k);
      }
    }
  };
  for (int64_t k = 0; k < full; k += kLanes<T>) add(k, NoTail<T>(kLanes<T>));
  add(full, Tail<T>(static_cast<int>(depth - full)));
  GENTEN_UNROLL
  for (int i = 0; i < 2; ++i) {
    GENTEN_UNROLL
    for (int r = 0; r < N; ++r) block.sums.row(cells[i])[column + r] = sum_lanes<T>(sums[i][r]);
  }
}

template <typename T>
void dot_thin_cells(const ThinBlock<T> block) {
  const int64_t count = block.sums.rows, rank = block.sums.columns;
  for (int64_t cell = 0; cell < count; cell += 2) {
    // An odd last cell is taken twice.
    const int64_t cells[] = {cell, std::min(cell + 1, count - 1)};
    for (int64_t column = 0; column < rank; column += kThinColumns) {
      with_constant<1, kThinColumns - 1, kThinColumns>(rank - column, [&](auto columns) {
        dot_two_cells<decltype(columns)::value>(block, cells, column);
      });
    }
  }
}
