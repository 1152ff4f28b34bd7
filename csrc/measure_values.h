// The largest magnitude and the sum of squares of a tensor's values, in one pass.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "parallel.h"

namespace genten {

struct Magnitudes {
  double peak, squares;
};

template <typename T>
Magnitudes measure_block(const T* values, Range block) {
  // Separate lanes let the compiler use vectors, and keep each addition from waiting for the last.
  constexpr int kLanes = 16;
  T peaks[kLanes] = {};
  double squares[kLanes] = {};
  const auto take = [&](int lane, T value) {
    peaks[lane] = peaks[lane] > std::abs(value) ? peaks[lane] : std::abs(value);
    squares[lane] += double{value} * value;
  };
  int64_t p = block.begin;
  for (; p + kLanes <= block.end; p += kLanes) {
    for (int lane = 0; lane < kLanes; ++lane) take(lane, values[p + lane]);
  }
  for (; p < block.end; ++p) take(0, values[p]);
  return {*std::max_element(peaks, peaks + kLanes),
          std::accumulate(squares, squares + kLanes, 0.0)};
}

// The blocks are added in order, so the sum does not depend on the threads.
template <typename T>
Magnitudes measure_values(int threads, const T* values, int64_t count) {
  constexpr int64_t kBlock = 4096;
  std::vector<Magnitudes> blocks(divide_up(count, kBlock));
  for_each_share(count_pieces(threads, blocks.size(), kBlock), blocks.size(), [&](Range numbers) {
    for (int64_t k = numbers.begin; k < numbers.end; ++k) {
      blocks[k] = measure_block(values, {k * kBlock, std::min((k + 1) * kBlock, count)});
    }
  });
  Magnitudes all{0, 0};
  for (const auto [peak, squares] : blocks) all = {std::max(all.peak, peak), all.squares + squares};
  return {std::isnan(all.squares) ? all.squares : all.peak, all.squares};
}

}  // namespace genten
