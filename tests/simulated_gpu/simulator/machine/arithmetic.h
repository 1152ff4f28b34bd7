// The instructions that work within a lane. Approximate ones are computed exactly.
#pragma once

#include <algorithm>
#include <cmath>
#include <type_traits>
#include <utility>

#include "warp.h"

template <typename... Sources, typename Function, size_t... K>
Action lanewise(const Line& line, Function function, std::index_sequence<K...>) {
  if (line.operands.size() != sizeof...(K) + 1) return {};
  const std::array<int, sizeof...(K)> sources{line.operands[K + 1]...};
  return [=, target = line.operands[0]](Warp& warp, Mask mask) {
    for_each_lane(mask, [&](int lane) {
      warp.set(target, lane, function(warp.get<Sources>(sources[K], lane)...));
    });
  };
}

// Sets the first operand to a function of the others, which have these types.
template <typename... Sources, typename Function>
Action lanewise(const Line& line, Function function) {
  return lanewise<Sources...>(line, function, std::index_sequence_for<Sources...>{});
}

template <typename T>
Action compare(const Line& line) {
  const std::string& test = line.words[1];
  const auto among = [&](std::initializer_list<const char*> names) {
    return std::find(names.begin(), names.end(), test.substr(0, 2)) != names.end();
  };
  const bool less = among({"lt", "le", "ne", "lo", "ls", "nu"});
  const bool equal = among({"eq", "le", "ge", "ls", "hs", "nu"});
  const bool greater = among({"gt", "ge", "ne", "hi", "hs", "nu"});
  const bool unordered = test == "nan" || test.back() == 'u';
  return lanewise<T, T>(line, [=](T a, T b) -> uint64_t {
    return a < b ? less : a == b ? equal : a > b ? greater : unordered;
  });
}

template <typename T>
Action real_arithmetic(const Line& line) {
  const std::string& name = line.name();
  if (name == "div") return lanewise<T, T>(line, std::divides<T>{});
  if (name == "mul") return lanewise<T, T>(line, std::multiplies<T>{});
  if (name == "fma")
    return lanewise<T, T, T>(line, [](T a, T b, T c) { return std::fma(a, b, c); });
  if (name == "rcp") return lanewise<T>(line, [](T a) { return 1 / a; });
  if (name == "sqrt") return lanewise<T>(line, [](T a) { return std::sqrt(a); });
  if (name == "abs") return lanewise<T>(line, [](T a) { return std::abs(a); });
  if (name != "min" && name != "max") return {};
  if (line.has("abs")) return {};
  const auto pick = [least = name == "min", keeps_nan = line.has("NaN")](T a, T b) {
    return keeps_nan && std::isunordered(a, b) ? a + b : least ? std::fmin(a, b) : std::fmax(a, b);
  };
  if (line.operands.size() == 3) return lanewise<T, T>(line, pick);
  return lanewise<T, T, T>(line, [=](T a, T b, T c) { return pick(pick(a, b), c); });
}

template <typename T>
Action integer_arithmetic(const Line& line) {
  using Wide = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
  constexpr uint32_t kBits = 8 * sizeof(T);
  const std::string& name = line.name();
  // A register may have any bits above those of its type, so `lo` and `wide` are the same here.
  const auto product = [shift = line.has("hi") ? kBits : 0](T a, T b) -> uint64_t {
    return Wide{a} * b >> shift;
  };
  if (name == "mul") return lanewise<T, T>(line, product);
  if (name == "mad")
    return lanewise<T, T, uint64_t>(line, [=](T a, T b, uint64_t c) { return product(a, b) + c; });
  if (name == "div") return lanewise<T, T>(line, [](T a, T b) -> T { return b ? a / b : -1; });
  if (name == "rem") return lanewise<T, T>(line, [](T a, T b) -> T { return b ? a % b : -1; });
  if (name == "min") return lanewise<T, T>(line, [](T a, T b) { return std::min(a, b); });
  if (name == "max") return lanewise<T, T>(line, [](T a, T b) { return std::max(a, b); });
  if (name == "and") return lanewise<T, T>(line, std::bit_and<T>{});
  if (name == "or") return lanewise<T, T>(line, std::bit_or<T>{});
  if (name == "xor") return lanewise<T, T>(line, std::bit_xor<T>{});
  if (name == "not") return lanewise<T>(line, std::bit_not<T>{});
  if (name == "shl" || name == "shr") {
    return lanewise<T, uint32_t>(line, [left = name == "shl"](T a, uint32_t n) -> T {
      return left ? Wide{a} << std::min(n, +kBits) : Wide{a} >> std::min(n, +kBits);
    });
  }
  if (name != "bfe") return {};
  return lanewise<T, uint8_t, uint8_t>(line, [](T a, uint8_t first, uint8_t count) -> T {
    return count ? Wide{a} >> first << (128 - count) >> (128 - count) : 0;
  });
}

