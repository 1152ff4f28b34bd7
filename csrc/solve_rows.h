// matrix <- source @ transform + matrix * carried, with the new Gram matrix, in one pass over the
// rows. Separate BLAS calls would cross a long factor four times, and thread poorly on so thin a
// matrix.
#pragma once

#include "loops.h"
#include "memory.h"
#include "parallel.h"

namespace genten {

// `transform` and `gram` are rank x rank. `carried` has a number for each column, or is null, and
// then `source` may be `matrix`. `inner` gets each column's sum of `source` times the new entries.
template <typename T>
void solve_rows(const Cpu& cpu, const Matrix<T>& source, const Matrix<double>& transform,
                const double* carried, const Matrix<T>& matrix, const Matrix<double>& gram,
                double* inner) {
  const int64_t rank = matrix.columns, width = round_up(rank, kCacheLine / sizeof(T));
  const int64_t block_size = kSolveBlock * width, sums_size = (width + 1) * width;
  const int pieces = within_budget(count_pieces(cpu.threads, matrix.rows, rank * rank),
                                   sums_size * sizeof(double) + 2 * block_size * sizeof(T));
  const Scratch<T> padded(1, sums_size), blocks(pieces, 2 * block_size);
  const Scratch<double> sums(pieces, sums_size);

  T* padded_carried = padded.part(0) + width * width;
  std::fill_n(padded.part(0), sums_size, T{0});
  if (carried) std::copy_n(carried, rank, padded_carried);
  for (int64_t i = 0; i < rank; ++i) {
    std::copy_n(transform.row(i), rank, padded.part(0) + i * width);
  }
  for_each_piece(pieces, [&](int piece) {
    std::fill_n(blocks.part(piece), 2 * block_size, T{0});
    std::fill_n(sums.part(piece), sums_size, 0.0);
    cpu.loops.solve_rows<T>()(
        source, matrix, share(matrix.rows, piece, pieces),
        {width, padded.part(0), carried ? padded_carried : nullptr, blocks.part(piece),
         blocks.part(piece) + block_size, sums.part(piece), sums.part(piece) + width * width});
  });

  double* total = sums.part(0);
  for (int piece = 1; piece < pieces; ++piece) add_rows(total, 0, sums.part(piece), 1, sums_size);
  for (int64_t i = 0; i < rank; ++i) {
    for (int64_t j = i; j < rank; ++j) gram.row(i)[j] = gram.row(j)[i] = total[i * width + j];
    inner[i] = total[width * width + i];
  }
}

}  // namespace genten
