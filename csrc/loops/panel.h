// A panel, some consecutive columns of a row, held in vector registers. It is the TinyVec of Phipps
// and Kolda (2019).
#pragma once

#include "vector.h"

// Stands in for Tail where the last vector is full.
template <typename T>
struct NoTail {
  explicit NoTail(int) {}
  GENTEN_INLINE Vector<T> load(const T* from) const { return load_vector(from); }
  GENTEN_INLINE void store(T* to, Vector<T> vector) const { store_vector(to, vector); }
};

// Loads, stores and arithmetic on N vectors, of which Last handles the last.
template <typename T, int N, typename Last>
class Panel {
 public:
  struct Row {
    Vector<T> vectors[N];
  };

  static constexpr int kColumns = N * kLanes<T>;
  static constexpr bool kHasTail = !std::is_same_v<Last, NoTail<T>>;
  using WithTail = Panel<T, N, Tail<T>>;

  GENTEN_INLINE explicit Panel(Range columns)
      : last_(static_cast<int>(columns.size()) - (N - 1) * kLanes<T>) {}

  GENTEN_INLINE Row load(const T* from) const {
    Row row;
    GENTEN_UNROLL
    for (int v = 0; v < N - 1; ++v) row.vectors[v] = load_vector(from + v * kLanes<T>);
    row.vectors[N - 1] = last_.load(from + (N - 1) * kLanes<T>);
    return row;
  }

  GENTEN_INLINE void store(T* to, const Row& row) const {
    GENTEN_UNROLL
    for (int v = 0; v < N - 1; ++v) store_vector(to + v * kLanes<T>, row.vectors[v]);
    last_.store(to + (N - 1) * kLanes<T>, row.vectors[N - 1]);
  }

  static GENTEN_INLINE void prefetch(const T* from) {
    GENTEN_UNROLL
    for (int byte = 0; byte < N * kVectorBytes; byte += kCacheLine) {
      __builtin_prefetch(reinterpret_cast<const char*>(from) + byte);
    }
  }

  static GENTEN_INLINE void multiply(Row& row, const Row& by) {
    GENTEN_UNROLL
    for (int v = 0; v < N; ++v) row.vectors[v] *= by.vectors[v];
  }

  static GENTEN_INLINE void add(Row& sum, const Row& row, T times) {
    GENTEN_UNROLL
    for (int v = 0; v < N; ++v) sum.vectors[v] += row.vectors[v] * times;
  }

  GENTEN_INLINE void add_to(T* out, const Row& row, T times) const {
    Row sum = load(out);
    add(sum, row, times);
    store(out, sum);
  }

  static GENTEN_INLINE T dot(const Row& left, const Row& right) {
    Vector<T> sum = left.vectors[0] * right.vectors[0];
    GENTEN_UNROLL
    for (int v = 1; v < N; ++v) sum += left.vectors[v] * right.vectors[v];
    return sum_lanes<T>(sum);
  }

 private:
  Last last_;
};

// Calls body(std::integral_constant<int, n>) if First <= n <= Last, and with Other if not.
template <int First, int Last, int Other, typename Body>
GENTEN_INLINE void with_constant(int64_t n, const Body& body) {
  if constexpr (First > Last) {
    body(std::integral_constant<int, Other>{});
  } else if (n == First) {
    body(std::integral_constant<int, First>{});
  } else {
    with_constant<First + 1, Last, Other>(n, body);
  }
}

// Calls `body` with the Panel for these columns. Each kind of panel doubles the time to compile,
// so the one without a tail exists only where it is asked for.
template <typename T, bool AllowNoTail, typename Body>
GENTEN_INLINE void with_panel(Range columns, const Body& body) {
  const int64_t vectors = (columns.size() + kLanes<T> - 1) / kLanes<T>;
  with_constant<1, kMaxVectors - 1, kMaxVectors>(vectors, [&](auto constant) {
    constexpr int N = decltype(constant)::value;
    if constexpr (AllowNoTail) {
      if (columns.size() == N * kLanes<T>) return body(Panel<T, N, NoTail<T>>(columns));
    }
    body(Panel<T, N, Tail<T>>(columns));
  });
}
