// The dense half of an ALS step, on blocks of rows that stay in the first-level cache.
#pragma once

#include "vector.h"

// Eight independent sums or more keep two FMA units busy.
constexpr int kTileRows = kRegisters / 4;
constexpr int kTileVectors = 2;

template <typename T, int N>
struct Tile {
  Vector<T> sums[kTileRows][N];
};

// The next block of rows in two matrices. The hardware stops prefetching while a block is being
// multiplied, so the products ask for the next one a line at a time.
class Upcoming {
 public:
  template <typename T>
  GENTEN_INLINE Upcoming(const Matrix<T>& source, const Matrix<T>& matrix, Range rows)
      : source_(reinterpret_cast<const char*>(source.row(rows.begin))),
        matrix_(reinterpret_cast<const char*>(matrix.row(rows.begin))),
        bytes_(rows.size() * std::min(source.pitch, matrix.pitch) * sizeof(T)) {}

  GENTEN_INLINE void prefetch_line() {
    if (done_ >= bytes_) return;
    __builtin_prefetch(source_ + done_, 0, kIntoSecondLevel);
    __builtin_prefetch(matrix_ + done_, 0, kIntoSecondLevel);
    done_ += kCacheLine;
  }

 private:
  static constexpr int kIntoSecondLevel = 2;
  const char *source_, *matrix_;
  int64_t bytes_, done_ = 0;
};

// The tile whose row i is the sum over k of left[i * row_step + k * depth_step] * right[k].
template <typename T, int N>
GENTEN_INLINE Tile<T, N> multiply(const T* left, int64_t row_step, int64_t depth_step,
                                  const T* right, int64_t width, int64_t depth,
                                  Upcoming* upcoming = nullptr) {
  Tile<T, N> tile{};
  for (int64_t k = 0; k < depth; ++k) {
    if (upcoming) upcoming->prefetch_line();
    GENTEN_UNROLL
    for (int i = 0; i < kTileRows; ++i) {
      const T scalar = left[i * row_step + k * depth_step];
      GENTEN_UNROLL
      for (int v = 0; v < N; ++v) {
        tile.sums[i][v] += load_vector(right + k * width + v * kLanes<T>) * scalar;
      }
    }
  }
  return tile;
}

// Sets some columns of the block `to` to those of `from` times `matrix`, whose rows outside `depth`
// are zero there. If `old_scales` are given, the old entries times those are added.
template <typename T, int N>
void transform_columns(const T* from, const T* matrix, Range depth, const T* old_scales, T* to,
                       int64_t width, int64_t rows, int64_t column) {
  for (int64_t row = 0; row < rows; row += kTileRows) {
    const auto tile = multiply<T, N>(from + row * width + depth.begin, width, 1,
                                     matrix + depth.begin * width + column, width, depth.size());
    GENTEN_UNROLL
    for (int i = 0; i < kTileRows; ++i) {
      GENTEN_UNROLL
      for (int v = 0; v < N; ++v) {
        T* entries = to + (row + i) * width + column + v * kLanes<T>;
        Vector<T> sum = tile.sums[i][v];
        if (old_scales)
          sum += load_vector(entries) * load_vector(old_scales + column + v * kLanes<T>);
        store_vector(entries, sum);
      }
    }
  }
}

template <typename T, int N>
void add_gram_columns(const RowState<T> state, int64_t rank, int64_t rows, int64_t column,
                      Upcoming& next) {
  const int64_t width = state.width;
  Upcoming upcoming = next;  // a copy can live in registers
  for (int64_t row = 0; row < std::min(rank, column + N * kLanes<T>); row += kTileRows) {
    const auto tile =
        multiply<T, N>(state.after + row, 1, width, state.after + column, width, rows, &upcoming);
    T sums[kTileRows][N * kLanes<T>];
    GENTEN_UNROLL
    for (int i = 0; i < kTileRows; ++i) {
      GENTEN_UNROLL
      for (int v = 0; v < N; ++v) store_vector(sums[i] + v * kLanes<T>, tile.sums[i][v]);
    }
    GENTEN_UNROLL
    for (int i = 0; i < kTileRows; ++i) {
      double* gram = state.gram + (row + i) * width + column;
      for (int j = 0; j < N * kLanes<T>; ++j) gram[j] += sums[i][j];
    }
  }
  next = upcoming;
}

template <typename T>
GENTEN_INLINE void copy_row(T* to, const T* from, int64_t full_lanes, const Tail<T>& tail) {
  // The empty asm keeps the compiler from turning these few moves into a call to memcpy.
  for (int64_t j = 0; j < full_lanes; j += kLanes<T>) {
    store_vector(to + j, load_vector(from + j));
    asm("");
  }
  tail.store(to + full_lanes, tail.load(from + full_lanes));
}

