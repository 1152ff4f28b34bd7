// The second step of an MTTKRP on a dense tensor; torch_genten/kernels/plain/dense.py defines it.
// Each thread takes some rows of the result, so no sum is shared.
#pragma once

#include <vector>

#include "memory.h"
#include "parallel.h"

namespace genten {

// One thread's part of `reduce_partial`.
template <typename T>
class PartialReducer {
 public:
  // `scratch` has a row for each factor, and one more.
  PartialReducer(const std::vector<Matrix<T>>& factors, size_t position, const Matrix<T>& out,
                 T* scratch)
      : factors_(factors), position_(position), out_(out), rank_(out.columns), scratch_(scratch) {}

  void reduce(const T* partial, int64_t size, Range rows) {
    clear_rows(out_.row(rows.begin), out_.pitch, rows.size(), rank_);
    std::fill_n(level(0), rank_, T{1});
    descend(0, partial, size, rows);
  }

 private:
  T* level(size_t mode) const { return scratch_ + mode * rank_; }

  void add_product(T* __restrict sum, const T* left, const T* right) const {
    for (int64_t j = 0; j < rank_; ++j) sum[j] += left[j] * right[j];
  }

  // level(mode) is the product of the rows of the modes before `mode`.
  void descend(size_t mode, const T* part, int64_t size, Range rows) {
    const int64_t step = size / factors_[mode].rows;
    if (mode == position_) {
      for (int64_t i = rows.begin; i < rows.end; ++i) {
        add_product(out_.row(i), level(mode), sum_from(mode + 1, part + i * step, step));
      }
      return;
    }
    for (int64_t i = 0; i < factors_[mode].rows; ++i) {
      std::fill_n(level(mode + 1), rank_, T{0});
      add_product(level(mode + 1), level(mode), factors_[mode].row(i));
      descend(mode + 1, part + i * step, step, rows);
    }
  }

  // Sums `part` over this mode and all later ones.
  const T* sum_from(size_t mode, const T* part, int64_t size) {
    if (mode == factors_.size()) return part;
    const Matrix<T>& factor = factors_[mode];
    const int64_t step = size / factor.rows;
    const bool last = mode + 1 == factors_.size();
    std::fill_n(level(mode), rank_, T{0});
    for (int64_t i = 0; i < factor.rows; ++i, part += step) {
      add_product(level(mode), factor.row(i), last ? part : sum_from(mode + 1, part, step));
    }
    return level(mode);
  }

  const std::vector<Matrix<T>>& factors_;
  const size_t position_;
  const Matrix<T> out_;
  const int64_t rank_;
  T* const scratch_;
};

// `partial` is contiguous, with `size` elements. `out` may be `factors[position]`.
template <typename T>
void reduce_partial(int threads, const T* partial, int64_t size,
                    const std::vector<Matrix<T>>& factors, size_t position, const Matrix<T>& out) {
  const int pieces = count_pieces(threads, out.rows, size / out.rows);
  const Scratch<T> scratch(pieces, (factors.size() + 1) * out.columns);
  for_each_piece(pieces, [&](int piece) {
    PartialReducer<T>(factors, position, out, scratch.part(piece))
        .reduce(partial, size, share(out.rows, piece, pieces));
  });
}

}  // namespace genten
