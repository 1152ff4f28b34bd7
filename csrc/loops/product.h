// Reads the factor rows of a nonzero and multiplies them.
#pragma once

#include "panel.h"

constexpr int kAnyCount = 0;

// How many nonzeros ahead a panel's factor rows are prefetched. That covers about one memory
// latency. A panel of one cache line gets through twice as many nonzeros in that time.
template <typename P>
constexpr int64_t kRowsAhead = sizeof(typename P::Row) <= kCacheLine ? 40 : 20;

// While rows keep missing the cache, the hardware falls behind on the list of nonzeros itself. So
// that is prefetched too, further ahead, once for each cache line of 8-byte entries.
constexpr int64_t kListAhead = 96, kListStep = 8;

// The rows of a matrix, by the index that each nonzero has in one mode.
template <typename T, typename I>
class Lookup {
 public:
  Lookup() = default;
  GENTEN_INLINE Lookup(const I* index, const T* data, int64_t first_row, int64_t pitch)
      : index_(index), origin_(reinterpret_cast<uintptr_t>(data) - first_row * pitch * sizeof(T)) {}

  GENTEN_INLINE I index(int64_t at) const { return index_[at]; }
  GENTEN_INLINE void prefetch_index(int64_t at) const { __builtin_prefetch(index_ + at); }
  GENTEN_INLINE T* row(int64_t at, int64_t pitch_bytes) const {
    return reinterpret_cast<T*>(origin_ + index_[at] * pitch_bytes);
  }

 private:
  const I* index_;
  uintptr_t origin_;
};

// Reads and multiplies the rows of K factors, or of any number if K is kAnyCount. With a fixed K
// their pointers are copied, so that they can live in registers.
template <typename T, typename I, int K, typename P>
class ProductReader {
 public:
  GENTEN_INLINE ProductReader(const Products<T, I>& products, P panel, int64_t column)
      : stride(products.coordinates.stride),
        prefetch_end(products.prefetch ? products.coordinates.count - kRowsAhead<P> : 0),
        products_(products),
        panel_(panel),
        pitch_bytes_(products.pitch * sizeof(T)),
        column_(column) {
    GENTEN_UNROLL
    for (int k = 0; k < K; ++k) lookups_[k] = make_lookup(k);
  }

  GENTEN_INLINE typename P::Row product(int64_t p) const {
    auto result = panel_.load(row(0, p));
    for_factors_from(
        1, [&](int k) GENTEN_INLINE_LAMBDA { P::multiply(result, panel_.load(row(k, p))); });
    return result;
  }

  GENTEN_INLINE void prefetch_rows(int64_t p) const {
    for_factors_from(0,
                     [&](int k) GENTEN_INLINE_LAMBDA { P::prefetch(row(k, p + kRowsAhead<P>)); });
  }

  // Prefetches the indices. Each mode's offset differs, so that every cache line is covered both
  // when a nonzero's coordinates lie side by side and when each mode has its own list.
  GENTEN_INLINE void prefetch_list(int64_t p) const {
    for_factors_from(0, [&](int k) GENTEN_INLINE_LAMBDA {
      const int stagger = K == kAnyCount ? k % kListStep : (k + 1) * kListStep / (K + 1);
      lookup(k).prefetch_index((p + kListAhead + stagger) * stride);
    });
  }

  const int64_t stride;
  const int64_t prefetch_end;

 private:
  template <typename Body>
  GENTEN_INLINE void for_factors_from(int first, const Body& body) const {
    if constexpr (K == kAnyCount) {
      for (int k = first; k < products_.coordinates.order(); ++k) body(k);
    } else {
      GENTEN_UNROLL
      for (int k = first; k < K; ++k) body(k);
    }
  }

  GENTEN_INLINE Lookup<T, I> make_lookup(int k) const {
    return {products_.coordinates.index[k], products_.factors[k] + column_, 0, 0};
  }

  GENTEN_INLINE Lookup<T, I> lookup(int k) const {
    return K == kAnyCount ? make_lookup(k) : lookups_[k];
  }

  GENTEN_INLINE const T* row(int k, int64_t p) const {
    return lookup(k).row(p * stride, pitch_bytes_);
  }

  const Products<T, I>& products_;
  const P panel_;
  const int64_t pitch_bytes_, column_;
  Lookup<T, I> lookups_[K + 1];
};