// Calls body(number of vectors, first column) for each panel of a tile's width.
template <typename T, typename Body>
GENTEN_INLINE void for_each_tile_column(int64_t rank, const Body& body) {
  for (int64_t column = 0; column < rank; column += kTileVectors * kLanes<T>) {
    if (rank - column > kLanes<T>) {
      body(std::integral_constant<int, kTileVectors>{}, column);
    } else {
      body(std::integral_constant<int, 1>{}, column);
    }
  }
}

// Adds the first `rows` of `state.after` to the Gram matrix.
template <typename T>
GENTEN_INLINE void add_to_gram(const RowState<T>& state, int64_t rank, int64_t rows,
                               Upcoming next) {
  for_each_tile_column<T>(rank, [&](auto vectors, int64_t column) {
    add_gram_columns<T, decltype(vectors)::value>(state, rank, rows, column, next);
  });
}

GENTEN_INLINE Range block_from(int64_t first, Range rows) {
  return {first, std::min(first + kRowBlock, rows.end)};
}

// Brings each block of rows into `before` and, if asked, `after`. update(count) must leave the new
// rows in `after`, from where they are measured and stored.
template <typename T, typename Update>
GENTEN_INLINE void update_blocks(const Matrix<T>& source, const Matrix<T>& matrix, Range rows,
                                 const RowState<T>& state, bool needs_old_rows,
                                 const Update& update) {
  const int64_t rank = matrix.columns, width = state.width;
  const int64_t full_lanes = (rank - 1) / kLanes<T> * kLanes<T>;
  const Tail<T> tail(static_cast<int>(rank - full_lanes));
  for (int64_t first = rows.begin; first < rows.end; first += kRowBlock) {
    const int64_t count = std::min(kRowBlock, rows.end - first);
    for (int64_t i = 0; i < count; ++i) {
      copy_row(state.before + i * width, source.row(first + i), full_lanes, tail);
      if (needs_old_rows)
        copy_row(state.after + i * width, matrix.row(first + i), full_lanes, tail);
    }
    update(count);
    add_to_gram(state, rank, count, {source, matrix, block_from(first + count, rows)});
    for (int64_t column = 0; column < rank; column += kLanes<T>) {
      Vector<T> sum{};
      for (int64_t at = column; at < count * width; at += width) {
        sum += load_vector(state.before + at) * load_vector(state.after + at);
      }
      for (int lane = 0; lane < kLanes<T>; ++lane) state.inner[column + lane] += sum[lane];
    }
    for (int64_t i = 0; i < count; ++i) {
      copy_row(matrix.row(first + i), state.after + i * width, full_lanes, tail);
    }
  }
}

template <typename T>
void solve_rows(const Matrix<T>& source, const Matrix<T>& matrix, Range rows,
                const RowState<T>& state) {
  const int64_t rank = matrix.columns, width = state.width;
  const T* old_scales = state.overshoot != 0 ? state.scales : nullptr;
  T* halfway = state.after + kRowBlock * width;
  update_blocks(source, matrix, rows, state, state.overshoot != 0, [&](int64_t count) {
    if (state.lower) {
      for_each_tile_column<T>(rank, [&](auto vectors, int64_t column) {
        constexpr int N = decltype(vectors)::value;
        const Range depth{0, std::min(rank, column + N * kLanes<T>)};
        transform_columns<T, N>(state.before, state.transform, depth, nullptr, halfway, width,
                                count, column);
      });
    }
    for_each_tile_column<T>(rank, [&](auto vectors, int64_t column) {
      constexpr int N = decltype(vectors)::value;
      if (state.lower) {
        transform_columns<T, N>(halfway, state.lower, {column, rank}, old_scales, state.after,
                                width, count, column);
      } else {
        transform_columns<T, N>(state.before, state.transform, {0, rank}, old_scales, state.after,
                                width, count, column);
      }
    });
  });
}

template <typename T>
void measure_rows(const Matrix<T>&, const Matrix<T>& matrix, Range rows, const RowState<T>& state) {
  const int64_t rank = matrix.columns, full_lanes = (rank - 1) / kLanes<T> * kLanes<T>;
  const Tail<T> tail(static_cast<int>(rank - full_lanes));
  for (int64_t first = rows.begin; first < rows.end; first += kRowBlock) {
    const int64_t count = std::min(kRowBlock, rows.end - first);
    for (int64_t i = 0; i < count; ++i) {
      copy_row(state.after + i * state.width, matrix.row(first + i), full_lanes, tail);
    }
    add_to_gram(state, rank, count, {matrix, matrix, block_from(first + count, rows)});
  }
}
