// The serial inner loops. Their one source, in loops/, is compiled once for each file in isa/.
#pragma once

#include <cstdint>

#include "operands.h"

namespace genten {

enum class Capability { kDefault, kAvx2, kAvx512 };

// The best instruction set that this CPU and its operating system support.
Capability best_capability();

// How terms reach their row of the output.
enum class Write {
  kEach,      // load, add and store for every nonzero
  kRuns,      // sum in registers while the row stays the same
  kAtomic,    // an atomic add for every element
  kVersionA,  // the same, from a buffer in memory
};

// Rows that `solve_rows` holds at once.
constexpr int64_t kSolveBlock = 64;

// The arguments of `solve_rows`. Every array is aligned, and its rows are padded with zeros to
// `width`, a whole number of cache lines.
template <typename T>
struct SolveState {
  int64_t width;
  const T* transform;  // width x width
  const T* carried;    // width, or null
  T* before;           // kSolveBlock x width
  T* after;            // kSolveBlock x width
  double* gram;        // width x width; only the upper triangle is complete
  double* inner;       // width
};

template <typename T, typename I>
struct SparseLoops {
  // The widest panel of columns that the two loops take.
  int64_t panel;
  void (*add_terms)(Write, const Terms<T, I>&, Range nonzeros, Range columns, const Target<T>&);
  // Adds the weighted sum of each product's columns to out[p].
  void (*add_values)(const Products<T, I>&, Range nonzeros, Range columns, const T* weights,
                     T* out);
};

// Updates a range of rows as in solve_rows.h; adds to the Gram matrix and to sum(before * after).
template <typename T>
using SolveRows = void (*)(const Matrix<T>& source, const Matrix<T>& matrix, Range rows,
                           const SolveState<T>&);

struct Loops {
  SparseLoops<float, int32_t> float_narrow;
  SparseLoops<float, int64_t> float_wide;
  SparseLoops<double, int32_t> double_narrow;
  SparseLoops<double, int64_t> double_wide;
  SolveRows<float> solve_float;
  SolveRows<double> solve_double;

  template <typename T, typename I>
  const SparseLoops<T, I>& sparse() const {
    if constexpr (sizeof(T) == 4 && sizeof(I) == 4) return float_narrow;
    if constexpr (sizeof(T) == 4 && sizeof(I) == 8) return float_wide;
    if constexpr (sizeof(T) == 8 && sizeof(I) == 4) return double_narrow;
    if constexpr (sizeof(T) == 8 && sizeof(I) == 8) return double_wide;
  }

  template <typename T>
  SolveRows<T> solve_rows() const {
    if constexpr (sizeof(T) == 4) return solve_float;
    if constexpr (sizeof(T) == 8) return solve_double;
  }
};

extern const Loops kDefaultLoops, kAvx2Loops, kAvx512Loops;

// Never returns loops that this CPU cannot run.
const Loops& loops_for(Capability);

// What a kernel may use of the machine.
struct Cpu {
  const Loops& loops;
  int threads;
};

}  // namespace genten
