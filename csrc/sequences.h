// Smoothing and unimodal regression, which take a factor's rows in their order. They are defined in
// torch_genten/kernels/plain/sequences.py.
#pragma once

#include <algorithm>
#include <vector>

#include "parallel.h"

namespace genten {

// Solves the smoothing system of some columns by Gaussian elimination. `held` gets each row's
// diagonal plus what the earlier rows pass on to it. It leaves out the coupling to the later row,
// so that nothing is ever subtracted and no digits cancel.
template <typename T>
void solve_chain_columns(const Matrix<T>& diagonal, T coupling, int64_t lag,
                         const Matrix<T>& values, const Matrix<T>& held, Range columns) {
  for (int64_t t = 0; t < values.rows; ++t) {
    T *own = held.row(t), *value = values.row(t);
    const T* given = diagonal.row(t);
    if (t < lag) {
      std::copy(given + columns.begin, given + columns.end, own + columns.begin);
      continue;
    }
    const T *earlier = held.row(t - lag), *earlier_value = values.row(t - lag);
#pragma omp simd
    for (int64_t r = columns.begin; r < columns.end; ++r) {
      const T total = coupling + earlier[r];
      const T passed = coupling / (total + T(total == 0));
      own[r] = given[r] + passed * earlier[r];
      value[r] += passed * earlier_value[r];
    }
  }
  for (int64_t t = values.rows - 1; t >= 0; --t) {
    const bool is_last = t + lag >= values.rows;
    const T link = is_last ? 0 : coupling;
    const T *own = held.row(t), *later = values.row(is_last ? t : t + lag);
    T* value = values.row(t);
#pragma omp simd
    for (int64_t r = columns.begin; r < columns.end; ++r) {
      const T total = link + own[r];
      value[r] = (value[r] + link * later[r]) * (1 / (total + T(total == 0)));
    }
  }
}

// Each thread takes whole cache lines of columns.
template <typename T>
void solve_chains(int threads, const Matrix<T>& diagonal, T coupling, int64_t lag,
                  const Matrix<T>& values, const Matrix<T>& held) {
  constexpr int64_t kLine = kCacheLine / sizeof(T);
  const int64_t lines = divide_up(values.columns, kLine);
  for_each_share(count_pieces(threads, lines, kLine * values.rows), lines, [&](Range mine) {
    const Range columns{mine.begin * kLine, std::min(mine.end * kLine, values.columns)};
    solve_chain_columns(diagonal, coupling, lag, values, held, columns);
  });
}

// The isotonic regression of the first n values. Its last run of equal values begins at `start`.
struct Prefix {
  int64_t start;
  double mean, level, gain;
};

// `step` leads from one value to the next, and may be negative.
template <typename T>
void fit_prefixes(const T* values, int64_t step, int64_t length, double threshold, bool nonnegative,
                  Prefix* prefixes) {
  prefixes[0] = {};
  for (int64_t end = 1; end <= length; ++end) {
    int64_t start = end - 1;
    double total = values[start * step];
    while (start && prefixes[start].mean * (end - start) >= total) {
      total += prefixes[start].mean * (start - prefixes[start].start);
      start = prefixes[start].start;
    }
    const double mean = total / (end - start);
    const double level =
        std::max(mean - threshold, 0.0) + (nonnegative ? 0.0 : std::min(mean + threshold, 0.0));
    prefixes[end] = {start, mean, level, prefixes[start].gain + (end - start) * level * level};
  }
}

template <typename T>
void write_prefix(const Prefix* prefixes, int64_t end, T* values, int64_t step) {
  for (; end; end = prefixes[end].start) {
    for (int64_t t = prefixes[end].start; t < end; ++t) {
      values[t * step] = static_cast<T>(prefixes[end].level);
    }
  }
}

template <typename T>
void fit_unimodal(int threads, const Matrix<T>& columns, double threshold, bool nonnegative) {
  constexpr int64_t kOperations = 32;
  const int64_t length = columns.columns;
  const int pieces = count_pieces(threads, columns.rows, kOperations * length);
  std::vector<Prefix> prefixes(2 * pieces * (length + 1));
  for_each_piece(pieces, [&](int piece) {
    Prefix *rising = &prefixes[2 * piece * (length + 1)], *falling = rising + length + 1;
    const Range mine = share(columns.rows, piece, pieces);
    for (int64_t r = mine.begin; r < mine.end; ++r) {
      T *first = columns.row(r), *last = first + length - 1;
      fit_prefixes(first, 1, length, threshold, nonnegative, rising);
      fit_prefixes(last, -1, length, threshold, nonnegative, falling);
      const auto gain = [&](int64_t at) { return rising[at].gain + falling[length - at].gain; };
      int64_t split = 0;
      for (int64_t at = 1; at <= length; ++at) split = gain(at) > gain(split) ? at : split;
      write_prefix(rising, split, first, 1);
      write_prefix(falling, length - split, last, -1);
    }
  });
}

}  // namespace genten
