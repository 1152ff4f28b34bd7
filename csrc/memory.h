// Scratch buffers, and clearing and adding blocks of rows.
#pragma once

#include <algorithm>
#include <cstdint>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "operands.h"
#include "parallel.h"

namespace genten {

// Rows are read at random, so with small pages most reads would miss the TLB. Huge pages also make
// the first touch several times cheaper. This is only advice: a refusal changes no result.
inline void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] int64_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHugePage = uintptr_t{2} << 20;
  const uintptr_t begin = (reinterpret_cast<uintptr_t>(data) + kHugePage - 1) & ~(kHugePage - 1);
  const uintptr_t end = (reinterpret_cast<uintptr_t>(data) + bytes) & ~(kHugePage - 1);
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// `parts` uninitialised arrays of `size` elements, of which no two share a cache line.
template <typename T>
class Scratch {
 public:
  Scratch(int64_t parts, int64_t size)
      : part_size_(round_up(size, kCacheLine / sizeof(T))),
        data_(static_cast<T*>(::operator new(parts * part_size_ * sizeof(T), kAlignment))) {
    advise_huge_pages(data_, parts * part_size_ * sizeof(T));
  }
  ~Scratch() { ::operator delete(data_, kAlignment); }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

  T* part(int64_t number) const { return data_ + number * part_size_; }

 private:
  static constexpr std::align_val_t kAlignment{kCacheLine};
  int64_t part_size_;
  T* data_;
};

template <typename T>
void clear_rows(T* first, int64_t pitch, int64_t rows, int64_t columns) {
  if (pitch == columns) {
    std::fill_n(first, rows * columns, T{0});
  } else {
    for (int64_t i = 0; i < rows; ++i) std::fill_n(first + i * pitch, columns, T{0});
  }
}

template <typename T>
void clear(const Matrix<T>& matrix, int threads) {
  for_each_share(count_pieces(threads, matrix.rows, matrix.columns), matrix.rows, [&](Range rows) {
    clear_rows(matrix.row(rows.begin), matrix.pitch, rows.size(), matrix.columns);
  });
}

// Adds rows that lie back to back in `from`.
template <typename T>
void add_rows(T* first, int64_t pitch, const T* from, int64_t rows, int64_t columns) {
  for (int64_t i = 0; i < rows; ++i) {
    for (int64_t j = 0; j < columns; ++j) first[i * pitch + j] += from[i * columns + j];
  }
}

}  // namespace genten
