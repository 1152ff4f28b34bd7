// Checks the kernels against plain loops without torch, for compilers and CPUs that have none.
// `make portability` runs it.
#include <cmath>
#include <cstdio>
#include <random>
#include <string_view>
#include <thread>
#include <vector>

#include "blocked.h"
#include "contract_modes.h"
#include "cp_values.h"
#include "fused.h"
#include "permuted.h"
#include "reduce_partial.h"
#include "sort.h"
#include "text.h"
#include "tiled.h"
#include "update_rows.h"

#ifndef _OPENMP
// Stands in for torch's pool.
void genten::run_on_pool(int pieces, Job job, const void* context) {
  std::vector<std::thread> threads;
  for (int piece = 0; piece < pieces; ++piece) threads.emplace_back(job, context, piece);
  for (std::thread& thread : threads) thread.join();
}
#endif

namespace {

using namespace genten;

constexpr int64_t kNnz = 3000, kLength = 37;
int failures = 0;
std::mt19937 generator;

template <typename T>
std::vector<T> draw(int64_t count, int bound) {
  std::vector<T> numbers(count);
  for (T& number : numbers) number = static_cast<T>(generator() % bound);
  return numbers;
}

// The inputs are small whole numbers, so every sum is exact.
template <typename T>
void expect(const char* kernel, const std::vector<T>& found, const std::vector<T>& expected) {
  if (found == expected) return;
  std::printf("%s is wrong\n", kernel);
  ++failures;
}

template <typename T, typename I>
void check_sparse(const Cpu& cpu, int inputs, int64_t rank) {
  const auto indices = draw<I>((inputs + 1) * kNnz, kLength);
  const auto values = draw<T>(kNnz, 4), weights = draw<T>(rank, 4);
  const auto factors = draw<T>(inputs * kLength * rank, 3);
  Terms<T, I> terms{{{{}, 1, kNnz}, {}, rank, true}, &indices[inputs * kNnz], values.data()};
  for (int k = 0; k < inputs; ++k) {
    terms.products.coordinates.index.push_back(&indices[k * kNnz]);
    terms.products.factors.push_back(&factors[k * kLength * rank]);
  }

  std::vector<T> sums(kLength * rank), model(kNnz), found(sums.size()), found_model(kNnz);
  for (int64_t p = 0; p < kNnz; ++p) {
    for (int64_t r = 0; r < rank; ++r) {
      T product = 1;
      for (int k = 0; k < inputs; ++k)
        product *= factors[(k * kLength + indices[k * kNnz + p]) * rank + r];
      sums[terms.row(p) * rank + r] += values[p] * product;
      model[p] += weights[r] * product;
    }
  }

  const Matrix<T> out{found.data(), kLength, rank, rank};
  for (const Atomics atomics : {Atomics::kNever, Atomics::kAlways}) {
    blocked_mttkrp(cpu, terms, out, atomics);
    expect("blocked", found, sums);
  }
  std::vector<I> perm(kNnz);
  argsort(cpu.threads, terms.rows, 1, kNnz, kLength, perm.data());
  permuted_mttkrp(cpu, terms, perm.data(), out);
  expect("permuted", found, sums);
  const int64_t ends[] = {0, kNnz};
  tiled_mttkrp(cpu, terms, Schedule{ends, ends, 1, ends, 1, kLength}, out);
  expect("tiled", found, sums);
  cp_values(cpu, terms.products, weights.data(), rank, found_model.data());
  expect("cp_values", found_model, model);

  // With a factor of zeros for the mode itself, the residuals are the values.
  const std::vector<T> zeros(sums.size());
  fused_mttkrp<T, I>(cpu, {terms, zeros.data(), Elementwise::kResidual},
                     Schedule{ends, ends, 1, ends, 1, kLength}, out);
  expect("fused", found, sums);
}

template <typename T>
void check_solve(const Cpu& cpu, int64_t rank) {
  auto rows = draw<T>(kLength * rank, 2);
  auto transform = draw<double>(rank * rank, 2);
  std::vector<T> expected(rows.size());
  for (int64_t i = 0; i < kLength * rank; ++i) {
    for (int64_t k = 0; k < rank; ++k)
      expected[i] += rows[i / rank * rank + k] * transform[k * rank + i % rank];
  }
  std::vector<double> gram(rank * rank), inner(rank);
  const Matrix<T> matrix{rows.data(), kLength, rank, rank};
  RowRule rule(rank, 0);
  std::copy(transform.begin(), transform.end(), rule.numbers.begin());
  update_rows(cpu.threads, cpu.loops.rows<T>().solve, rule, matrix, matrix,
              {gram.data(), rank, rank, rank}, inner.data());
  expect("solve_rows", rows, expected);
}

// The MTTKRP along the first mode of a kLength x kLength x kLength tensor.
template <typename T>
void check_dense(const Cpu& cpu, int64_t rank) {
  constexpr int64_t kSlice = kLength * kLength;
  const auto x = draw<T>(kLength * kSlice, 3);
  auto factor = draw<T>(kLength * rank, 3);
  std::vector<T> partial(kSlice * rank), found(factor.size()), expected(factor.size());
  for (int64_t cell = 0; cell < kLength * kSlice; ++cell) {
    const int64_t i = cell / kSlice, j = cell / kLength % kLength, k = cell % kLength;
    for (int64_t r = 0; r < rank; ++r) {
      expected[i * rank + r] += x[cell] * factor[j * rank + r] * factor[k * rank + r];
    }
  }
  const Matrix<T> matrix{factor.data(), kLength, rank, rank};
  contract_modes<T>(cpu, {x.data(), kLength, kLength, kLength}, {matrix},
                    {partial.data(), kSlice, rank, rank});
  reduce_partial<T>(cpu.threads, partial.data(), partial.size(), {matrix, matrix}, 0,
                    {found.data(), kLength, rank, rank});
  expect("the dense kernels", found, expected);

  // The same sums, with both later modes contracted at once.
  contract_modes<T>(cpu, {x.data(), kLength, kSlice, 1}, {matrix, matrix},
                    {found.data(), kLength, rank, rank});
  expect("contracting the last modes", found, expected);
}

void check_text() {
  const std::string_view text = "1 2.0e1 -0.5 # é\n";
  std::vector<int64_t> indices(2);
  std::vector<double> values(1);
  LineParser(text.data(), text.size(), ' ').parse({{indices.data(), 2, 1, 1}, values.data()});
  expect("parsing indices", indices, {1, 20});
  expect("parsing values", values, {-0.5});

  // Any double that is printed must read back the same, also without the library's from_chars.
  std::vector<double> numbers = {0, 0.1, -12.75, 1e22, 5e-324, 1.7976931348623157e308}, found;
  while (numbers.size() < 2000) {
    const double mantissa = generator() * 0x1p21 + generator() % (1 << 21);
    numbers.push_back(std::ldexp(mantissa, static_cast<int>(generator() % 2000) - 1074));
    numbers.push_back(static_cast<double>(generator() % 1000000) / 1000);
  }
  const int64_t count = numbers.size();
  std::vector<char> printed(count * kFieldBytes);
  format_lines({nullptr, 0, count, count}, {numbers.data(), count, 1, 1}, printed.data());
  double number;
  for (const char* at = printed.data(); found.size() < numbers.size(); ++at) {
    if (!(at = RealReader(at).read(number))) break;
    found.push_back(number);
  }
  expect("printing and reading numbers", found, numbers);
}

}  // namespace

int main() {
  for (int capability = 0; capability <= static_cast<int>(best_capability()); ++capability) {
    for (const int threads : {1, 3}) {
      const Cpu cpu{loops_for(static_cast<Capability>(capability)), threads};
      for (const int64_t rank : {1, 3, 8, 10, 16, 21, 27, 33, 70}) {
        for (const int inputs : {1, 2, 3, 4, 7}) {
          check_sparse<float, int32_t>(cpu, inputs, rank);
          check_sparse<double, int64_t>(cpu, inputs, rank);
        }
        check_solve<float>(cpu, rank);
        check_solve<double>(cpu, rank);
        check_dense<float>(cpu, rank);
        check_dense<double>(cpu, rank);
      }
    }
  }
  check_text();
  std::printf("%d failures\n", failures);
  return failures != 0;
}
