// The instructions that move data: to and from memory, and between the lanes of a warp.
#pragma once

#include <cmath>

#include "memory.h"

inline char* locate(const Line& line, bool global, Warp& warp, int base, int lane, size_t size,
                    Access access, const char* stored = nullptr) {
  const uint64_t address = warp.registers[base][lane] + line.offset;
  return global ? warp.memory->global(address, size, access, stored)
                : warp.memory->shared(address, size, access, stored);
}

inline Action load(const Line& line) {
  const size_t size = line.bits() / 8, count = line.operands.size() - 1;
  const int unused = line.type()[0] == 's' ? 64 - line.bits() : 0;
  return [=, global = line.has("global")](Warp& warp, Mask mask) {
    warp.memory->begin_instruction();
    for_each_lane(mask, [&](int lane) {
      const char* place =
          locate(line, global, warp, line.operands.back(), lane, size * count, kLoad);
      for (size_t k = 0; k < count; ++k) {
        uint64_t bits = 0;
        std::memcpy(&bits, place + k * size, size);
        warp.set(line.operands[k], lane, static_cast<int64_t>(bits << unused) >> unused);
      }
    });
  };
}

inline Action store(const Line& line) {
  const size_t size = line.bits() / 8, count = line.operands.size() - 1;
  return [=, global = line.has("global")](Warp& warp, Mask mask) {
    warp.memory->begin_instruction();
    for_each_lane(mask, [&](int lane) {
      char bytes[32];
      for (size_t k = 0; k < count; ++k)
        std::memcpy(bytes + k * size, &warp.registers[line.operands[k + 1]][lane], size);
      char* place = locate(line, global, warp, line.operands[0], lane, size * count, kStore, bytes);
      std::memcpy(place, bytes, size * count);
    });
  };
}

// `atom` also returns the old numbers, and `red` does not.
inline Action add_atomically(const Line& line) {
  if (!line.has("add") || !line.has("global")) return {};
  const int count = (line.operands.size() - 1) / (line.name() == "atom" ? 2 : 1);
  const int base = line.name() == "atom" ? count : 0;
  return with_type(line.type(), [=](auto zero) -> Action {
    using T = decltype(zero);
    return [=](Warp& warp, Mask mask) {
      warp.memory->begin_instruction();
      for_each_lane(mask, [&](int lane) {
        T* sums = reinterpret_cast<T*>(
            locate(line, true, warp, line.operands[base], lane, count * sizeof(T), kAtomic));
        warp.memory->count_atomics(count);
        for (int k = 0; k < count; ++k) {
          const T old = sums[k];
          sums[k] += warp.get<T>(line.operands[base + 1 + k], lane);
          if (base) warp.set(line.operands[k], lane, old);
        }
      });
    };
  });
}

// Wraps an action in which all lanes must take part.
template <typename Body>
Action collective(const Body& body) {
  return [=](Warp& warp, Mask mask) {
    if (mask && mask != kAllLanes) throw std::runtime_error("part of a warp missed a collective");
    if (mask) body(warp);
  };
}

// `ldmatrix` and `stmatrix`. Each lane has the address of a row of four words, in 8-row matrices.
inline Action move_matrices(const Line& line) {
  if (!line.has("m8n8")) return {};
  const bool loads = line.name() == "ldmatrix", transposed = line.has("trans");
  return collective([=](Warp& warp) {
    const Register rows = warp.registers[loads ? line.operands.back() : line.operands[0]];
    for (size_t matrix = 0; matrix + 1 < line.operands.size(); ++matrix) {
      for_each_lane(kAllLanes, [&](int lane) {
        char* word = reinterpret_cast<char*>(&warp.registers[line.operands[matrix + !loads]][lane]);
        for (int half = 0; half < 2; ++half, word += 2) {
          int row = lane / 4, column = lane % 4 * 2 + half;
          if (transposed) std::swap(row, column);
          const uint64_t address = rows[8 * matrix + row] + line.offset + 2 * column;
          if (loads) std::memcpy(word, warp.memory->shared(address, 2, kLoad), 2);
          if (!loads) std::memcpy(warp.memory->shared(address, 2, kStore, word), word, 2);
        }
      });
    }
  });
}

inline Action shuffle(const Line& line) {
  const bool butterfly = line.has("bfly");
  if (!butterfly && !line.has("idx")) return {};
  return collective([=, at = line.operands](Warp& warp) {
    if (warp.get<int>(at[3], 0) != kLanes - 1) throw std::runtime_error("a shuffle in segments");
    const Register given = warp.registers[at[1]];
    for_each_lane(kAllLanes, [&](int lane) {
      const int source = warp.get<int>(at[2], lane) ^ (butterfly ? lane : 0);
      warp.registers[at[0]][lane] = given[source & (kLanes - 1)];
    });
  });
}

// `redux`, over a whole warp.
inline Action reduce_lanes(const Line& line) {
  const bool adds = line.has("add"), largest = line.has("max");
  if (!(adds || largest || line.has("min"))) return {};
  const uint64_t kept_bits = line.has("abs") ? 0x7fffffff : ~uint64_t{0};
  return with_type(line.type(), [=](auto zero) {
    using T = decltype(zero);
    return collective([=, at = line.operands](Warp& warp) {
      if (warp.get<Mask>(at[2], 0) != kAllLanes) throw std::runtime_error("a partial reduction");
      T result = from_bits<T>(warp.registers[at[1]][0] & kept_bits);
      for (int lane = 1; lane < kLanes; ++lane) {
        const T next = from_bits<T>(warp.registers[at[1]][lane] & kept_bits);
        result = adds ? result + next : largest ? std::max(result, next) : std::min(result, next);
      }
      warp.registers[at[0]].fill(to_bits(result));
    });
  });
}

// `mma` in float64: D = A B + C, with 8 or 16 rows, 8 columns, and a depth of 4, 8 or 16.
inline Action multiply_matrices(const Line& line) {
  int rows = 0, depth = 0;
  std::sscanf(line.words[3].c_str(), "m%dn8k%d", &rows, &depth);
  if (line.type() != "f64" || !depth) return {};
  return collective([=](Warp& warp) {
    const int halves = rows / 8, sums = 2 * halves;
    const int *d = line.operands.data(), *a = d + sums, *b = a + halves * depth / 4;
    const int* c = b + depth / 4;
    double results[4][kLanes];
    for_each_lane(kAllLanes, [&](int lane) {
      for (int s = 0; s < sums; ++s) {
        double sum = warp.get<double>(c[s], lane);
        for (int k = 0; k < depth; ++k) {
          sum = std::fma(warp.get<double>(a[k / 4 * halves + s / 2], lane / 4 * 4 + k % 4),
                         warp.get<double>(b[k / 4], (lane % 4 * 2 + s % 2) * 4 + k % 4), sum);
        }
        results[s][lane] = sum;
      }
    });
    for (int s = 0; s < sums; ++s) std::memcpy(&warp.registers[d[s]], results[s], sizeof(Register));
  });
}

inline Action transfer(const Line& line) {
  const std::string& name = line.name();
  if (name == "ld") return load(line);
  if (name == "st") return store(line);
  if (name == "atom" || name == "red") return add_atomically(line);
  if (name == "ldmatrix" || name == "stmatrix") return move_matrices(line);
  if (name == "shfl") return shuffle(line);
  if (name == "redux") return reduce_lanes(line);
  if (name == "mma") return multiply_matrices(line);
  return {};
}
