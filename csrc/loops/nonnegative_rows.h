// HALS on a block of rows. An entry depends on the others of its row, so the block is transposed,
// and a vector holds one entry of several rows. A `Lasso` loop also has an L1 penalty.
#pragma once

#include "solve_rows.h"

// This is HALS_PASSES in torch_genten/kernels/plain/rows.py.
constexpr int kHalsPasses = 5;
constexpr int kHalsVectors = 4;

// One column's entries in all the rows that are updated at once.
template <typename T>
struct Strip {
  Vector<T> vectors[kHalsVectors];
};

template <typename T>
GENTEN_INLINE Vector<T> at_least_zero(Vector<T> vector) {
  return vector > 0 ? vector : Vector<T>{};
}

// The best value of entry r, given the one that would be best without a constraint or a penalty.
template <typename T, bool Lasso>
GENTEN_INLINE Vector<T> allowed(const RowState<T>& state, int64_t r, Vector<T> best) {
  if constexpr (!Lasso) return at_least_zero<T>(best);
  const Vector<T> above = best - state.scales[kUpperThreshold * state.width + r];
  const Vector<T> below = state.scales[kLowerThreshold * state.width + r] - best;
  return at_least_zero<T>(above) - at_least_zero<T>(below);
}

template <typename T>
GENTEN_INLINE Vector<T> magnitude(Vector<T> vector) {
  return vector < 0 ? -vector : vector;
}

// Returns start - sum over j of coupling[j] * entries[j].
template <typename T>
GENTEN_INLINE Strip<T> subtract_coupled(Strip<T> start, const T* coupling, const Strip<T>* entries,
                                        int64_t rank) {
  for (int64_t j = 0; j < rank; ++j) {
    GENTEN_UNROLL
    for (int v = 0; v < kHalsVectors; ++v) start.vectors[v] -= entries[j].vectors[v] * coupling[j];
  }
  return start;
}

// Moves `now` on by the overshoot times its step from `old`, in the rows whose loss stays below
// that at `old`. No entry crosses zero or leaves it.
template <typename T, bool Lasso>
void overshoot_rows(const RowState<T>& state, int64_t rank, const Strip<T>* targets,
                    const Strip<T>* old, Strip<T>* now, Strip<T>* midway) {
  const auto further = [&](int64_t r, int v) GENTEN_INLINE_LAMBDA {
    const Vector<T> entry = now[r].vectors[v];
    const Vector<T> moved = entry + (entry - old[r].vectors[v]) * state.overshoot;
    return Lasso ? (moved * entry > 0 ? moved : Vector<T>{}) : at_least_zero<T>(moved);
  };
  for (int64_t r = 0; r < rank; ++r) {
    for (int v = 0; v < kHalsVectors; ++v)
      midway[r].vectors[v] = (further(r, v) + old[r].vectors[v]) * T{0.5};
  }
  // A quadratic changes by the step times its gradient at the midpoint.
  Strip<T> gain{};
  for (int64_t r = 0; r < rank; ++r) {
    const Strip<T> best =
        subtract_coupled(targets[r], state.transform + r * state.width, midway, rank);
    for (int v = 0; v < kHalsVectors; ++v) {
      const Vector<T> middle = midway[r].vectors[v];
      gain.vectors[v] += (best.vectors[v] - middle) * (middle - old[r].vectors[v]) *
                         state.scales[kDiagonal * state.width + r];
      if constexpr (Lasso) {
        const T strength = state.scales[kUpperThreshold * state.width + r] *
                           state.scales[kDiagonal * state.width + r];
        gain.vectors[v] -=
            (magnitude<T>(further(r, v)) - magnitude<T>(old[r].vectors[v])) * (strength / 2);
      }
    }
  }
  for (int64_t r = 0; r < rank; ++r) {
    for (int v = 0; v < kHalsVectors; ++v)
      now[r].vectors[v] = gain.vectors[v] > 0 ? further(r, v) : now[r].vectors[v];
  }
}

template <typename T, bool Lasso>
void hals_rows(const Matrix<T>& source, const Matrix<T>& matrix, Range rows,
               const RowState<T>& state) {
  constexpr int64_t kRows = kHalsVectors * kLanes<T>;
  static_assert(kRowBlock % kRows == 0);
  const int64_t rank = matrix.columns, width = state.width;
  Strip<T>* targets = reinterpret_cast<Strip<T>*>(state.after + kRowBlock * width);
  Strip<T>*now = targets + rank, *old = now + rank, *midway = old + rank;

  const auto transpose = [&](const T* block, Scale scale, Strip<T>* strips) GENTEN_INLINE_LAMBDA {
    for (int64_t r = 0; r < rank; ++r) {
      T* strip = reinterpret_cast<T*>(strips + r);
      const T times = state.scales[scale * width + r];
      GENTEN_UNROLL
      for (int64_t i = 0; i < kRows; ++i) strip[i] = block[i * width + r] * times;
    }
  };
  update_blocks(source, matrix, rows, state, true, [&](int64_t count) {
    // Past `count` lie rows of an earlier block, which are updated again and never stored.
    for (int64_t first = 0; first < count; first += kRows) {
      T* block = state.after + first * width;
      transpose(state.before + first * width, kTargetScale, targets);
      transpose(block, kOldScale, now);
      for (int64_t r = 0; r < rank; ++r) old[r] = now[r];
      for (int pass = 0; pass < kHalsPasses; ++pass) {
        for (int64_t r = 0; r < rank; ++r) {
          const Strip<T> best =
              subtract_coupled(targets[r], state.transform + r * width, now, rank);
          GENTEN_UNROLL
          for (int v = 0; v < kHalsVectors; ++v)
            now[r].vectors[v] = allowed<T, Lasso>(state, r, best.vectors[v]);
        }
      }
      if (state.overshoot != 0) overshoot_rows<T, Lasso>(state, rank, targets, old, now, midway);
      for (int64_t r = 0; r < rank; ++r) {
        const T* strip = reinterpret_cast<const T*>(now + r);
        const T times = state.scales[kNewScale * width + r];
        GENTEN_UNROLL
        for (int64_t i = 0; i < kRows; ++i) block[i * width + r] = strip[i] * times;
      }
    }
  });
}
