// Reads a double as std::from_chars does. libc++ has that only from version 20, and macOS from 26.
#pragma once

#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <limits>
#include <string>
#include <string_view>

namespace genten {

// The text must end with a character that is no part of a number.
class RealReader {
 public:
  explicit RealReader(const char* text) : at_(text) {}

  // Returns the end of the number, or null if there is none or a double cannot hold it.
  const char* read(double& real) {
    const bool negative = skip("-");
    if (!read_word(real) && !read_decimal(real)) return nullptr;
    real = negative ? -real : real;
    return at_;
  }

 private:
  static bool is_digit(char c) { return c >= '0' && c <= '9'; }
  static char lower(char c) { return c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c; }

  bool skip(std::string_view word) {
    for (size_t k = 0; k < word.size(); ++k) {
      if (lower(at_[k]) != word[k]) return false;
    }
    at_ += word.size();
    return true;
  }

  std::string_view digits() {
    const char* first = at_;
    while (is_digit(*at_)) ++at_;
    return {first, static_cast<size_t>(at_ - first)};
  }

  bool read_word(double& real) {
    real = std::numeric_limits<double>::infinity();
    if (skip("infinity") || skip("inf")) return true;
    if (!skip("nan")) return false;
    real = std::numeric_limits<double>::quiet_NaN();
    const char* before = at_;
    if (!skip("(")) return true;
    while (is_digit(*at_) || *at_ == '_' || (lower(*at_) >= 'a' && lower(*at_) <= 'z')) ++at_;
    if (!skip(")")) at_ = before;
    return true;
  }

  int64_t read_exponent() {
    constexpr int64_t kBeyondAnyLine = int64_t{1} << 40;
    const char* before = at_;
    if (!skip("e")) return 0;
    const bool negative = !skip("+") && skip("-");
    const std::string_view given = digits();
    if (given.empty()) at_ = before;
    int64_t exponent = 0;
    for (const char digit : given) exponent = std::min(exponent * 10 + digit - '0', kBeyondAnyLine);
    return negative ? -exponent : exponent;
  }

  bool read_decimal(double& real) {
    constexpr double kExactPowers[] = {1e0, 1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                       1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
    const std::string_view whole = digits(), fraction = skip(".") ? digits() : std::string_view{};
    if (whole.empty() && fraction.empty()) return false;
    const int64_t exponent = read_exponent() - static_cast<int64_t>(fraction.size());
    if (whole.size() + fraction.size() <= 15 && std::abs(exponent) <= 15) {
      // Both numbers are exact, so the one operation rounds correctly (Clinger, 1990).
      real = 0;
      for (const char digit : whole) real = real * 10 + (digit - '0');
      for (const char digit : fraction) real = real * 10 + (digit - '0');
      real = exponent < 0 ? real / kExactPowers[-exponent] : real * kExactPowers[exponent];
      return true;
    }
    // Without a decimal point, the locale cannot change what strtod reads.
    std::string text = std::string(whole).append(fraction);
    const bool is_zero = text.find_first_not_of('0') == std::string::npos;
    real = std::strtod(text.append("e").append(std::to_string(exponent)).c_str(), nullptr);
    return is_zero || (real != 0 && !std::isinf(real));
  }

  const char* at_;
};

// Returns the end of the number, or null.
inline const char* parse_real(const char* text, [[maybe_unused]] const char* end, double& real) {
#ifdef __cpp_lib_to_chars
  const auto [after, error] = std::from_chars(text, end, real);
  return error == std::errc{} ? after : nullptr;
#else
  return RealReader(text).read(real);
#endif
}

}  // namespace genten
