// Updates a factor's rows and forms their new Gram matrix, in one pass. Separate BLAS calls would
// cross a long factor four times, and thread poorly on so thin a matrix.
#pragma once

#include <vector>

#include "loops.h"
#include "memory.h"
#include "parallel.h"

namespace genten {

// The coefficients of a `RowLoop`, before they are padded and converted into a `RowState`.
struct RowRule {
  RowRule(int64_t rank, double overshoot)
      : rank(rank), overshoot(overshoot), numbers((rank + kScales) * rank) {}

  Matrix<double> transform() { return {numbers.data(), rank, rank, rank}; }
  double* scales(Scale which) { return numbers.data() + (rank + which) * rank; }

  int64_t rank;
  double overshoot;
  std::vector<double> numbers;
  std::vector<double> lower;  // rank x rank, or empty
};

// `inner` gets each column's sum of `source` times the new entries.
template <typename T>
void update_rows(int threads, RowLoop<T> loop, const RowRule& rule, const Matrix<T>& source,
                 const Matrix<T>& matrix, const Matrix<double>& gram, double* inner) {
  constexpr int kBlocks = 6;
  const int64_t rank = matrix.columns, width = round_up(rank, kCacheLine / sizeof(T));
  const int64_t block_size = kRowBlock * width, sums_size = (width + 1) * width;
  const int pieces = within_budget(count_pieces(threads, matrix.rows, rank * rank),
                                   sums_size * sizeof(double) + kBlocks * block_size * sizeof(T));
  const Scratch<T> padded(2, (width + kScales) * width), blocks(pieces, kBlocks * block_size);
  const Scratch<double> sums(pieces, sums_size);

  T* transform = padded.part(0);
  std::fill_n(transform, (width + kScales) * width, T{0});
  for (int64_t i = 0; i < rank + kScales; ++i) {
    std::copy_n(&rule.numbers[i * rank], rank,
                transform + (i < rank ? i : i - rank + width) * width);
  }
  T* lower = rule.lower.empty() ? nullptr : padded.part(1);
  if (lower) {
    std::fill_n(lower, width * width, T{0});
    for (int64_t i = 0; i < rank; ++i) std::copy_n(&rule.lower[i * rank], rank, lower + i * width);
  }
  for_each_piece(pieces, [&](int piece) {
    T* before = blocks.part(piece);
    std::fill_n(before, 2 * block_size, T{0});
    std::fill_n(sums.part(piece), sums_size, 0.0);
    loop(source, matrix, share(matrix.rows, piece, pieces),
         {width, static_cast<T>(rule.overshoot), transform, lower, transform + width * width,
          before, before + block_size, sums.part(piece), sums.part(piece) + width * width});
  });

  double* total = sums.part(0);
  for (int piece = 1; piece < pieces; ++piece) add_rows(total, 0, sums.part(piece), 1, sums_size);
  for (int64_t i = 0; i < rank; ++i) {
    for (int64_t j = i; j < rank; ++j) gram.row(i)[j] = gram.row(j)[i] = total[i * width + j];
    inner[i] = total[width * width + i];
  }
}

}  // namespace genten
