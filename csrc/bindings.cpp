// The one file that uses torch's ABI. Only torch_genten/kernels calls these private operators, with
// arguments that were checked. It also allocates the results, if it can know their size.
#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <functional>
#include <optional>
#include <tuple>
#include <vector>

#include "adam.h"
#include "blocked.h"
#include "conjugate_rows.h"
#include "contract_modes.h"
#include "copy_columns.h"
#include "cp_conv.h"
#include "cp_values.h"
#include "factor_update.h"
#include "fibers.h"
#include "fused.h"
#include "hash_keys.h"
#include "measure_values.h"
#include "merge_repeats.h"
#include "packed_keys.h"
#include "permuted.h"
#include "reduce_partial.h"
#include "scan.h"
#include "sequences.h"
#include "sort_entries.h"
#include "sparse_columns.h"
#include "sparse_gram.h"
#include "sparse_mttkrp.h"
#include "sweep.h"
#include "text.h"
#include "tiled.h"
#include "uniform.h"

namespace genten {

#ifndef _OPENMP
void run_on_pool(int pieces, Job job, const void* context) {
  torch::stable::parallel_for(0, pieces, 1, [&](int64_t begin, int64_t end) {
    for (int64_t piece = begin; piece < end; ++piece) job(context, static_cast<int>(piece));
  });
}
#endif

namespace {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using Tensors = std::vector<Tensor>;
using Integers = std::vector<int64_t>;

int threads() { return static_cast<int>(torch::stable::get_num_threads()); }

Cpu cpu(int64_t capability) { return {loops_for(static_cast<Capability>(capability)), threads()}; }

template <typename T>
const T* read(const Tensor& tensor) {
  return static_cast<const T*>(tensor.const_data_ptr());
}

template <typename T>
T* write(const Tensor& tensor) {
  return static_cast<T*>(tensor.mutable_data_ptr());
}

// Calls `body` with a value of the tensor's element type.
template <typename Body>
auto with_real(const Tensor& tensor, const Body& body) {
  if (tensor.scalar_type() == ScalarType::Float) return body(float{});
  STD_TORCH_CHECK(tensor.scalar_type() == ScalarType::Double, "expected float32 or float64");
  return body(double{});
}

template <typename Body>
auto with_index(const Tensor& tensor, const Body& body) {
  if (tensor.scalar_type() == ScalarType::Int) return body(int32_t{});
  STD_TORCH_CHECK(tensor.scalar_type() == ScalarType::Long, "expected int32 or int64");
  return body(int64_t{});
}

template <typename Body>
void with_types(const Tensor& real, const Tensor& index, const Body& body) {
  with_real(real, [&](auto t) { with_index(index, [&](auto i) { body(t, i); }); });
}

template <typename T>
Matrix<T> matrix(const Tensor& tensor) {
  return {write<T>(tensor), tensor.size(0), tensor.size(1), tensor.stride(0)};
}

template <typename T>
std::vector<Matrix<T>> matrices(const Tensors& tensors) {
  std::vector<Matrix<T>> result;
  for (const Tensor& tensor : tensors) result.push_back(matrix<T>(tensor));
  return result;
}

constexpr int64_t kNoMode = -1;

template <typename I>
Coordinates<I> coordinates(const Tensor& indices, int64_t skipped_mode = kNoMode) {
  Coordinates<I> result{{}, indices.stride(1), indices.size(1)};
  for (int64_t m = 0, order = indices.size(0); m < order; ++m) {
    if (m != skipped_mode) result.index.push_back(read<I>(indices) + m * indices.stride(0));
  }
  return result;
}

template <typename T, typename I>
Products<T, I> products(const Tensor& indices, const Tensors& factors, int64_t pitch, bool prefetch,
                        int64_t skipped_mode = kNoMode) {
  Products<T, I> result{coordinates<I>(indices, skipped_mode), {}, pitch, prefetch};
  for (const Tensor& factor : factors) result.factors.push_back(read<T>(factor));
  return result;
}

// `factors` leaves out the factor of `mode`, and they all have the pitch of `out`.
template <typename T, typename I>
Terms<T, I> terms(const Tensor& indices, const Tensor& values, const Tensors& factors, int64_t mode,
                  bool prefetch, const Tensor& out) {
  return {products<T, I>(indices, factors, out.stride(0), prefetch, mode),
          read<I>(indices) + mode * indices.stride(0), read<T>(values)};
}

void blocked_op(Tensor indices, Tensor values, Tensors factors, int64_t mode, int64_t atomics,
                bool prefetch, int64_t capability, Tensor out) {
  with_types(values, indices, [&](auto t, auto i) {
    using T = decltype(t);
    blocked_mttkrp(cpu(capability),
                   terms<T, decltype(i)>(indices, values, factors, mode, prefetch, out),
                   matrix<T>(out), static_cast<Atomics>(atomics));
  });
}

void permuted_op(Tensor indices, Tensor values, Tensors factors, int64_t mode, Tensor perm,
                 bool prefetch, int64_t capability, Tensor out) {
  with_types(values, indices, [&](auto t, auto i) {
    using T = decltype(t);
    with_index(perm, [&](auto p) {
      permuted_mttkrp(cpu(capability),
                      terms<T, decltype(i)>(indices, values, factors, mode, prefetch, out),
                      read<decltype(p)>(perm), matrix<T>(out));
    });
  });
}

Schedule schedule(const Tensor& span_positions, const Tensor& span_offsets,
                  const Tensor& slab_positions, int64_t slab_rows, bool adds) {
  return {read<int64_t>(span_positions),
          read<int64_t>(span_offsets),
          span_offsets.numel(),
          read<int64_t>(slab_positions),
          slab_positions.numel() - 1,
          slab_rows,
          adds};
}

template <typename T>
Kept<T> kept(const std::optional<Tensor>& scratch) {
  return scratch ? Kept<T>{write<T>(*scratch), scratch->numel()} : Kept<T>{};
}

// A kernel whose inputs are already bound, and which takes only the matrix to which it writes.
// Python holds its address as a handle.
using BoundKernel = std::function<void(const Tensor& out)>;

int64_t new_bound(BoundKernel kernel) {
  return reinterpret_cast<intptr_t>(new BoundKernel(std::move(kernel)));
}

BoundKernel* bound(int64_t handle) { return reinterpret_cast<BoundKernel*>(handle); }

void run_bound_op(int64_t handle, Tensor out) { (*bound(handle))(out); }

void release_bound_op(int64_t handle) { delete bound(handle); }

int64_t bind_tiled_op(Tensor indices, Tensor values, Tensors factors, int64_t mode,
                      Tensor span_positions, Tensor span_offsets, Tensor slab_positions,
                      int64_t slab_rows, bool adds, bool prefetch, int64_t capability,
                      std::optional<Tensor> scratch) {
  return new_bound([=](const Tensor& out) {
    with_types(values, indices, [&](auto t, auto i) {
      using T = decltype(t);
      tiled_mttkrp(cpu(capability),
                   terms<T, decltype(i)>(indices, values, factors, mode, prefetch, out),
                   schedule(span_positions, span_offsets, slab_positions, slab_rows, adds),
                   matrix<T>(out), kept<T>(scratch));
    });
  });
}

void fused_op(int64_t step, Tensor indices, Tensor values, Tensors factors, int64_t mode,
              Tensor span_positions, Tensor span_offsets, Tensor slab_positions, int64_t slab_rows,
              bool adds, bool prefetch, int64_t capability, std::optional<Tensor> scratch,
              Tensor out, std::optional<Tensor> weights) {
  const Tensor own = factors[mode];
  factors.erase(factors.begin() + mode);
  with_types(values, indices, [&](auto t, auto i) {
    using T = decltype(t);
    using I = decltype(i);
    const FusedTerms<T, I> fused{terms<T, I>(indices, values, factors, mode, prefetch, out),
                                 read<T>(own), static_cast<Elementwise>(step),
                                 weights ? read<T>(*weights) : nullptr};
    fused_mttkrp(cpu(capability), fused,
                 schedule(span_positions, span_offsets, slab_positions, slab_rows, adds),
                 matrix<T>(out), kept<T>(scratch));
  });
}

void cp_values_op(Tensor indices, Tensors factors, std::optional<Tensor> weights, bool prefetch,
                  int64_t capability, Tensor out) {
  with_types(out, indices, [&](auto t, auto i) {
    using T = decltype(t);
    const int64_t rank = factors[0].size(1);
    const std::vector<T> ones(weights ? 0 : rank, 1);
    cp_values(cpu(capability), products<T, decltype(i)>(indices, factors, rank, prefetch),
              weights ? read<T>(*weights) : ones.data(), rank, write<T>(out));
  });
}

bool all_in_range_op(Tensor indices, Integers shape) {
  return with_index(indices, [&](auto i) {
    return all_in_range(threads(), coordinates<decltype(i)>(indices), shape.data());
  });
}

std::tuple<int64_t, double> update_rows_op(Tensor system, Tensor mttkrp, Tensor lengths,
                                           Tensor rows, Tensor norms, Tensor cosines,
                                           Tensor weights, double least_weight, double square_limit,
                                           double overshoot, bool nonnegative,
                                           std::optional<Tensor> thresholds, int64_t capability) {
  double inner = 0;
  const Outcome outcome = with_real(rows, [&](auto t) {
    using T = decltype(t);
    const ScaledFactor<T> factor{
        matrix<T>(rows),        write<double>(norms), matrix<double>(cosines),
        write<double>(weights), least_weight,         square_limit};
    const Mttkrp<T> targets{matrix<T>(mttkrp), read<double>(lengths)};
    if (thresholds) {
      return lasso_factor(cpu(capability), read<double>(system), targets, factor, overshoot,
                          read<double>(*thresholds), nonnegative, &inner);
    }
    const auto update = nonnegative ? nonnegative_factor<T> : solve_factor<T>;
    return update(cpu(capability), read<double>(system), targets, factor, overshoot, &inner);
  });
  return {static_cast<int64_t>(outcome), inner};
}

// `program` has three numbers for each stage: the end of its passes, its mode and its rule.
std::tuple<int64_t, int64_t, double, double> sweep_op(
    Integers kernels, Tensors outs, Integers program, Tensors mttkrps, Tensors factors,
    Tensor norms, Tensor cosines, Tensor weights, double least_weight, double square_limit,
    double l2, double power, double largest, Tensor ridge_weights, std::optional<Tensor> divisors,
    double overshoot, int64_t capability) {
  const RidgeRule ridge{l2, power, largest, read<double>(ridge_weights),
                        divisors ? read<double>(*divisors) : nullptr};
  return with_real(factors[0], [&](auto t) {
    using T = decltype(t);
    const ScaledModel<T> model{matrices<T>(factors),   write<double>(norms), write<double>(cosines),
                               write<double>(weights), least_weight,         square_limit};
    Outcome outcome = Outcome::kDone;
    double inner = 0;
    int64_t stage = 0;
    for (int64_t pass = 0; stage < int64_t(mttkrps.size()) && outcome == Outcome::kDone; ++stage) {
      const int64_t* numbers = &program[3 * stage];
      for (; pass < numbers[0]; ++pass) (*bound(kernels[pass]))(outs[pass]);
      outcome = update_mode(cpu(capability), model, numbers[1], static_cast<Rule>(numbers[2]),
                            matrix<T>(mttkrps[stage]), ridge, overshoot, &inner);
    }
    return std::tuple{stage, static_cast<int64_t>(outcome), inner, model.squared_norm()};
  });
}

// `state` has the tensors of a `RowDescent`, in order.
template <typename T>
RowDescent<T> row_descent(const Tensors& state, bool nonnegative) {
  return {matrix<T>(state[0]), matrix<T>(state[1]), matrix<T>(state[2]), matrix<T>(state[3]),
          matrix<T>(state[4]), read<T>(state[5]),   nonnegative};
}

void begin_descent_op(Tensors state, bool nonnegative, Tensor pull) {
  with_real(pull, [&](auto t) {
    using T = decltype(t);
    begin_descent(threads(), row_descent<T>(state, nonnegative), read<T>(pull));
  });
}

void advance_descent_op(Tensors state, bool nonnegative, Tensor image, double stretch, bool last) {
  with_real(image, [&](auto t) {
    using T = decltype(t);
    advance_descent(threads(), row_descent<T>(state, nonnegative), matrix<T>(image),
                    static_cast<T>(stretch), last);
  });
}

void solve_chains_op(Tensor diagonal, double coupling, int64_t lag, Tensor values, Tensor scratch) {
  with_real(values, [&](auto t) {
    using T = decltype(t);
    solve_chains(threads(), matrix<T>(diagonal), static_cast<T>(coupling), lag, matrix<T>(values),
                 matrix<T>(scratch));
  });
}

void fit_unimodal_op(Tensor columns, double threshold, bool nonnegative) {
  with_real(columns, [&](auto t) {
    fit_unimodal(threads(), matrix<decltype(t)>(columns), threshold, nonnegative);
  });
}

// `state` has the tensors of an `AdamState`, in order.
void adam_step_op(Tensors state, Tensor gradient, Tensor shared, double rate, double l2,
                  double mean_decay, double square_decay, double floor) {
  with_real(gradient, [&](auto t) {
    using T = decltype(t);
    const AdamState<T> matrices{matrix<T>(state[0]), matrix<T>(state[1]), matrix<double>(state[2]),
                                matrix<double>(state[3])};
    adam_step(threads(), matrices, matrix<T>(gradient), read<double>(shared),
              {rate, l2, mean_decay, square_decay, floor});
  });
}

// Says whether a tensor is in float32 on the CPU, and has this shape with no empty axis. Its axes
// must lie in memory in the given order, the fastest first.
bool is_laid_out(const Tensor& tensor, std::initializer_list<int64_t> shape,
                 std::initializer_list<int> order) {
  if (!tensor.is_cpu() || tensor.scalar_type() != ScalarType::Float ||
      tensor.dim() != static_cast<int64_t>(shape.size()))
    return false;
  int64_t step = 1;
  for (int axis : order) {
    const int64_t size = tensor.size(axis);
    if (size < 1 || size != shape.begin()[axis] || (size > 1 && tensor.stride(axis) != step))
      return false;
    step *= size;
  }
  return true;
}

// Unlike the other operators, this checks its own arguments, since doing so in Python would take a
// fifth of a small layer's time. It returns nothing unless they fit each other, the images are
// channels-last, and each weight has its output channels side by side.
std::optional<Tensor> cp_conv_op(Tensor input, Tensor reduce, Tensor depthwise, Tensor expand,
                                 std::optional<Tensor> bias, Integers stride, Integers padding,
                                 Integers dilation, int64_t capability) {
  if (input.dim() != 4 || depthwise.dim() != 4 || expand.dim() != 4) return {};
  if (stride.size() != 2 || padding.size() != 2 || dilation.size() != 2) return {};
  ConvAxis axes[2];
  for (int a = 0; a < 2; ++a) {
    const int64_t length = input.size(2 + a), taps = depthwise.size(2 + a);
    const int64_t room = length + 2 * padding[a] - (taps - 1) * dilation[a] - 1;
    if (stride[a] < 1 || dilation[a] < 1 || padding[a] < 0 || room < 0) return {};
    axes[a] = {length, room / stride[a] + 1, taps, stride[a], padding[a], dilation[a]};
  }
  const auto& [down, across] = axes;
  const int64_t images = input.size(0), inputs = input.size(1);
  const int64_t rank = depthwise.size(0), outputs = expand.size(0);
  if (!is_laid_out(input, {images, inputs, down.length, across.length}, {1, 3, 2, 0}) ||
      !is_laid_out(reduce, {rank, inputs, 1, 1}, {0, 3, 2, 1}) ||
      !is_laid_out(depthwise, {rank, 1, down.taps, across.taps}, {0, 3, 2, 1}) ||
      !is_laid_out(expand, {outputs, rank, 1, 1}, {0, 3, 2, 1}) ||
      (bias && !is_laid_out(*bias, {outputs}, {0})))
    return {};

  const Tensor out = torch::stable::empty(
      {images, outputs, down.outputs, across.outputs}, ScalarType::Float, std::nullopt,
      input.device(), std::nullopt, torch::headeronly::MemoryFormat::ChannelsLast);
  advise_huge_pages(write<float>(out), out.numel() * sizeof(float));
  cp_conv(cpu(capability), {images,
                            down,
                            across,
                            {read<float>(input), input.numel() / inputs, inputs, inputs},
                            {read<float>(reduce), inputs, rank, rank},
                            read<float>(depthwise),
                            {read<float>(expand), rank, outputs, outputs},
                            bias ? read<float>(*bias) : nullptr,
                            {write<float>(out), out.numel() / outputs, outputs, outputs}});
  return out;
}

void gram_op(Tensor rows, int64_t capability, Tensor out) {
  with_real(rows, [&](auto t) {
    using T = decltype(t);
    std::vector<double> unused(rows.size(1));
    update_rows(threads(), cpu(capability).loops.rows<T>().measure, RowRule(rows.size(1), 0),
                matrix<T>(rows), matrix<T>(rows), matrix<double>(out), unused.data());
  });
}

std::tuple<double, double> measure_values_op(Tensor values) {
  const Magnitudes found = with_real(values, [&](auto t) {
    return measure_values(threads(), read<decltype(t)>(values), values.numel());
  });
  return {found.peak, found.squares};
}

void draw_uniform_op(int64_t seed, double centre, Tensor out) {
  with_real(out, [&](auto t) {
    draw_uniform(threads(), static_cast<uint32_t>(seed), centre, write<decltype(t)>(out),
                 out.numel());
  });
}

void copy_columns_op(Tensor source, Tensor columns, Tensor divisors, std::optional<Tensor> rows,
                     Tensor out) {
  with_real(out, [&](auto t) {
    using T = decltype(t);
    copy_columns(threads(), matrix<T>(source), read<int64_t>(columns), read<T>(divisors),
                 rows ? read<int64_t>(*rows) : nullptr, matrix<T>(out));
  });
}

int64_t bind_contract_modes_op(Tensor x, Tensors factors, int64_t capability) {
  return new_bound([=](const Tensor& out) {
    with_real(out, [&](auto t) {
      using T = decltype(t);
      contract_modes<T>(cpu(capability), {read<T>(x), x.size(0), x.size(1), x.size(2)},
                        matrices<T>(factors), matrix<T>(out));
    });
  });
}

int64_t bind_reduce_partial_op(Tensor partial, Tensors factors, int64_t position) {
  return new_bound([=](const Tensor& out) {
    with_real(out, [&](auto t) {
      using T = decltype(t);
      reduce_partial(threads(), read<T>(partial), partial.numel(), matrices<T>(factors), position,
                     matrix<T>(out));
    });
  });
}

void argsort_op(Tensor keys, int64_t bound, Tensor perm) {
  with_index(keys, [&](auto i) {
    with_index(perm, [&](auto p) {
      argsort(threads(), read<decltype(i)>(keys), keys.stride(0), keys.numel(), bound,
              write<decltype(p)>(perm));
    });
  });
}

void pack_keys_op(Tensor coordinates, Integers shifts, Tensor keys) {
  const KeyFormat format{shifts.data(), static_cast<int>(shifts.size())};
  pack_keys(threads(), matrix<int32_t>(coordinates), format, write<uint8_t>(keys));
}

bool unpack_keys_op(Tensor keys, Integers shifts, Tensor tile_starts, Tensor corners,
                    Integers shape, Tensor out) {
  const KeyFormat format{shifts.data(), static_cast<int>(shifts.size())};
  return unpack_keys(threads(), read<uint8_t>(keys), format, read<int64_t>(tile_starts),
                     matrix<int32_t>(corners), shape.data(), matrix<int32_t>(out));
}

bool sort_into_tiles_op(Tensor indices, Tensor values, Integers shifts, Integers steps,
                        Tensor out_coordinates, Tensor out_values, Tensor tile_starts) {
  bool repeats = false;
  with_types(values, indices, [&](auto t, auto i) {
    using T = decltype(t);
    const auto given = coordinates<decltype(i)>(indices);
    with_index(out_coordinates, [&](auto j) {
      const Records<T, decltype(j)> out{matrix<decltype(j)>(out_coordinates), write<T>(out_values)};
      repeats = sort_into_tiles(threads(), given, read<T>(values), shifts.data(), steps.data(),
                                tile_starts.numel() - 1, out, write<int64_t>(tile_starts));
    });
  });
  return repeats;
}

void merge_repeats_op(Tensor cells, Tensor values, int64_t rule, Tensor tile_starts) {
  with_types(values, cells, [&](auto t, auto i) {
    merge_repeats(write<decltype(i)>(cells), cells.size(1), write<decltype(t)>(values),
                  static_cast<Merging>(rule), write<int64_t>(tile_starts), tile_starts.numel() - 1);
  });
}

bool strictly_ascending_op(Tensor indices) {
  return with_index(indices, [&](auto i) {
    return strictly_ascending(threads(), coordinates<decltype(i)>(indices));
  });
}

void mark_present_op(Tensor keys, Tensor present) {
  with_index(keys, [&](auto i) {
    mark_present(threads(), read<decltype(i)>(keys), keys.stride(0), keys.numel(),
                 write<uint8_t>(present));
  });
}

void linearize_op(Tensor indices, Integers steps, Tensor out) {
  with_index(indices, [&](auto i) {
    with_index(out, [&](auto j) {
      linearize(threads(), coordinates<decltype(i)>(indices), steps.data(),
                write<decltype(j)>(out));
    });
  });
}

void hash_cells_op(Tensor indices, Integers multipliers, int64_t bits, Tensor out) {
  with_index(indices, [&](auto i) {
    with_index(out, [&](auto j) {
      hash_cells(threads(), coordinates<decltype(i)>(indices), multipliers.data(),
                 static_cast<int>(bits), write<decltype(j)>(out));
    });
  });
}

bool hash_keys_op(Tensor indices, Integers steps, Tensor table, Tensor slots) {
  return with_index(indices, [&](auto i) {
    return with_index(slots, [&](auto j) {
      return hash_keys(threads(), coordinates<decltype(i)>(indices), steps.data(),
                       write<int64_t>(table), table.numel(), write<decltype(j)>(slots));
    });
  });
}

// The look-up only moves entries, so any dtype of four or eight bytes can be treated as an integer.
void look_up_op(Tensor entries, Tensor slots, Tensor out) {
  with_index(slots, [&](auto j) {
    const auto move = [&](auto i) {
      using I = decltype(i);
      look_up(threads(), read<I>(entries), entries.stride(0), read<decltype(j)>(slots),
              slots.stride(0), out.numel(), write<I>(out));
    };
    out.element_size() == sizeof(int32_t) ? move(int32_t{}) : move(int64_t{});
  });
}

double estimate_distinct_op(Tensor indices, Integers steps) {
  return with_index(indices, [&](auto i) {
    return estimate_distinct(threads(), coordinates<decltype(i)>(indices), steps.data());
  });
}

void add_fiber_squares_op(Tensor indices, Tensor values, Integers multipliers, int64_t bits,
                          Tensor table) {
  with_types(values, indices, [&](auto t, auto i) {
    const auto given = coordinates<decltype(i)>(indices);
    const Hashing<decltype(i)> hashing{given, multipliers.data(), static_cast<int>(bits)};
    add_fiber_squares(threads(), hashing, read<decltype(t)>(values), write<float>(table));
  });
}

void draw_entries_op(Tensor indices, Tensor values, Integers multipliers, int64_t bits,
                     Integers buckets, double least_priority, int64_t lot_bits, Tensor priorities,
                     Tensor positions) {
  std::vector<Winner> winners;
  with_types(values, indices, [&](auto t, auto i) {
    const auto given = coordinates<decltype(i)>(indices);
    const Hashing<decltype(i)> hashing{given, multipliers.data(), static_cast<int>(bits)};
    winners = draw_entries(threads(), hashing, read<decltype(t)>(values), buckets, least_priority,
                           lot_bits);
  });
  std::transform(winners.begin(), winners.end(), write<float>(priorities),
                 [](Winner winner) { return winner.priority; });
  std::transform(winners.begin(), winners.end(), write<int64_t>(positions),
                 [](Winner winner) { return winner.position; });
}

template <typename T>
SparseFactor<T> sparse_factor(const Tensor& rows, const Tensor& columns, const Tensor& values,
                              int64_t length) {
  return {read<int64_t>(rows), read<int64_t>(columns), read<T>(values), values.numel(), length};
}

void add_sparse_gram_op(Tensor rows, Tensor columns, Tensor values, int64_t length, Tensor out) {
  with_real(values, [&](auto t) {
    add_sparse_gram(sparse_factor<decltype(t)>(rows, columns, values, length), matrix<double>(out));
  });
}

template <typename T>
std::vector<SparseFactor<T>> sparse_factors(const Tensors& rows, const Tensors& columns,
                                            const Tensors& values, const Integers& shape) {
  std::vector<SparseFactor<T>> factors;
  for (size_t m = 0; m < shape.size(); ++m) {
    factors.push_back(sparse_factor<T>(rows[m], columns[m], values[m], shape[m]));
  }
  return factors;
}

// Returns a function that appends the rows, the columns and the values of a result to `out`.
template <typename T>
auto sparse_allocator(const Tensor& like_rows, const Tensor& like_values, Tensors& out) {
  return [&](int64_t count) {
    const auto vector_like = [&](const Tensor& like) -> const Tensor& {
      return out.emplace_back(torch::stable::new_empty(like, {count}));
    };
    return SparseResult<T>{write<int64_t>(vector_like(like_rows)),
                           write<int64_t>(vector_like(like_rows)),
                           write<T>(vector_like(like_values))};
  };
}

// Returns the rows, the columns and the values of the result, for each panel of columns in turn.
Tensors sparse_mttkrp_op(Tensor indices, Tensor values, Integers shape, Tensors rows,
                         Tensors columns, Tensors entries, int64_t mode, Tensor wanted) {
  Tensors out;
  with_types(values, indices, [&](auto t, auto i) {
    using T = decltype(t);
    using I = decltype(i);
    const auto factors = sparse_factors<T>(rows, columns, entries, shape);
    const Coordinates<I> given = coordinates<I>(indices);
    SparseMttkrp<T, I>(threads(), given, read<T>(values), factors, mode)
        .run(read<uint8_t>(wanted), wanted.numel(), sparse_allocator<T>(rows[0], values, out));
  });
  return out;
}

void count_terms_op(Tensor cells, Integers shape, Tensors rows, Tensors columns, Tensors entries,
                    int64_t mode, Tensor counts) {
  with_real(entries[0], [&](auto t) {
    count_terms(coordinates<int64_t>(cells),
                sparse_factors<decltype(t)>(rows, columns, entries, shape), mode, counts.numel(),
                write<int64_t>(counts));
  });
}

Tensors renew_columns_op(Tensors old, Tensors product, Tensor columns, Tensor twins,
                         double least_square, bool nonnegative, Tensor lengths) {
  Tensors out;
  with_real(lengths, [&](auto t) {
    using T = decltype(t);
    const Renewal renewal{read<int64_t>(columns), read<int64_t>(twins), columns.numel(),
                          least_square, nonnegative};
    renew_columns(sparse_factor<T>(old[0], old[1], old[2], 0),
                  sparse_factor<T>(product[0], product[1], product[2], 0), renewal,
                  write<T>(lengths), lengths.numel(), sparse_allocator<T>(columns, lengths, out));
  });
  return out;
}

std::tuple<int64_t, int64_t, bool> parse_lines_op(Tensor text, int64_t delimiter, Tensor indices,
                                                  Tensor values) {
  LineParser parser(read<char>(text), text.numel(), static_cast<char>(delimiter));
  const ParsedLines parsed = parser.parse({matrix<int64_t>(indices), write<double>(values)});
  return {parsed.entries, parsed.lines, parsed.faulty};
}

int64_t format_lines_op(Tensor indices, Tensor values, Tensor text) {
  STD_TORCH_CHECK(text.numel() >= (indices.numel() + values.numel()) * kFieldBytes,
                  "too little room");
  return format_lines(matrix<int64_t>(indices), matrix<double>(values), write<char>(text));
}

void advise_huge_pages_op(Tensor buffer) {
  advise_huge_pages(buffer.mutable_data_ptr(), buffer.numel() * buffer.element_size());
}

int64_t best_capability_op() { return static_cast<int64_t>(best_capability()); }

}  // namespace

STABLE_TORCH_LIBRARY(_genten_cpu, m) {
  m.def(
      "blocked(Tensor indices, Tensor values, Tensor[] factors, int mode, int atomics, "
      "bool prefetch, int capability, Tensor(a!) out) -> ()");
  m.def(
      "permuted(Tensor indices, Tensor values, Tensor[] factors, int mode, Tensor perm, "
      "bool prefetch, int capability, Tensor(a!) out) -> ()");
  m.def(
      "bind_tiled(Tensor indices, Tensor values, Tensor[] factors, int mode, "
      "Tensor span_positions, Tensor span_offsets, Tensor slab_positions, int slab_rows, bool "
      "adds, "
      "bool prefetch, int capability, Tensor(a!)? scratch) -> int");
  m.def("run_bound(int handle, Tensor(a!) out) -> ()");
  m.def("release_bound(int handle) -> ()");
  m.def(
      "sweep(int[] kernels, Tensor(a!)[] outs, int[] program, Tensor[] mttkrps, "
      "Tensor(b!)[] factors, Tensor(c!) norms, Tensor(d!) cosines, Tensor(e!) weights, "
      "float least_weight, float square_limit, float l2, float power, float largest, "
      "Tensor ridge_weights, Tensor? divisors, float overshoot, int capability) "
      "-> (int, int, float, float)");
  m.def(
      "fused(int step, Tensor indices, Tensor values, Tensor[] factors, int mode, "
      "Tensor span_positions, Tensor span_offsets, Tensor slab_positions, int slab_rows, bool "
      "adds, "
      "bool prefetch, int capability, Tensor(a!)? scratch, Tensor(b!) out, Tensor? weights) -> ()");
  m.def(
      "adam_step(Tensor(a!)[] state, Tensor gradient, Tensor shared, float rate, float l2, "
      "float mean_decay, float square_decay, float floor) -> ()");
  m.def(
      "solve_chains(Tensor diagonal, float coupling, int lag, Tensor(a!) values, Tensor(b!) "
      "scratch) -> ()");
  m.def("fit_unimodal(Tensor(a!) columns, float threshold, bool nonnegative) -> ()");
  m.def("begin_descent(Tensor(a!)[] state, bool nonnegative, Tensor pull) -> ()");
  m.def(
      "advance_descent(Tensor(a!)[] state, bool nonnegative, Tensor image, float stretch, bool "
      "last) -> ()");
  m.def(
      "cp_values(Tensor indices, Tensor[] factors, Tensor? weights, bool prefetch, int capability, "
      "Tensor(a!) out) -> ()");
  m.def(
      "update_rows(Tensor system, Tensor mttkrp, Tensor lengths, Tensor(a!) rows, Tensor(b!) "
      "norms, "
      "Tensor(c!) cosines, Tensor(d!) weights, float least_weight, float square_limit, "
      "float overshoot, bool nonnegative, Tensor? thresholds, int capability) -> (int, float)");
  m.def(
      "cp_conv(Tensor input, Tensor reduce, Tensor depthwise, Tensor expand, Tensor? bias, "
      "int[] stride, int[] padding, int[] dilation, int capability) -> Tensor?");
  m.def("gram(Tensor rows, int capability, Tensor(a!) out) -> ()");
  m.def("measure_values(Tensor values) -> (float, float)");
  m.def("draw_uniform(int seed, float centre, Tensor(a!) out) -> ()");
  m.def(
      "copy_columns(Tensor source, Tensor columns, Tensor divisors, Tensor? rows, Tensor(a!) out) "
      "-> ()");
  m.def("bind_contract_modes(Tensor x, Tensor[] factors, int capability) -> int");
  m.def("bind_reduce_partial(Tensor partial, Tensor[] factors, int position) -> int");
  m.def("argsort(Tensor keys, int bound, Tensor(a!) perm) -> ()");
  m.def(
      "sort_into_tiles(Tensor indices, Tensor values, int[] shifts, int[] steps, "
      "Tensor(a!) out_coordinates, Tensor(b!) out_values, Tensor(c!) tile_starts) -> bool");
  m.def(
      "merge_repeats(Tensor(a!) cells, Tensor(b!) values, int rule, Tensor(c!) tile_starts) -> ()");
  m.def("pack_keys(Tensor coordinates, int[] shifts, Tensor(a!) keys) -> ()");
  m.def(
      "unpack_keys(Tensor keys, int[] shifts, Tensor tile_starts, Tensor corners, int[] shape, "
      "Tensor(a!) out) -> bool");
  m.def("all_in_range(Tensor indices, int[] shape) -> bool");
  m.def("strictly_ascending(Tensor indices) -> bool");
  m.def("mark_present(Tensor keys, Tensor(a!) present) -> ()");
  m.def("linearize(Tensor indices, int[] steps, Tensor(a!) out) -> ()");
  m.def("hash_cells(Tensor indices, int[] multipliers, int bits, Tensor(a!) out) -> ()");
  m.def("hash_keys(Tensor indices, int[] steps, Tensor(a!) table, Tensor(b!) slots) -> bool");
  m.def("look_up(Tensor entries, Tensor slots, Tensor(a!) out) -> ()");
  m.def("estimate_distinct(Tensor indices, int[] steps) -> float");
  m.def(
      "add_fiber_squares(Tensor indices, Tensor values, int[] multipliers, int bits, "
      "Tensor(a!) table) -> ()");
  m.def(
      "draw_entries(Tensor indices, Tensor values, int[] multipliers, int bits, int[] buckets, "
      "float least_priority, int lot_bits, Tensor(a!) priorities, Tensor(b!) positions) -> ()");
  m.def(
      "add_sparse_gram(Tensor rows, Tensor columns, Tensor values, int length, Tensor(a!) out) -> "
      "()");
  m.def(
      "sparse_mttkrp(Tensor indices, Tensor values, int[] shape, Tensor[] rows, Tensor[] columns, "
      "Tensor[] entries, int mode, Tensor wanted) -> Tensor[]");
  m.def(
      "count_terms(Tensor cells, int[] shape, Tensor[] rows, Tensor[] columns, Tensor[] entries, "
      "int mode, Tensor(a!) counts) -> ()");
  m.def(
      "renew_columns(Tensor[] old, Tensor[] product, Tensor columns, Tensor twins, "
      "float least_square, bool nonnegative, Tensor(a!) lengths) -> Tensor[]");
  m.def(
      "parse_lines(Tensor text, int delimiter, Tensor(a!) indices, Tensor(b!) values) -> (int, "
      "int, bool)");
  m.def("format_lines(Tensor indices, Tensor values, Tensor(a!) text) -> int");
  m.def("advise_huge_pages(Tensor(a!) buffer) -> ()");
  m.def("best_capability() -> int");
}

STABLE_TORCH_LIBRARY_IMPL(_genten_cpu, CPU, m) {
  m.impl("blocked", TORCH_BOX(&blocked_op));
  m.impl("permuted", TORCH_BOX(&permuted_op));
  m.impl("bind_tiled", TORCH_BOX(&bind_tiled_op));
  m.impl("run_bound", TORCH_BOX(&run_bound_op));
  m.impl("sweep", TORCH_BOX(&sweep_op));
  m.impl("fused", TORCH_BOX(&fused_op));
  m.impl("adam_step", TORCH_BOX(&adam_step_op));
  m.impl("solve_chains", TORCH_BOX(&solve_chains_op));
  m.impl("fit_unimodal", TORCH_BOX(&fit_unimodal_op));
  m.impl("begin_descent", TORCH_BOX(&begin_descent_op));
  m.impl("advance_descent", TORCH_BOX(&advance_descent_op));
  m.impl("cp_values", TORCH_BOX(&cp_values_op));
  m.impl("update_rows", TORCH_BOX(&update_rows_op));
  m.impl("cp_conv", TORCH_BOX(&cp_conv_op));
  m.impl("gram", TORCH_BOX(&gram_op));
  m.impl("measure_values", TORCH_BOX(&measure_values_op));
  m.impl("draw_uniform", TORCH_BOX(&draw_uniform_op));
  m.impl("copy_columns", TORCH_BOX(&copy_columns_op));
  m.impl("bind_contract_modes", TORCH_BOX(&bind_contract_modes_op));
  m.impl("bind_reduce_partial", TORCH_BOX(&bind_reduce_partial_op));
  m.impl("argsort", TORCH_BOX(&argsort_op));
  m.impl("sort_into_tiles", TORCH_BOX(&sort_into_tiles_op));
  m.impl("merge_repeats", TORCH_BOX(&merge_repeats_op));
  m.impl("pack_keys", TORCH_BOX(&pack_keys_op));
  m.impl("unpack_keys", TORCH_BOX(&unpack_keys_op));
  m.impl("all_in_range", TORCH_BOX(&all_in_range_op));
  m.impl("strictly_ascending", TORCH_BOX(&strictly_ascending_op));
  m.impl("mark_present", TORCH_BOX(&mark_present_op));
  m.impl("linearize", TORCH_BOX(&linearize_op));
  m.impl("hash_cells", TORCH_BOX(&hash_cells_op));
  m.impl("hash_keys", TORCH_BOX(&hash_keys_op));
  m.impl("look_up", TORCH_BOX(&look_up_op));
  m.impl("estimate_distinct", TORCH_BOX(&estimate_distinct_op));
  m.impl("add_fiber_squares", TORCH_BOX(&add_fiber_squares_op));
  m.impl("draw_entries", TORCH_BOX(&draw_entries_op));
  m.impl("add_sparse_gram", TORCH_BOX(&add_sparse_gram_op));
  m.impl("sparse_mttkrp", TORCH_BOX(&sparse_mttkrp_op));
  m.impl("count_terms", TORCH_BOX(&count_terms_op));
  m.impl("renew_columns", TORCH_BOX(&renew_columns_op));
  m.impl("parse_lines", TORCH_BOX(&parse_lines_op));
  m.impl("format_lines", TORCH_BOX(&format_lines_op));
  m.impl("advise_huge_pages", TORCH_BOX(&advise_huge_pages_op));
}

STABLE_TORCH_LIBRARY_IMPL(_genten_cpu, CompositeExplicitAutograd, m) {
  m.impl("release_bound", TORCH_BOX(&release_bound_op));
  m.impl("best_capability", TORCH_BOX(&best_capability_op));
}

}  // namespace genten
