// MTTKRP-C of Phipps and Kolda (2019): nonzeros in the order of their output row, reached through a
// permutation. Threads take equal numbers of nonzeros. Where the paper adds a shared row
// atomically, each thread here sums its first row in private, and those rows are added in order.
#pragma once

#include <vector>

#include "block.h"
#include "memory.h"

namespace genten {

// Copies a block of nonzeros out of their scattered places, so that the loop which chases the
// permutation does nothing else and keeps many loads in flight.
template <typename T, typename I, typename P>
void gather_terms(const Terms<T, I>& terms, const P* perm, Range block, I* coordinates, T* values) {
  const int inputs = terms.inputs();
  for (int64_t i = 0; i < block.size(); ++i) {
    const int64_t p = perm[block.begin + i];
    I* coordinate = coordinates + i * (inputs + 1);
    for (int k = 0; k < inputs; ++k) coordinate[k] = terms.products.coordinates.at(k, p);
    coordinate[inputs] = terms.row(p);
    values[i] = terms.values[p];
  }
}

template <typename T, typename I, typename P>
void permuted_mttkrp(const Cpu& cpu, const Terms<T, I>& terms, const P* perm,
                     const Matrix<T>& out) {
  const int64_t nnz = terms.count(), rank = out.columns;
  const int inputs = terms.inputs();
  clear(out, cpu.threads);
  if (nnz == 0) return;

  const int pieces = count_pieces(cpu.threads, nnz, rank * inputs);
  const Scratch<T> first_rows(pieces, rank), values(pieces, kBlockNonzeros);
  const Scratch<I> coordinates(pieces, kBlockNonzeros * (inputs + 1));
  std::vector<Terms<T, I>> gathered(pieces, terms);
  const auto first_row = [&](int piece) {
    return terms.row(perm[share(nnz, piece, pieces).begin]);
  };

  for_each_piece(pieces, [&](int piece) {
    Terms<T, I>& local = gathered[piece];
    local.products.coordinates.stride = inputs + 1;
    for (int k = 0; k < inputs; ++k) {
      local.products.coordinates.index[k] = coordinates.part(piece) + k;
    }
    local.rows = coordinates.part(piece) + inputs;
    local.values = values.part(piece);

    const Target<T> shared{first_rows.part(piece), rank, first_row(piece)};
    clear_rows(shared.data, rank, 1, rank);
    for_each_block(share(nnz, piece, pieces), kBlockNonzeros, [&](Range block) {
      gather_terms(terms, perm, block, coordinates.part(piece), values.part(piece));
      local.products.coordinates.count = block.size();
      Range owned{0, block.size()};
      while (owned.begin < owned.end && local.row(owned.begin) == shared.first_row) ++owned.begin;
      add_block(cpu, Write::kRuns, local, {0, owned.begin}, rank, shared);
      add_block(cpu, choose_write(local, owned), local, owned, rank, {out.data, out.pitch, 0});
    });
  });
  for (int piece = 0; piece < pieces; ++piece) {
    add_rows(out.row(first_row(piece)), out.pitch, first_rows.part(piece), 1, rank);
  }
}

}  // namespace genten
