// The serial inner loops. Their one source, in loops/, is compiled once for each file in isa/.
#pragma once

#include <cstdint>

#include "elementwise.h"
#include "operands.h"

namespace genten {

// The instruction sets. kLoadOnly is for benchmarks, and gives no result; see loops/load_only.h.
enum class Capability { kLoadOnly = -1, kDefault, kAvx2, kAvx512 };

// The best instruction set that this CPU and its operating system support.
Capability best_capability();

// How terms reach their row of the output.
enum class Write {
  kEach,      // load, add and store for every nonzero
  kRuns,      // sum in registers while the row stays the same
  kAtomic,    // an atomic add for every element
  kVersionA,  // the same, from a buffer in memory
};

// Rows that an update of a factor holds at once.
constexpr int64_t kRowBlock = 64;

// The rows of `RowState::scales`. Solving uses only the first.
enum Scale {
  kOldScale,        // multiplies the factor's old entries
  kTargetScale,     // multiplies the MTTKRP
  kDiagonal,        // of the system
  kNewScale,        // multiplies the result as it is stored
  kUpperThreshold,  // under an L1 penalty, an entry is zero if its best value without it is between
  kLowerThreshold,  // these two
  kScales,
};

// What one thread needs to update rows. Every array is aligned, and its rows are padded with zeros
// to `width`, a whole number of cache lines.
template <typename T>
struct RowState {
  int64_t width;
  T overshoot;
  const T* transform;  // width x width
  const T* lower;      // width x width, or null. If given, `transform` is upper triangular.
  const T* scales;     // kScales x width
  T* before;           // kRowBlock x width: rows of the MTTKRP
  T* after;            // kRowBlock x width: rows of the factor
  double* gram;        // width x width; only the upper triangle is complete
  double* inner;       // width
};

template <typename T, typename I>
struct SparseLoops {
  // The widest panel of columns that these loops take.
  int64_t panel;
  void (*add_terms)(Write, const Terms<T, I>&, Range nonzeros, Range columns, const Target<T>&);
  // Adds the weighted sum of each product's columns to out[p].
  void (*add_values)(const Products<T, I>&, Range nonzeros, Range columns, const T* weights,
                     T* out);
  // The fused pass, for a rank that fits in one panel. It is null for int64 indices, which are too
  // rare here to be worth the compile time.
  void (*add_fused)(const FusedTerms<T, I>&, Range nonzeros, int64_t rank, const Target<T>&);
};

// Updates a range of `matrix`'s rows from those of `source`. Adds the new rows to the Gram matrix,
// and their products with `source` to `inner`.
template <typename T>
using RowLoop = void (*)(const Matrix<T>& source, const Matrix<T>& matrix, Range rows,
                         const RowState<T>&);

template <typename T>
struct RowLoops {
  // row <- source @ transform @ lower, plus, if there is an overshoot, row * scales[kOldScale].
  // `after` must have room for one more block.
  RowLoop<T> solve;
  // HALS, where `transform` is the system with each row divided by its diagonal, and that zeroed.
  // `after` must have room for four more blocks.
  RowLoop<T> nonnegative;
  // The same with an L1 penalty. A lower threshold of minus infinity keeps the rows non-negative.
  RowLoop<T> lasso;
  // Changes nothing, and only adds the rows of `matrix` to the Gram matrix.
  RowLoop<T> measure;
};

// The cells and the vectors in a tile of the dense product. That size keeps two FMA units busy, and
// fits in 16 registers.
constexpr int kDenseCells = 6, kDenseVectors = 2;

// Entry k of cell i is cells[i][k * step]. While it is read, upcoming[k * upcoming_step] is
// prefetched.
template <typename T>
struct DenseTile {
  const T* cells[kDenseCells];
  const T* upcoming;
};

// Some cells of a dense tensor, and the matrix that multiplies them.
template <typename T>
struct DenseBlock {
  const DenseTile<T>* tiles;
  int64_t step, upcoming_step;
  const T* panels;  // of the matrix, each with `depth` rows
  int64_t depth;
  Matrix<T> sums;  // a row for each cell, padded to whole tiles and panels
};

// Some cells of a dense tensor, and a contiguous matrix of few columns that multiplies them.
template <typename T>
struct ThinBlock {
  Matrix<const T> entries;
  const T* matrix;
  Matrix<T> sums;
};

template <typename T>
struct DenseLoops {
  // The columns of a panel.
  int64_t panel;
  // Adds to the sums the products with a range of the matrix's rows.
  void (*add_cells)(const DenseBlock<T>&, Range depth);
  // sums += transpose(matrix) @ entries, with a column for each cell. `sums` is padded to vectors.
  void (*add_thin_cells)(ThinBlock<T>);
  // sums = entries @ transpose(matrix), with a row for each cell.
  void (*dot_thin_cells)(ThinBlock<T>);
};

// The rows of the left matrix that a product holds in registers at once.
constexpr int kProductRows = 6;

// out = left @ right, with `bias` added to each row unless it is null.
struct MatrixProduct {
  Matrix<const float> left, right;
  const float* bias;
  Matrix<float> out;
};

// The height or the width of a convolution.
struct ConvAxis {
  int64_t length, outputs;  // of the input, and of the output
  int64_t taps, stride, padding, dilation;

