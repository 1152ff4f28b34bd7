// One block of nonzeros: the unit of work in every algorithm.
#pragma once

#include "loops.h"
#include "parallel.h"

namespace genten {

// The nonzeros in a block. Its columns are processed one panel (a few vector registers wide) at a
// time, and its coordinates stay in the first-level cache from one panel to the next.
constexpr int64_t kBlockNonzeros = 512;

// Chooses how to write a range of terms. Summing in registers is faster only if the output row
// rarely changes, which is judged from the first few nonzeros.
template <typename T, typename I>
Write choose_write(const Terms<T, I>& terms, Range nonzeros) {
  constexpr int64_t kSample = 24;
  if (nonzeros.size() <= kSample) return Write::kEach;
  int changes = 0;
  for (int64_t p = nonzeros.begin; p < nonzeros.begin + kSample; ++p) {
    changes += terms.row(p) != terms.row(p + 1);
  }
  return changes <= 1 ? Write::kRuns : Write::kEach;
}

// Adds the terms to all columns of `target`.
template <typename T, typename I>
void add_block(const Cpu& cpu, Write write, const Terms<T, I>& terms, Range block, int64_t rank,
               const Target<T>& target) {
  const auto& loops = cpu.loops.sparse<T, I>();
  for_each_block({0, rank}, loops.panel, [&](Range columns) {
    loops.add_terms(write, terms, block, columns,
                    {target.data + columns.begin, target.pitch, target.first_row});
  });
}

}  // namespace genten
