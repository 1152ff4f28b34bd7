// A whole forward or backward pass as one function of the Python module. It checks its own
// arguments and allocates its own results, because a small batch would spend longer on those in
// Python than on its arithmetic. torch_genten/kernels/one_call.py calls it.
#pragma once

#include <optional>

#include "partials.h"
#include "python_tensors.h"
#include "scan.h"

namespace genten::python {

// This is MAX_ORDER in torch_genten/support/checks.py.
constexpr int64_t kMaxOrder = 64;

// The positions of the function's arguments.
enum Argument {
  kAllocate,  // a function of (shape, strides, dtype)
  kIndices,
  kValues,
  kWeights,
  kFactors,
  kWanted,
  kThreads,
  kCapability,
  kAtomics,
  kCacheBytes,
  kMemoryBytes,
  kArguments,
};

class PartialsCall {
 public:
  explicit PartialsCall(PyObject* const* arguments)
      : arguments_(arguments), indices_(arguments[kIndices], 2) {
    if (arguments[kValues] != Py_None) values_.emplace(arguments[kValues], 1);
    if (arguments[kWeights] != Py_None) weights_.emplace(arguments[kWeights], 1);
    const std::vector<PyObject*> factors = items(arguments[kFactors]);
    factors_.reserve(factors.size());
    for (PyObject* factor : factors) factors_.emplace_back(factor, 2);
    for (PyObject* by : items(arguments[kWanted])) wanted_.push_back(integer(by));
    check_forms();
  }

  // Returns the list of results.
  Object run() {
    const bool narrow = indices_.dtype == torch.int32;
    if (factors_[0].dtype == torch.float32) {
      return narrow ? run_as<float, int32_t>() : run_as<float, int64_t>();
    }
    return narrow ? run_as<double, int32_t>() : run_as<double, int64_t>();
  }

 private:
  void check_forms() const {
    const int64_t order = factors_.size();
    require(order >= 2 && order <= kMaxOrder && indices_.rows == order);
    require(indices_.dtype == torch.int64 || indices_.dtype == torch.int32);
    const Tensor& first = factors_[0];
    require(first.dtype == torch.float32 || first.dtype == torch.float64);
    const auto require_form = [&](const Tensor& tensor, int64_t columns) {
      require(tensor.dtype == first.dtype && tensor.columns == columns);
    };
    for (const Tensor& factor : factors_) require_form(factor, first.columns);
    if (values_) require_form(*values_, indices_.columns);
    if (weights_) require_form(*weights_, first.columns);
    int64_t previous = kByWeights - 1;
    for (int64_t by : wanted_) {
      require(by > previous && by < order && (values_ || by == kByValues));
      previous = by;
    }
  }

  template <typename T, typename I>
  MultilinearSum<T, I> multilinear_sum() {
    const std::vector<int64_t> strides = indices_.strides();
    const I* indices = indices_.read<I>();
    const int64_t rank = factors_[0].columns;
    Products<T, I> products{{{}, strides.at(1), indices_.columns}, {}, rank, false};
    std::vector<int64_t> lengths;
    double bytes = 0;
    for (int64_t m = 0; m < indices_.rows; ++m) {
      Tensor& factor = factors_[m];
      // A lone MTTKRP takes only the length of its own mode's factor, which is not worth a copy.
      const bool unread = wanted_.size() == 1 && wanted_[0] == m;
      products.factors.push_back(unread ? factor.read<T>() : factor.read_contiguous<T>());
      products.coordinates.index.push_back(indices ? indices + m * strides[0] : nullptr);
      lengths.push_back(factor.rows);
      bytes += static_cast<double>(factor.rows) * rank * sizeof(T);
    }
    products.prefetch = bytes > integer(arguments_[kCacheBytes]);
    return {std::move(products), std::move(lengths), rank,
            values_ ? values_->read_contiguous<T>() : nullptr,
            weights_ ? weights_->read_contiguous<T>() : nullptr};
  }

  // Allocates the derivative by one operand, and adds it to `tensors`.
  template <typename T>
  T* allocate(int64_t by, PyObject* tensors) const {
    const Tensor& first = factors_[0];
    const long long rows = by < 0 ? 1 : factors_[by].rows;
    const long long columns = by == kByValues ? indices_.columns : first.columns;
    require(static_cast<double>(rows) * columns * sizeof(T) <= integer(arguments_[kMemoryBytes]));
    PyObject* function = arguments_[kAllocate];
    const Object tensor =
        own(by < 0 ? PyObject_CallFunction(function, "(L)(i)O", columns, 1, first.dtype)
                   : PyObject_CallFunction(function, "(LL)(Li)O", rows, columns,
                                           std::max(columns, 1LL), 1, first.dtype));
    require(PyList_Append(tensors, tensor.get()) == 0);
    void* data = Tensor::address(tensor.get(), rows * columns > 0);
    advise_huge_pages(data, rows * columns * sizeof(T));
    return static_cast<T*>(data);
  }

  template <typename T, typename I>
  Object run_as() {
    const MultilinearSum<T, I> sum = multilinear_sum<T, I>();
    Object results = own(PyList_New(0));
    std::vector<Pass<T>> passes;
    T* by_weights = nullptr;
    for (int64_t by : wanted_) {
      T* out = allocate<T>(by, results.get());
      if (by == kByWeights) {
        by_weights = out;
      } else {
        passes.push_back({by, out, nullptr});
      }
    }

    // The derivative by the weights follows from the MTTKRP along any mode.
    Object unwanted;
    if (by_weights) {
      if (wanted_.back() < 0) {
        const int64_t shortest =
            std::min_element(sum.lengths.begin(), sum.lengths.end()) - sum.lengths.begin();
        unwanted = own(PyList_New(0));
        passes.push_back({shortest, allocate<T>(shortest, unwanted.get()), nullptr});
      }
      passes.back().by_weights = by_weights;
    }

    const Cpu cpu{loops_for(static_cast<Capability>(integer(arguments_[kCapability]))),
                  static_cast<int>(integer(arguments_[kThreads]))};
    const auto atomics = static_cast<Atomics>(integer(arguments_[kAtomics]));
    without_gil([&] {
      require(all_in_range(cpu.threads, sum.products.coordinates, sum.lengths.data()));
      run_passes(cpu, sum, passes, atomics);
    });
    return results;
  }

  PyObject* const* arguments_;
  Tensor indices_;
  std::optional<Tensor> values_, weights_;
  std::vector<Tensor> factors_;
  std::vector<int64_t> wanted_;
};

// Returns a list with the derivative by each of `wanted`, which ascends, or None if it declines.
inline PyObject* partials(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  try {
    require(count == kArguments);
    return PartialsCall(arguments).run().release();
  } catch (const Declined&) {
    // Ctrl-C must get through.
    if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception)) return nullptr;
    PyErr_Clear();
    return Py_NewRef(Py_None);
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_RuntimeError, error.what());
    return nullptr;
  }
}

}  // namespace genten::python
