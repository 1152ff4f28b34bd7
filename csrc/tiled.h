// MTTKRP on nonzeros that are stored tile by tile. A tile is a box of the tensor, and a slab is all
// the tiles that add to the same range of output rows. As in `permuted`, threads take equal numbers
// of nonzeros. A thread that starts in the middle of a slab sums that slab in private.
#pragma once

#include <algorithm>
#include <vector>

#include "block.h"
#include "memory.h"
#include "parallel.h"

namespace genten {

// The order in which one mode visits the nonzeros: slab by slab, in spans that are contiguous in
// memory. A "position" counts nonzeros in this order.
struct Schedule {
  const int64_t* span_positions;  // spans + 1 of them
  const int64_t* span_offsets;    // where each span is stored
  int64_t spans;
  const int64_t* slab_positions;  // slabs + 1 of them
  int64_t slabs;
  int64_t slab_rows;
  bool adds = false;  // to what the output holds, in place of overwriting it

  Range slab(int64_t number) const { return {slab_positions[number], slab_positions[number + 1]}; }

  // The first slab that starts at this position or later.
  int64_t slab_from(int64_t position) const {
    return std::lower_bound(slab_positions, slab_positions + slabs, position) - slab_positions;
  }

  // Calls `body` with the stored ranges that make up these positions.
  template <typename Body>
  void for_each_block(Range positions, const Body& body) const {
    int64_t span = std::upper_bound(span_positions, span_positions + spans, positions.begin) -
                   span_positions - 1;
    for (int64_t at = positions.begin; at < positions.end; ++span) {
      const int64_t end = std::min(span_positions[span + 1], positions.end);
      const int64_t shift = span_offsets[span] - span_positions[span];
      genten::for_each_block({at + shift, end + shift}, kBlockNonzeros, body);
      at = end;
    }
  }
};

// Memory that the caller keeps from one call to the next. With many threads, the page faults of
// fresh private slabs would take half as long as the products.
template <typename T>
struct Kept {
  T* data = nullptr;
  int64_t size = 0;
};

// Deals the blocks of nonzeros to threads. `adder_for(columns)` returns the function that adds
// those columns of a block's terms to a `Target`.
template <typename T, typename I, typename AdderFor>
void sum_by_slabs(const Cpu& cpu, const Terms<T, I>& terms, const Schedule& schedule,
                  const Matrix<T>& out, Kept<T> kept, const AdderFor& adder_for) {
  const int64_t nnz = terms.count(), slab_rows = schedule.slab_rows;
  const int wanted = count_pieces(cpu.threads, nnz, out.columns * terms.inputs());
  // If the private slabs would exceed the budget, first process fewer columns at a time, and only
  // then use fewer threads.
  constexpr int64_t kLine = kCacheLine / sizeof(T);
  const int64_t lines = std::max<int64_t>(kScratchBudget / (wanted * slab_rows * kCacheLine), 1);
  const int64_t panel = std::min(out.columns, lines * kLine);
  const int pieces = within_budget(wanted, slab_rows * panel * sizeof(T));
  const int64_t slab_size = round_up(slab_rows * panel, kLine);
  const bool fits = (pieces - 1) * slab_size <= kept.size;
  const Scratch<T> fresh(fits ? 0 : pieces - 1, slab_size);
  const auto private_slab = [&](int piece) {
    return (fits ? kept.data : fresh.part(0)) + (piece - 1) * slab_size;
  };

  // A piece owns the slabs that start within it. Before them may come the rest of a shared slab.
  std::vector<int64_t> first_owned(pieces + 1, schedule.slabs);
  for (int piece = 0; piece < pieces; ++piece) {
    first_owned[piece] = schedule.slab_from(share(nnz, piece, pieces).begin);
  }
  const auto shares_a_slab = [&](int piece) {
    return schedule.slab_positions[first_owned[piece]] > share(nnz, piece, pieces).begin;
  };
  const auto rows_of = [&](int64_t slab) {
    return Range{slab * slab_rows, std::min((slab + 1) * slab_rows, out.rows)};
  };

  for_each_block({0, out.columns}, panel, [&](Range columns) {
    const int64_t width = columns.size();
    const auto add = adder_for(columns);
    for_each_piece(pieces, [&](int piece) {
      const Range mine = share(nnz, piece, pieces);
      const auto sum_slab = [&](int64_t slab, T* data, int64_t pitch, bool clears) {
        const Range rows = rows_of(slab), all = schedule.slab(slab);
        if (clears) clear_rows(data, pitch, rows.size(), width);
        const Range positions{std::max(all.begin, mine.begin), std::min(all.end, mine.end)};
        const Target<T> target{data, pitch, rows.begin};
        schedule.for_each_block(positions, [&](Range block) { add(block, target); });
      };
      if (shares_a_slab(piece)) sum_slab(first_owned[piece] - 1, private_slab(piece), width, true);
      for (int64_t slab = first_owned[piece]; slab < first_owned[piece + 1]; ++slab) {
        sum_slab(slab, out.row(rows_of(slab).begin) + columns.begin, out.pitch, !schedule.adds);
      }
    });

    const int mergers = count_pieces(pieces, slab_rows, width * (pieces - 1));
    for_each_piece(mergers, [&](int merger) {
      for (int piece = 1; piece < pieces; ++piece) {
        if (!shares_a_slab(piece)) continue;
        const Range rows = rows_of(first_owned[piece] - 1);
        const Range part = share(rows.size(), merger, mergers);
        add_rows(out.row(rows.begin + part.begin) + columns.begin, out.pitch,
                 private_slab(piece) + part.begin * width, part.size(), width);
      }
    });
  });
}

template <typename T, typename I>
void tiled_mttkrp(const Cpu& cpu, const Terms<T, I>& all_terms, const Schedule& schedule,
                  const Matrix<T>& out, Kept<T> kept = {}) {
  sum_by_slabs(cpu, all_terms, schedule, out, kept, [&](Range columns) {
    Terms<T, I> terms = all_terms;
    for (const T*& factor : terms.products.factors) factor += columns.begin;
    return [&cpu, terms, columns](Range block, const Target<T>& target) {
      add_block(cpu, choose_write(terms, block), terms, block, columns.size(), target);
    };
  });
}

}  // namespace genten