inline Action convert(const Line& line) {
  const std::string& target = line.words[line.words.size() - 2];
  if (target == "f32" && line.type() == "f16")
    return lanewise<_Float16>(line, [](_Float16 a) -> float { return a; });
  if (target == "f32" && line.type() == "bf16")
    return lanewise<uint16_t>(line, [](uint32_t a) { return a << 16; });
  if (line.has("rni") || line.has("rpi") || line.has("sat")) return {};
  return with_type(line.type(), [&](auto from) {
    return with_type(target, [&](auto to) {
      using From = decltype(from);
      using To = decltype(to);
      if (line.has("rmi")) return lanewise<From>(line, [](From a) -> To { return std::floor(a); });
      if (line.has("rzi")) return lanewise<From>(line, [](From a) -> To { return std::trunc(a); });
      return lanewise<From>(line, [](From a) -> To { return a; });
    });
  });
}

// `mov` to or from a list of registers, which ../ptx.py calls `unpack` or `pack`.
inline Action repack(const Line& line) {
  const int count = line.operands.size() - 1, width = line.bits() / count;
  return [=, packs = line.name() == "pack", at = line.operands](Warp& warp, Mask mask) {
    for_each_lane(mask, [&](int lane) {
      uint64_t whole = packs ? 0 : warp.registers[at[count]][lane];
      for (int k = 0; k < count; ++k) {
        if (packs) whole |= warp.registers[at[k + 1]][lane] % (uint64_t{1} << width) << k * width;
        if (!packs) warp.set(at[k], lane, whole >> k * width);
      }
      if (packs) warp.set(at[0], lane, whole);
    });
  };
}

// Two float32 numbers in one register.
inline Action pair_arithmetic(const Line& line) {
  using Pair = float __attribute__((vector_size(8)));
  const std::string& name = line.name();
  if (name == "add") return lanewise<Pair, Pair>(line, [](Pair a, Pair b) { return a + b; });
  if (name == "sub") return lanewise<Pair, Pair>(line, [](Pair a, Pair b) { return a - b; });
  if (name == "mul") return lanewise<Pair, Pair>(line, [](Pair a, Pair b) { return a * b; });
  if (name != "fma") return {};
  return lanewise<Pair, Pair, Pair>(line, [](Pair a, Pair b, Pair c) {
    return Pair{std::fma(a[0], b[0], c[0]), std::fma(a[1], b[1], c[1])};
  });
}

inline uint32_t permute_bytes(uint32_t low, uint32_t high, uint32_t selectors) {
  const uint64_t bytes = uint64_t{high} << 32 | low;
  uint32_t result = 0;
  for (int k = 0; k < 4; ++k, selectors >>= 4) {
    const int8_t chosen = bytes >> 8 * (selectors & 7);
    result |= static_cast<uint8_t>(selectors & 8 ? chosen >> 7 : chosen) << 8 * k;
  }
  return result;
}

inline Action arithmetic(const Line& line) {
  using Bits = uint64_t;
  const std::string& name = line.name();
  if (name == "mov") return lanewise<Bits>(line, [](Bits a) { return a; });
  if (name == "pack" || name == "unpack") return repack(line);
  if (name == "cvt") return convert(line);
  if (name == "prmt") return lanewise<uint32_t, uint32_t, uint32_t>(line, permute_bytes);
  // A predicate is the lowest bit of its register.
  if (name == "selp")
    return lanewise<Bits, Bits, Bits>(line, [](Bits a, Bits b, Bits p) { return p & 1 ? a : b; });
  if (line.type() == "pred") return integer_arithmetic<Bits>(line);
  if (line.type() == "f32x2") return pair_arithmetic(line);
  return with_type(line.type(), [&](auto zero) -> Action {
    using T = decltype(zero);
    if (name == "setp") return compare<T>(line);
    if (name == "add") return lanewise<T, T>(line, std::plus<T>{});
    if (name == "sub") return lanewise<T, T>(line, std::minus<T>{});
    if (name == "neg") return lanewise<T>(line, std::negate<T>{});
    if constexpr (std::is_floating_point_v<T>) {
      return real_arithmetic<T>(line);
    } else {
      return integer_arithmetic<T>(line);
    }
  });
}
