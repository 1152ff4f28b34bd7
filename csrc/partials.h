// Partial derivatives of the one sum that lies behind both operators:
//
//   sum over nonzeros p and columns r of values[p] * weights[r] * product of factors[m][i[m, p], r]
//
// The derivative by a factor is the MTTKRP along its mode, and that by the values is cp_values. So
// a forward pass asks for one of these, and a backward pass for several.
#pragma once

#include <vector>

#include "blocked.h"
#include "cp_values.h"

namespace genten {

// A derivative is named by a number: a mode for the derivative by its factor, or one of these.
constexpr int64_t kByValues = -1, kByWeights = -2;

template <typename T, typename I>
struct MultilinearSum {
  Products<T, I> products;
  std::vector<int64_t> lengths;
  int64_t rank;
  const T* values;   // null if only the derivative by them is wanted
  const T* weights;  // null for ones

  Terms<T, I> terms(int64_t mode) const {
    Terms<T, I> result{products, products.coordinates.index[mode], values};
    result.products.coordinates.index.erase(result.products.coordinates.index.begin() + mode);
    result.products.factors.erase(result.products.factors.begin() + mode);
    return result;
  }
};

// One pass over the nonzeros. An MTTKRP can also give the derivative by the weights.
template <typename T>
struct Pass {
  int64_t mode;
  T* out;
  T* by_weights;
};

// out[r] = sum over rows i of mttkrp[i, r] * factor[i, r]
template <typename T>
void dot_columns(int threads, const Matrix<T>& mttkrp, const T* factor, T* out) {
  const int64_t rank = mttkrp.columns;
  const int pieces = count_pieces(threads, mttkrp.rows, rank);
  const Scratch<double> sums(pieces, rank);
  for_each_piece(pieces, [&](int piece) {
    double* sum = sums.part(piece);
    std::fill_n(sum, rank, 0.0);
    const Range rows = share(mttkrp.rows, piece, pieces);
    for (int64_t i = rows.begin; i < rows.end; ++i) {
      for (int64_t r = 0; r < rank; ++r) sum[r] += mttkrp.row(i)[r] * factor[i * rank + r];
    }
  });
  for (int piece = 1; piece < pieces; ++piece) {
    add_rows(sums.part(0), rank, sums.part(piece), 1, rank);
  }
  for (int64_t r = 0; r < rank; ++r) out[r] = static_cast<T>(sums.part(0)[r]);
}

template <typename T>
void scale_columns(int threads, const Matrix<T>& matrix, const T* weights) {
  const int pieces = count_pieces(threads, matrix.rows, matrix.columns);
  for_each_share(pieces, matrix.rows, [&](Range rows) {
    for (int64_t i = rows.begin; i < rows.end; ++i) {
      for (int64_t r = 0; r < matrix.columns; ++r) matrix.row(i)[r] *= weights[r];
    }
  });
}

template <typename T, typename I>
void run_pass(const Cpu& cpu, const MultilinearSum<T, I>& sum, const Pass<T>& pass,
              Atomics atomics) {
  if (pass.mode == kByValues) {
    const std::vector<T> ones(sum.weights ? 0 : sum.rank, 1);
    cp_values(cpu, sum.products, sum.weights ? sum.weights : ones.data(), sum.rank, pass.out);
    return;
  }
  const Matrix<T> out{pass.out, sum.lengths[pass.mode], sum.rank, sum.rank};
  blocked_mttkrp(cpu, sum.terms(pass.mode), out, atomics);
  if (pass.by_weights) {
    dot_columns(cpu.threads, out, sum.products.factors[pass.mode], pass.by_weights);
  }
  if (sum.weights) scale_columns(cpu.threads, out, sum.weights);
}

// Deals out jobs in turn, the longest first, each to the piece that has the least work so far.
inline std::vector<int> deal(std::vector<int64_t> work, int pieces) {
  std::vector<int> owners(work.size());
  std::vector<int64_t> loads(pieces);
  for (size_t dealt = 0; dealt < work.size(); ++dealt) {
    const auto longest = std::max_element(work.begin(), work.end());
    const auto idlest = std::min_element(loads.begin(), loads.end());
    owners[longest - work.begin()] = static_cast<int>(idlest - loads.begin());
    *idlest += *longest;
    *longest = -1;
  }
  return owners;
}

// Threads that share one pass must each clear and add up a private copy of its result. For short
// passes that costs more than it saves, so each thread takes whole passes instead. That does not
// suit a pass that mostly clears its result, which threads share well.
template <typename T, typename I>
void run_passes(const Cpu& cpu, const MultilinearSum<T, I>& sum, const std::vector<Pass<T>>& passes,
                Atomics atomics) {
  constexpr int64_t kShortPass = 32 * kGrain;
  const Coordinates<I>& coordinates = sum.products.coordinates;
  const int64_t summing = coordinates.count * coordinates.order() * sum.rank;
  std::vector<int64_t> work;
  int64_t most_clearing = 0;
  for (const Pass<T>& pass : passes) {
    const int64_t clearing = pass.mode == kByValues ? 0 : sum.lengths[pass.mode] * sum.rank;
    most_clearing = std::max(most_clearing, clearing);
    work.push_back(summing + clearing);
  }
  const int pieces = count_pieces(cpu.threads, passes.size(), summing + most_clearing);
  if (pieces == 1 || summing > kShortPass || most_clearing > 4 * summing) {
    for (const Pass<T>& pass : passes) run_pass(cpu, sum, pass, atomics);
    return;
  }
  const std::vector<int> owners = deal(work, pieces);
  for_each_piece(pieces, [&](int piece) {
    for (size_t k = 0; k < passes.size(); ++k) {
      if (owners[k] == piece) run_pass(Cpu{cpu.loops, 1}, sum, passes[k], atomics);
    }
  });
}

}  // namespace genten
