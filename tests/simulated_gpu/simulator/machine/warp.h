// A warp's registers, and the form in which instructions reach it.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <functional>
#include <stdexcept>
#include <string>
#include <vector>

constexpr int kLanes = 32;
using Mask = uint32_t;
constexpr Mask kAllLanes = ~Mask{0};
using Register = std::array<uint64_t, kLanes>;

template <typename T>
T from_bits(uint64_t bits) {
  T value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

template <typename T>
uint64_t to_bits(T value) {
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  return bits;
}

template <typename Body>
void for_each_lane(Mask mask, const Body& body) {
  if (mask == kAllLanes) {
    for (int lane = 0; lane < kLanes; ++lane) body(lane);
  } else {
    for (; mask; mask &= mask - 1) body(__builtin_ctz(mask));
  }
}

class Memory;

struct Warp {
  // Constants, parameters and the thread's own numbers are registers too.
  std::vector<Register> registers;
  Memory* memory;
  // Each lane's next instruction.
  std::array<size_t, kLanes> next;

  template <typename T>
  T get(int number, int lane) const {
    return from_bits<T>(registers[number][lane]);
  }

  template <typename T>
  void set(int number, int lane, T value) {
    registers[number][lane] = to_bits(value);
  }
};

// A line such as `ld.global.v2.f32 {a, b}, [c + 8]` has the words ld, global, v2 and f32, the
// operands a, b and c, and an offset of 8.
struct Line {
  std::vector<std::string> words;
  std::vector<int> operands;
  int64_t offset;

  const std::string& name() const { return words.front(); }
  const std::string& type() const { return words.back(); }
  int bits() const { return std::stoi(type().substr(type().find_first_of("0123456789"))); }

  bool has(const std::string& word) const {
    for (const std::string& own : words) {
      if (own == word) return true;
    }
    return false;
  }
};

// What an instruction does to some lanes of a warp. It is empty if the instruction is unknown.
using Action = std::function<void(Warp&, Mask)>;

// Returns `body(T{})` for the C++ type T of a PTX type.
template <typename Body>
Action with_type(const std::string& type, const Body& body) {
  if (type == "f32") return body(float{});
  if (type == "f64") return body(double{});
  if (type == "s16") return body(int16_t{});
  if (type == "s32") return body(int32_t{});
  if (type == "s64") return body(int64_t{});
  if (type == "u16" || type == "b16") return body(uint16_t{});
  if (type == "u32" || type == "b32") return body(uint32_t{});
  if (type == "u64" || type == "b64") return body(uint64_t{});
  return {};
}
