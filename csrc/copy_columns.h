// Copies a factor out for the user in one pass. It is defined in kernels/plain/matrices.py.
#pragma once

#include "memory.h"
#include "parallel.h"

namespace genten {

// `rows` is null if `source` has all the rows of `out`.
template <typename T>
void copy_columns(int threads, const Matrix<T>& source, const int64_t* columns, const T* divisors,
                  const int64_t* rows, const Matrix<T>& out) {
  if (source.rows < out.rows) clear(out, threads);
  for_each_share(count_pieces(threads, source.rows, out.columns), source.rows, [=](Range mine) {
    for (int64_t i = mine.begin; i < mine.end; ++i) {
      const T* from = source.row(i);
      T* to = out.row(rows ? rows[i] : i);
      for (int64_t r = 0; r < out.columns; ++r) to[r] = from[columns[r]] / divisors[r];
    }
  });
}

}  // namespace genten
