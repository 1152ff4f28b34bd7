// The Python module. Importing it registers the operators of bindings.cpp. Its own functions bypass
// torch's dispatcher, either because they only manage threads or because it would be too slow.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <cstdlib>
#include <cstring>
#include <vector>

#include "float_mode.h"
#include "python_partials.h"
#include "region.h"
#include "rehearsal.h"
#include "serial_blas.h"

namespace {

// call_in_region(function, threads) returns function().
PyObject* call_in_region(PyObject*, PyObject* arguments) {
  PyObject *function, *result = nullptr;
  int threads;
  if (!PyArg_ParseTuple(arguments, "Oi", &function, &threads)) return nullptr;
  const genten::SerialBlas serial;
  genten::PersistentRegion::host(threads, [&] { result = PyObject_CallNoArgs(function); });
  return result;
}

// rehearse(function) calls function(), and returns the log of a `Rehearsal` as bytes.
PyObject* rehearse(PyObject*, PyObject* function) {
  genten::Rehearsal rehearsal;
  PyObject* result = PyObject_CallNoArgs(function);
  if (result == nullptr) return nullptr;
  Py_DECREF(result);
  return PyBytes_FromStringAndSize(reinterpret_cast<char*>(rehearsal.log.data()),
                                   rehearsal.log.size() * sizeof(double));
}

PyObject* has_openmp(PyObject*, PyObject*) { return PyBool_FromLong(genten::kHasOpenMp); }

// Says whether an environment variable chooses the kernels or the instruction set. Every call of an
// operator asks this, and `os.environ` would take a tenth of a small batch's time.
PyObject* environment_chooses(PyObject*, PyObject*) {
  return PyBool_FromLong(std::getenv("GENTEN_KERNELS") || std::getenv("GENTEN_CPU_CAPABILITY"));
}

PyObject* reaches_mkl(PyObject*, PyObject*) {
  return PyBool_FromLong(genten::SerialBlas::reaches_mkl());
}

#ifdef _OPENMP
// exchange_flush_bits(modes) takes a 64-bit word for each OpenMP thread, as bytes. It gives each
// thread the flush bits of its word, and returns the words that undo this. Only OpenMP promises the
// same threads twice, so a build without it has no such function.
PyObject* exchange_flush_bits(PyObject*, PyObject* argument) {
  char* bytes;
  Py_ssize_t size;
  if (PyBytes_AsStringAndSize(argument, &bytes, &size) != 0) return nullptr;
  const int threads = static_cast<int>(size / sizeof(uint64_t));
  std::vector<uint64_t> modes(threads);
  std::memcpy(modes.data(), bytes, threads * sizeof(uint64_t));
  const auto exchange = [&](int k) { modes[k] = genten::exchange_flush_bits(modes[k]); };
  if (threads == 1 || genten::PersistentRegion::led_by_this_thread()) {
    exchange(0);
  } else {
#pragma omp parallel num_threads(threads)
    exchange(omp_get_thread_num());
  }
  return PyBytes_FromStringAndSize(reinterpret_cast<char*>(modes.data()), size);
}
#endif

}  // namespace

PyMODINIT_FUNC PyInit__C() {
  if (!genten::python::torch.look_up()) return nullptr;
  const auto partials =
      reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(genten::python::partials));
  static PyMethodDef methods[] = {
      {"call_in_region", call_in_region, METH_VARARGS, nullptr},
      {"rehearse", rehearse, METH_O, nullptr},
      {"has_openmp", has_openmp, METH_NOARGS, nullptr},
      {"partials", partials, METH_FASTCALL, nullptr},
      {"environment_chooses", environment_chooses, METH_NOARGS, nullptr},
      {"reaches_mkl", reaches_mkl, METH_NOARGS, nullptr},
#ifdef _OPENMP
      {"exchange_flush_bits", exchange_flush_bits, METH_O, nullptr},
#endif
      {nullptr, nullptr, 0, nullptr}};
  static PyModuleDef definition{
      PyModuleDef_HEAD_INIT, "_C", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};
  return PyModule_Create(&definition);
}
