// What the kernels see of a tensor: pointers and sizes, already checked by the caller.
#pragma once

#include <cstdint>
#include <vector>

namespace genten {

constexpr int64_t kCacheLine = 64;

// Coordinate m of nonzero p is index[m][p * stride].
template <typename I>
struct Coordinates {
  std::vector<const I*> index;
  int64_t stride;
  int64_t count;

  int order() const { return static_cast<int>(index.size()); }
  I at(int mode, int64_t p) const { return index[mode][p * stride]; }
};

// Row-major, with `pitch` elements from one row to the next.
template <typename T>
struct Matrix {
  T* data;
  int64_t rows, columns, pitch;

  T* row(int64_t i) const { return data + i * pitch; }
};

// The `count` entries, in any order, of a matrix with `length` rows.
template <typename T>
struct SparseFactor {
  const int64_t *rows, *columns;
  const T* values;
  int64_t count;
  int64_t length;
};

// For each nonzero, the product of one row from each factor. The factors share one pitch.
template <typename T, typename I>
struct Products {
  Coordinates<I> coordinates;
  std::vector<const T*> factors;
  int64_t pitch;
  bool prefetch;
};

// The terms of an MTTKRP: product p, times values[p], belongs to row rows[p * stride].
template <typename T, typename I>
struct Terms {
  Products<T, I> products;
  const I* rows;
  const T* values;

  int64_t count() const { return products.coordinates.count; }
  int inputs() const { return products.coordinates.order(); }
  I row(int64_t p) const { return rows[p * products.coordinates.stride]; }
};

struct Range {
  int64_t begin, end;

  int64_t size() const { return end - begin; }
};

// Where a panel of columns is summed. `data` is the panel's first column in row `first_row`.
template <typename T>
struct Target {
  T* data;
  int64_t pitch;
  int64_t first_row;
};

}  // namespace genten
