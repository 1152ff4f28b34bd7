// Reads torch's tensors through their Python attributes. For a small batch that is quicker than a
// trip through the dispatcher, and it depends on no ABI of torch's.
#pragma once

#include <Python.h>

#include <cstdint>
#include <exception>
#include <memory>
#include <vector>

namespace genten::python {

// Thrown for any unusual argument. Python then falls back on its general path, which handles the
// case or raises an error that names the bad argument.
struct Declined {};

inline void require(bool holds) {
  if (!holds) throw Declined{};
}

// Whether this thread has released the GIL. At exit, Python may unwind a daemon thread that is
// waiting to get it back, and destructors must then not touch Python's objects.
inline thread_local bool lacks_gil = false;

struct Release {
  void operator()(PyObject* object) const {
    if (!lacks_gil) Py_DECREF(object);
  }
};
using Object = std::unique_ptr<PyObject, Release>;

// Takes the result of a call into Python, which is null if that raised.
inline Object own(PyObject* object) {
  require(object != nullptr);
  return Object(object);
}

inline int64_t integer(PyObject* object) {
  require(object != nullptr);
  const int64_t number = PyLong_AsLongLong(object);
  require(number != -1 || !PyErr_Occurred());
  return number;
}

// Lists the items of a list or a tuple, as borrowed references.
inline std::vector<PyObject*> items(PyObject* sequence) {
  const bool is_list = PyList_Check(sequence);
  require(is_list || PyTuple_Check(sequence));
  std::vector<PyObject*> found(is_list ? PyList_Size(sequence) : PyTuple_Size(sequence));
  for (size_t k = 0; k < found.size(); ++k) {
    found[k] = is_list ? PyList_GetItem(sequence, k) : PyTuple_GetItem(sequence, k);
  }
  return found;
}

// The objects of torch and the names of attributes that we use. They are never freed.
struct Torch {
  PyObject *tensor, *parameter, *float32, *float64, *int32, *int64;
  PyObject *shape, *dtype, *is_cpu, *is_neg, *data_ptr, *stride, *is_contiguous, *contiguous;

  // Fills in the members. Returns false if Python has raised an error.
  bool look_up() {
    const Object torch(PyImport_ImportModule("torch"));
    const Object nn(torch ? PyImport_ImportModule("torch.nn") : nullptr);
    const auto find = [](const Object& module, const char* name) {
      return PyErr_Occurred() ? nullptr : PyObject_GetAttrString(module.get(), name);
    };
    tensor = find(torch, "Tensor");
    parameter = find(nn, "Parameter");
    float32 = find(torch, "float32");
    float64 = find(torch, "float64");
    int32 = find(torch, "int32");
    int64 = find(torch, "int64");
    shape = PyUnicode_InternFromString("shape");
    dtype = PyUnicode_InternFromString("dtype");
    is_cpu = PyUnicode_InternFromString("is_cpu");
    is_neg = PyUnicode_InternFromString("is_neg");
    data_ptr = PyUnicode_InternFromString("data_ptr");
    stride = PyUnicode_InternFromString("stride");
    is_contiguous = PyUnicode_InternFromString("is_contiguous");
    contiguous = PyUnicode_InternFromString("contiguous");
    return !PyErr_Occurred();
  }
};

inline Torch torch;

// A plain tensor on the CPU, with one or two dimensions.
class Tensor {
 public:
  Tensor(PyObject* object, Py_ssize_t dims) : object_(Py_NewRef(object)) {
    PyObject* type = reinterpret_cast<PyObject*>(Py_TYPE(object));
    require(type == torch.tensor || type == torch.parameter);
    // A negated view shares the memory of its base, and has not changed the signs there.
    require(attribute(torch.is_cpu).get() == Py_True && call(torch.is_neg).get() == Py_False);
    const Object shape = attribute(torch.shape);
    require(PyTuple_Size(shape.get()) == dims);
    rows = dims == 2 ? integer(PyTuple_GetItem(shape.get(), 0)) : 1;
    columns = integer(PyTuple_GetItem(shape.get(), dims - 1));
    dtype = attribute(torch.dtype).get();
  }

  // A vector is one row.
  int64_t rows, columns;
  // Torch has one object for each dtype, which lives as long as it does.
  PyObject* dtype;

  template <typename T>
  const T* read() const {
    return static_cast<const T*>(address(object_.get(), rows > 0 && columns > 0));
  }

  // Makes this a contiguous copy, unless it is contiguous.
  template <typename T>
  const T* read_contiguous() {
    if (call(torch.is_contiguous).get() != Py_True) object_ = call(torch.contiguous);
    return read<T>();
  }

  std::vector<int64_t> strides() const {
    const Object strides = call(torch.stride);
    std::vector<int64_t> found;
    for (PyObject* stride : items(strides.get())) found.push_back(integer(stride));
    return found;
  }

  // Returns a tensor's data pointer. It declines a sparse or wrapped tensor, for which `data_ptr`
  // raises, and one whose pointer is null because it holds lazy zeros or its memory was freed.
  static void* address(PyObject* tensor, bool has_elements) {
    const Object number = own(PyObject_CallMethodObjArgs(tensor, torch.data_ptr, nullptr));
    void* data = PyLong_AsVoidPtr(number.get());
    require(data != nullptr || (!has_elements && !PyErr_Occurred()));
    return data;
  }

 private:
  Object attribute(PyObject* name) const { return own(PyObject_GetAttr(object_.get(), name)); }

  Object call(PyObject* name) const {
    return own(PyObject_CallMethodObjArgs(object_.get(), name, nullptr));
  }

  Object object_;
};

// Runs `body` with the GIL released. The GIL is not taken back in a destructor: at exit, Python
// ends a daemon thread that asks for it by unwinding the stack, and within a destructor that would
// abort the process.
template <typename Body>
void without_gil(const Body& body) {
  lacks_gil = true;
  PyThreadState* state = PyEval_SaveThread();
  std::exception_ptr failure;
  try {
    body();
  } catch (...) {
    failure = std::current_exception();
  }
  PyEval_RestoreThread(state);
  lacks_gil = false;
  if (failure) std::rethrow_exception(failure);
}

}  // namespace genten::python
