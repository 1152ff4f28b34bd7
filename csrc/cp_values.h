// The value of a CP model at each of a list of coordinates.
#pragma once

#include "block.h"

namespace genten {

template <typename T, typename I>
void cp_values(const Cpu& cpu, const Products<T, I>& products, const T* weights, int64_t rank,
               T* out) {
  const auto& loops = cpu.loops.sparse<T, I>();
  const int64_t count = products.coordinates.count;
  const int pieces = count_pieces(cpu.threads, count, rank * products.coordinates.order());
  for_each_share(pieces, count, [&](Range nonzeros) {
    for_each_block(nonzeros, kBlockNonzeros, [&](Range block) {
      std::fill(out + block.begin, out + block.end, T{0});
      for_each_block({0, rank}, loops.panel, [&](Range columns) {
        loops.add_values(products, block, columns, weights, out);
      });
    });
  });
}

}  // namespace genten