  // The position in the input of a tap (one weight of the kernel). It is outside the input if the
  // tap falls in the padding.
  int64_t position(int64_t output, int64_t tap) const {
    return output * stride - padding + tap * dilation;
  }

  Range taps_inside(int64_t output) const {
    Range inside{0, taps};
    while (inside.size() > 0 && position(output, inside.begin) < 0) ++inside.begin;
    while (inside.size() > 0 && position(output, inside.end - 1) >= length) --inside.end;
    return inside;
  }
};

// One output row of a depthwise convolution. Only the rows of the kernel that lie within the input
// are given. A pixel of `input` or `out` has `rank` entries, padded to `pitch`.
struct DepthwiseRow {
  const float* input;  // the row under the first of those kernel rows
  const float* taps;   // kernel_rows x across.taps x rank
  int64_t kernel_rows, dilation;
  ConvAxis across;
  int64_t rank, pitch;
  float* out;
};

struct Loops {
  SparseLoops<float, int32_t> float_narrow;
  SparseLoops<float, int64_t> float_wide;
  SparseLoops<double, int32_t> double_narrow;
  SparseLoops<double, int64_t> double_wide;
  RowLoops<float> float_rows;
  RowLoops<double> double_rows;
  DenseLoops<float> float_dense;
  DenseLoops<double> double_dense;
  bool (*invert)(const Matrix<double>&, double limit, double* column);
  void (*multiply)(const MatrixProduct&);
  void (*filter_row)(const DepthwiseRow&);

  template <typename T, typename I>
  const SparseLoops<T, I>& sparse() const {
    if constexpr (sizeof(T) == 4 && sizeof(I) == 4) return float_narrow;
    if constexpr (sizeof(T) == 4 && sizeof(I) == 8) return float_wide;
    if constexpr (sizeof(T) == 8 && sizeof(I) == 4) return double_narrow;
    if constexpr (sizeof(T) == 8 && sizeof(I) == 8) return double_wide;
  }

  template <typename T>
  const RowLoops<T>& rows() const {
    if constexpr (sizeof(T) == 4) return float_rows;
    if constexpr (sizeof(T) == 8) return double_rows;
  }

  template <typename T>
  const DenseLoops<T>& dense() const {
    if constexpr (sizeof(T) == 4) return float_dense;
    if constexpr (sizeof(T) == 8) return double_dense;
  }
};

extern const Loops kLoadOnlyLoops, kDefaultLoops, kAvx2Loops, kAvx512Loops;

// Never returns loops that this CPU cannot run.
const Loops& loops_for(Capability);

// What a kernel may use of the machine.
struct Cpu {
  const Loops& loops;
  int threads;
};

}  // namespace genten
