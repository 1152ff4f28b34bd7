// One vector register. Like all of this folder, it is included inside a file of isa/, which sets
// kVectorBytes, kRegisters and kMaxVectors, and then defines Tail: loads and stores of a vector's
// first lanes. A running sum and a product of kMaxVectors each must leave registers to spare.
#pragma once

template <typename T, int Bytes>
struct VectorOf {
  typedef T Type __attribute__((vector_size(Bytes)));
};

template <typename T, int Bytes = kVectorBytes>
using Vector = typename VectorOf<T, Bytes>::Type;

template <typename T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <typename T>
GENTEN_INLINE Vector<T> load_vector(const T* from) {
  Vector<T> vector;
  __builtin_memcpy(&vector, from, sizeof vector);
  return vector;
}

template <typename T>
GENTEN_INLINE void store_vector(T* to, Vector<T> vector) {
  __builtin_memcpy(to, &vector, sizeof vector);
}

template <typename T, int Bytes = kVectorBytes>
GENTEN_INLINE T sum_lanes(Vector<T, Bytes> vector) {
  if constexpr (Bytes == 2 * sizeof(T)) {
    return vector[0] + vector[1];
  } else {
    Vector<T, Bytes / 2> halves[2];
    __builtin_memcpy(halves, &vector, Bytes);
    return sum_lanes<T, Bytes / 2>(halves[0] + halves[1]);
  }
}

// This is `omp atomic`, which not every build has.
template <typename T>
GENTEN_INLINE void add_atomically(T* sum, T term) {
  T before, after;
  __atomic_load(sum, &before, __ATOMIC_RELAXED);
  do {
    after = before + term;
  } while (
      !__atomic_compare_exchange(sum, &before, &after, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}
