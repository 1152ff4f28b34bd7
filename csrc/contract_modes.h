// The first step of an MTTKRP on a dense tensor; torch_genten/kernels/plain/dense.py defines it.
// BLAS would first copy the whole tensor into its own layout, which at a low rank takes several
// times as long as the product. No sum is shared between threads.
#pragma once

#include <vector>

#include "loops.h"
#include "memory.h"
#include "parallel.h"

namespace genten {

// A contiguous tensor, seen as before x depth x after. A cell is a pair of the outer two indices.
template <typename T>
struct Unfolded {
  const T* data;
  int64_t before, depth, after;

  int64_t cells() const { return before * after; }
  // Whether a cell's entries lie so far apart that the hardware prefetcher sees a separate stream
  // of memory for each.
  bool is_strided() const { return after * int64_t{sizeof(T)} > 4 * kCacheLine; }

  void list_tiles(Range cells, DenseTile<T>* tiles) const {
    int64_t slice = cells.begin / after, offset = cells.begin % after;
    for (int64_t first = cells.begin; first < cells.end; first += kDenseCells, ++tiles) {
      for (int i = 0; i < kDenseCells; ++i) {
        // The last tile is filled up with a cell whose sums are dropped.
        tiles->cells[i] = first + i < cells.end ? data + slice * depth * after + offset : data;
        if (++offset == after) offset = 0, ++slice;
      }
      // What to prefetch: a point further along each stream if there are many, or else the next
      // slice or tile of the single stream.
      tiles->upcoming = is_strided() ? tiles->cells[0] + 4 * kCacheLine / sizeof(T)
                                     : data + (first + after + kDenseCells) * depth;
    }
  }
};

// Writes the Khatri-Rao product as panels of columns, one after another and padded with zeros.
template <typename T>
void pack_khatri_rao(int threads, const std::vector<Matrix<T>>& factors, int64_t depth,
                     int64_t panel, T* panels) {
  const Matrix<T>& last = factors.back();
  const int64_t rank = last.columns;
  const int pieces = count_pieces(threads, depth, round_up(rank, panel));
  const Scratch<T> products(pieces, rank);
  for_each_piece(pieces, [&](int piece) {
    const Range mine = share(depth, piece, pieces);
    // Within a run, only the row of the last factor changes.
    for (int64_t run = mine.begin / last.rows; run * last.rows < mine.end; ++run) {
      T* shared = products.part(piece);
      std::fill_n(shared, rank, T{1});
      for (int64_t m = std::ssize(factors) - 2, rest = run; m >= 0; rest /= factors[m--].rows) {
        const T* row = factors[m].row(rest % factors[m].rows);
        for (int64_t j = 0; j < rank; ++j) shared[j] *= row[j];
      }
      const int64_t first = run * last.rows;
      const Range rows{std::max(first, mine.begin), std::min(first + last.rows, mine.end)};
      for_each_block({0, rank}, panel, [&](Range columns) {
        for (int64_t k = rows.begin; k < rows.end; ++k) {
          T* __restrict product = panels + columns.begin * depth + k * panel;
          const T* row = last.row(k - first);
          for (int64_t j = columns.begin; j < columns.end; ++j) *product++ = shared[j] * row[j];
          std::fill_n(product, panel - columns.size(), T{0});
        }
      });
    }
  });
}

template <typename T>
void contract_along_rank(const Cpu& cpu, const Unfolded<T>& x,
                         const std::vector<Matrix<T>>& factors, const Matrix<T>& out) {
  const DenseLoops<T>& loops = cpu.loops.dense<T>();
  const int64_t rank = out.columns, width = round_up(rank, loops.panel);
  const Scratch<T> panels(1, x.depth * width);
  pack_khatri_rao(cpu.threads, factors, x.depth, loops.panel, panels.part(0));

  // Blocks are sized so that their sums, and their rows of the Khatri-Rao product, stay in the
  // second-level cache. At a low rank memory is the bottleneck, and it serves only a limited number
  // of streams at once, so the depth of a block is capped.
  const int64_t cached_rows = (128 << 10) / (width * sizeof(T));
  const int64_t most_depth = !x.is_strided() ? 2048 : rank > 64 ? 96 : 24;
  const int64_t depth_block = std::min(std::max<int64_t>(cached_rows, 96), most_depth);
  const int64_t block_tiles =
      std::clamp<int64_t>(cached_rows / kDenseCells, 8, x.is_strided() ? 96 : 16);

  const int64_t all_tiles = divide_up(x.cells(), kDenseCells);
  const int pieces = count_pieces(cpu.threads, all_tiles, x.depth * width);
  const Scratch<T> sums(pieces, block_tiles * kDenseCells * width);
  const Scratch<DenseTile<T>> tiles(pieces, block_tiles);
  for_each_piece(pieces, [&](int piece) {
    for_each_block(share(all_tiles, piece, pieces), block_tiles, [&](Range numbers) {
      const Range cells{numbers.begin * kDenseCells,
                        std::min(numbers.end * kDenseCells, x.cells())};
      const Matrix<T> block_sums{sums.part(piece), numbers.size() * kDenseCells, rank, width};
      x.list_tiles(cells, tiles.part(piece));
      clear_rows(block_sums.data, width, block_sums.rows, width);
      const DenseBlock<T> block{tiles.part(piece), x.after, x.is_strided() ? x.after : kDenseCells,
                                panels.part(0),    x.depth, block_sums};
      for_each_block({0, x.depth}, depth_block,
                     [&](Range depth) { loops.add_cells(block, depth); });
      for (int64_t i = 0; i < cells.size(); ++i) {
        std::copy_n(block_sums.row(i), rank, out.row(cells.begin + i));
      }
    });
  });
}

template <typename T>
void contract_along_cells(const Cpu& cpu, const Unfolded<T>& x,
                          const std::vector<Matrix<T>>& factors, const Matrix<T>& out) {
  // The cells that are summed at once. Their sums stay in the first-level cache.
  constexpr int64_t kCells = 512;
  const int64_t rank = out.columns;
  const Scratch<T> matrix(1, x.depth * rank);
  pack_khatri_rao(cpu.threads, factors, x.depth, rank, matrix.part(0));

  const int pieces = count_pieces(cpu.threads, x.cells(), x.depth * rank);
  const Scratch<T> buffers(pieces, rank * kCells);
  for_each_piece(pieces, [&](int piece) {
    const Range mine = share(x.cells(), piece, pieces);
    for (int64_t first = mine.begin; first < mine.end;) {
      const int64_t slice = first / x.after, offset = first % x.after;
      const int64_t count = std::min({kCells, mine.end - first, x.after - offset});
      const int64_t width = round_up(count, kCacheLine / sizeof(T));
      const Matrix<T> sums{buffers.part(piece), rank, width, width};
      clear_rows(sums.data, width, rank, width);
      const T* entries = x.data + slice * x.depth * x.after + offset;
      cpu.loops.dense<T>().add_thin_cells(
          {{entries, x.depth, count, x.after}, matrix.part(0), sums});
      for (int64_t r = 0; r < rank; ++r) {
        for (int64_t i = 0; i < count; ++i) out.row(first + i)[r] = sums.row(r)[i];
      }
      first += count;
    }
  });
}

// Vectorises along the depth, for a tensor in which each cell's entries are contiguous.
template <typename T>
void contract_along_depth(const Cpu& cpu, const Unfolded<T>& x,
                          const std::vector<Matrix<T>>& factors, const Matrix<T>& out) {
  const int64_t rank = out.columns;
  const Scratch<T> transposed(1, x.depth * rank);
  pack_khatri_rao(cpu.threads, factors, x.depth, 1, transposed.part(0));
  for_each_share(count_pieces(cpu.threads, x.cells(), x.depth * rank), x.cells(), [&](Range cells) {
    const Matrix<const T> entries{x.data + cells.begin * x.depth, cells.size(), x.depth, x.depth};
    const Matrix<T> sums{out.row(cells.begin), cells.size(), rank, out.pitch};
    cpu.loops.dense<T>().dot_thin_cells({entries, transposed.part(0), sums});
  });
}

// Chooses the axis along which to vectorise. That is the rank, unless it would leave half of each
// vector empty and an axis of the tensor fills the vectors better.
template <typename T>
void contract_modes(const Cpu& cpu, const Unfolded<T>& x, const std::vector<Matrix<T>>& factors,
                    const Matrix<T>& out) {
  // Adding up the lanes of a vector takes as long as this many products.
  constexpr int64_t kLaneSumCost = 6;
  const int64_t rank = out.columns, lanes = cpu.loops.dense<T>().panel / kDenseVectors;
  if (2 * rank <= std::min(lanes, x.after)) {
    contract_along_cells(cpu, x, factors, out);
  } else if (2 * rank <= lanes && x.after == 1 && x.depth >= 2 * kLaneSumCost * rank) {
    contract_along_depth(cpu, x, factors, out);
  } else {
    contract_along_rank(cpu, x, factors, out);
  }
}

}  // namespace genten
