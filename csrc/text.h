// Lines of numbers, read and written. Serial: torch_genten/io gives each thread a block of text.
#pragma once

#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdint>
#include <cstring>

#include "operands.h"
#include "parse_real.h"

namespace genten {

// Each line has a field for every row of `indices`, and then a value. With no rows, a line may
// hold any number of values. There is room for `indices.columns` entries.
struct Entries {
  Matrix<int64_t> indices;
  double* values;
};

struct ParsedLines {
  int64_t entries, lines;
  bool faulty;  // if so, the counts stop before the line at fault
};

// The text ends with a newline, at which every loop here stops.
class LineParser {
 public:
  // A delimiter of ' ' stands for any run of blanks.
  LineParser(const char* text, int64_t size, char delimiter)
      : at_(text), end_(text + size), delimiter_(delimiter) {}

  ParsedLines parse(const Entries& out) {
    ParsedLines done{0, 0, at_ != end_ && end_[-1] != '\n'};
    for (; at_ != end_ && !done.faulty; ++at_, ++done.lines) {
      skip_blanks();
      int64_t entries = done.entries;
      if (!at_line_end() && !parse_line(out, entries)) return {done.entries, done.lines, true};
      done.entries = entries;
      while (*at_ != '\n') ++at_;
    }
    return done;
  }

 private:
  bool parse_line(const Entries& out, int64_t& entries) {
    do {
      if (entries == out.indices.columns) return false;
      for (int64_t m = 0; m < out.indices.rows; ++m) {
        if (!parse_index(out.indices.row(m)[entries]) || !skip_separator()) return false;
      }
      if (!parse_real(out.values[entries++])) return false;
      const char* after = at_;
      skip_blanks();
      if (at_line_end()) return true;
      at_ = after;
    } while (out.indices.rows == 0 && skip_separator());
    return false;
  }

  // Reads up to seven digits before a blank, with no branch on how many there are.
  bool parse_short_index(int64_t& index) {
    if (__BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__ || end_ - at_ < 8) return false;
    constexpr uint64_t kEachByte = 0x0101010101010101;
    uint64_t bytes;
    std::memcpy(&bytes, at_, sizeof bytes);
    bytes ^= '0' * kEachByte;
    const uint64_t no_digit = (bytes | (bytes + 6 * kEachByte)) & 0xf0 * kEachByte;
    const int digits = __builtin_ctzll(no_digit | uint64_t{1} << 63) / 8;
    if (digits == 0 || (at_[digits] != delimiter_ && at_[digits] != '\t')) return false;
    // Each step joins neighbours: digits into pairs, pairs into fours, and those into the number.
    bytes <<= 64 - 8 * digits;
    bytes = (bytes * 10 + (bytes >> 8)) & 0x00ff00ff00ff00ff;
    bytes = (bytes * 100 + (bytes >> 16)) & 0x0000ffff0000ffff;
    index = static_cast<int64_t>((bytes * 10000 + (bytes >> 32)) & 0xffffffff);
    at_ += digits;
    return true;
  }

  bool parse_index(int64_t& index) {
    if (parse_short_index(index)) return true;
    const auto [after, error] = std::from_chars(at_, end_, index);
    if (error == std::errc{} && *after != '.' && *after != 'e' && *after != 'E') {
      at_ = after;
      return index >= 0 && index < INT64_MAX;
    }
    double real;
    // Past 2^53, a double no longer holds every whole number.
    if (!parse_real(real) || !(real >= 0 && real < 0x1p53 && real == std::floor(real)))
      return false;
    index = static_cast<int64_t>(real);
    return true;
  }

  bool parse_real(double& real) {
    if (*at_ == '+' && at_[1] != '-') ++at_;
    const char* after = genten::parse_real(at_, end_, real);
    if (after) at_ = after;
    return after != nullptr;
  }

  bool skip_separator() {
    const char* before = at_;
    skip_blanks();
    if (delimiter_ == ' ') return at_ != before;
    if (*at_ != delimiter_) return false;
    ++at_;
    skip_blanks();
    return true;
  }

  void skip_blanks() {
    while (*at_ == ' ' || *at_ == '\t') ++at_;
  }

  bool at_line_end() const {
    return *at_ == '\n' || *at_ == '#' || *at_ == '%' || (*at_ == '/' && at_[1] == '/');
  }

  const char* at_;
  const char* const end_;
  const char delimiter_;
};

// The most bytes that a printed int64 or double takes, with the separator after it.
constexpr int64_t kFieldBytes = 25;

// Writes a line for each row of `values`, with the fewest digits that read back the same.
// Returns the number of bytes.
inline int64_t format_lines(const Matrix<int64_t>& indices, const Matrix<double>& values,
                            char* text) {
  char* at = text;
  const auto put = [&](auto number) {
    at = std::to_chars(at, at + kFieldBytes - 1, number).ptr;
    *at++ = ' ';
  };
  for (int64_t p = 0; p < values.rows && values.columns > 0; ++p) {
    for (int64_t m = 0; m < indices.rows; ++m) put(indices.row(m)[p]);
    std::for_each(values.row(p), values.row(p) + values.columns, put);
    at[-1] = '\n';
  }
  return at - text;
}

}  // namespace genten
