// Work is cut into pieces that depend on the input and the thread count alone, and partial results
// are combined in the order of the pieces. That is what makes results repeat bit for bit.
#pragma once

#include <algorithm>
#include <cstdint>

#include "float_mode.h"
#include "operands.h"
#include "region.h"
#include "rehearsal.h"

namespace genten {

// The most that one call may allocate for its threads' private sums, at any thread count.
constexpr int64_t kScratchBudget = int64_t{256} << 20;

// The least work, in elements, for which it is worth waking another thread.
constexpr int64_t kGrain = int64_t{1} << 16;

inline int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }
inline int64_t round_up(int64_t a, int64_t b) { return divide_up(a, b) * b; }

inline int count_pieces(int threads, int64_t items, int64_t work_per_item = 1) {
  const int64_t worthwhile = std::min(items, items * work_per_item / kGrain);
  return static_cast<int>(std::clamp<int64_t>(worthwhile, 1, threads));
}

// Fewer pieces, if the scratch that each one after the first needs would exceed the budget.
inline int within_budget(int pieces, int64_t bytes_per_piece) {
  const int64_t affordable = 1 + kScratchBudget / std::max<int64_t>(bytes_per_piece, 1);
  return static_cast<int>(std::min<int64_t>(pieces, affordable));
}

inline Range share(int64_t items, int piece, int pieces) {
  return {items * piece / pieces, items * (piece + 1) / pieces};
}

// Calls body(piece) for each piece, in parallel, with subnormal numbers treated as zero. `body`
// must not throw. A single piece runs on the calling thread and never touches the thread pool, so
// it also works in a forked child, where the pool is broken.
template <typename Body>
void for_each_piece(int pieces, const Body& body) {
  const Job job = [](const void* context, int piece) {
    const FlushSubnormals flushing;
    (*static_cast<const Body*>(context))(piece);
  };
  if (pieces == 1) return job(&body, 0);
  if (Rehearsal* rehearsal = Rehearsal::of_this_thread()) return rehearsal->run(pieces, job, &body);
  if (PersistentRegion* region = PersistentRegion::led_by_this_thread())
    return region->run(pieces, job, &body);
  run_on_pool(pieces, job, &body);
}

template <typename Body>
void for_each_share(int pieces, int64_t items, const Body& body) {
  for_each_piece(pieces, [&](int piece) { body(share(items, piece, pieces)); });
}

// Calls body(i) for each row i, in parallel. It assumes a few operations on each entry of a row.
template <typename T, typename Body>
void for_each_row(int threads, const Matrix<T>& rows, const Body& body) {
  constexpr int64_t kOperations = 8;
  const int pieces = count_pieces(threads, rows.rows, kOperations * rows.columns);
  for_each_share(pieces, rows.rows, [&](Range range) {
    for (int64_t i = range.begin; i < range.end; ++i) body(i);
  });
}

template <typename Body>
void for_each_block(Range range, int64_t size, const Body& body) {
  for (int64_t begin = range.begin; begin < range.end; begin += size) {
    body(Range{begin, std::min(begin + size, range.end)});
  }
}

}  // namespace genten
