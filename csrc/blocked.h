// MTTKRP-B of Phipps and Kolda (2019). It takes the nonzeros in the order given, a block of them
// times a panel of columns at a time.
#pragma once

#include "block.h"
#include "memory.h"
#include "parallel.h"

namespace genten {

// When threads add to the output atomically, in place of each summing into a private copy. kAlways
// and kVersionA are for benchmarks against the paper's versions B and A.
enum class Atomics { kNever, kIfFaster, kAlways, kVersionA };

template <typename T, typename I>
void blocked_mttkrp(const Cpu& cpu, const Terms<T, I>& terms, const Matrix<T>& out,
                    Atomics atomics) {
  // A thread that adds atomically is about this many times slower than one with a private output.
  constexpr int kAtomicSlowdown = 8;
  const int64_t nnz = terms.count(), rank = out.columns;
  const int wanted = count_pieces(cpu.threads, nnz, rank * terms.inputs());
  // A private copy has to be cleared and added up, which pays only with enough nonzeros for it.
  const int copies = static_cast<int>(std::min<int64_t>(
      within_budget(wanted, out.rows * rank * sizeof(T)), 1 + nnz / (out.rows + 1)));
  const bool atomic = atomics >= Atomics::kAlways ||
                      (atomics == Atomics::kIfFaster && wanted > kAtomicSlowdown * copies);
  const Write atomic_write = atomics == Atomics::kVersionA ? Write::kVersionA : Write::kAtomic;
  const int pieces = atomic ? wanted : copies;
  const int privates = atomic ? 0 : pieces - 1;
  const Scratch<T> scratch(privates, out.rows * rank);

  clear(out, cpu.threads);
  for_each_piece(pieces, [&](int piece) {
    Target<T> target{out.data, out.pitch, 0};
    if (piece < privates) {
      target = {scratch.part(piece), rank, 0};
      clear_rows(target.data, rank, out.rows, rank);
    }
    for_each_block(share(nnz, piece, pieces), kBlockNonzeros, [&](Range block) {
      const Write write = atomic ? atomic_write : choose_write(terms, block);
      add_block(cpu, write, terms, block, rank, target);
    });
  });
  if (privates == 0) return;
  for_each_share(count_pieces(cpu.threads, out.rows, rank * privates), out.rows, [&](Range rows) {
    for (int piece = 0; piece < privates; ++piece) {
      add_rows(out.row(rows.begin), out.pitch, scratch.part(piece) + rows.begin * rank, rows.size(),
               rank);
    }
  });
}

}  // namespace genten
