"""Stands in for Triton's CUDA driver. Its JIT, its compiler and its autotuner are the real ones."""

import contextlib
import functools
import itertools
import os
import random
import struct
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import CUDABackend

from . import ptx, stream
from .places import gpu_of

# The least that any GPU from sm_75 on gives a program without being asked.
_SHARED_BYTES = 48 << 10


def _flattened(kind, argument):
    """Yields the (type, value) of each parameter that is not a constant."""
    if isinstance(kind, tuple):
        for pair in zip(kind, argument, strict=True):
            yield from _flattened(*pair)
    elif kind != "constexpr":
        yield kind, argument


def _bits(kind, value):
    if kind.startswith("*"):
        return value.data_ptr()
    if kind.startswith("fp"):
        return int.from_bytes(struct.pack("<d" if kind == "fp64" else "<f", value), "little")
    return value % 2**64


def _extent(tensor):
    last = sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + tensor.itemsize * (last + 1) * bool(
        tensor.numel()
    )


class _Launcher:
    def __init__(self, source, metadata):
        self._kinds, self._metadata = tuple(source.signature.values()), metadata

    def __call__(self, x, y, z, _stream, code, _packed, _described, _enter, _exit, *arguments):
        assert (y, z) == (1, 1)
        parameters = list(_flattened(self._kinds, arguments))
        tensors = [value for kind, value in parameters if kind.startswith("*")]
        if set(map(gpu_of, tensors)) != {torch.device("cuda", stream.state.current_device)}:
            raise ptx.KernelFault("a pointer is not on the current device")
        # Triton appends two pointers to scratch memory, which no kernel of ours uses.
        bits = [*itertools.starmap(_bits, parameters), 0, 0]
        kernel = _loaded(Driver.edit(code), self._metadata.shared)

        def run():
            programs = Driver.shuffler.sample(range(x), min(x, Driver.most_programs or x))
            return kernel.run(programs, bits, list(map(_extent, tensors))), len(programs) / x

        stream.launch(stream.Launch(self._metadata.name, tensors, *run()), run)


_loaded = functools.cache(ptx.Kernel)


class _Utilities:
    def get_device_properties(self, device):
        return {"max_shared_mem": _SHARED_BYTES}

    def load_binary(self, name, binary, shared_bytes, device):
        """Returns a module, a function, the registers, the spills and the most threads."""
        return name, binary.decode(), 0, 0, 1024

    def unload_module(self, module):
        pass


class Driver:
    """What Triton asks of a driver.

    Attributes:
        architecture: the compute capability that kernels are compiled for.
        edit: changes a kernel's PTX before it runs, to plant a fault.
        most_programs: if set, only a sample of a launch runs. That serves counts, and no result.
        shuffler: chooses the order of the programs, which differs from launch to launch.
        trials: how many configurations the autotuner has timed.
    """

    architecture, edit, most_programs, shuffler, trials = 90, str, None, random.Random(0), 0
    launcher_cls, utils = _Launcher, _Utilities()

    def get_current_device(self):
        return self.architecture  # Triton keeps one compiled kernel for each

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, 32)

    def get_benchmarker(self):
        def time(call, quantiles):
            call()
            stream.wait("the autotuner")
            Driver.trials += 1
            return [Driver.trials * 7 % 5] * len(quantiles)

        return time


@contextlib.contextmanager
def set_to(**attributes):
    """Changes attributes of the driver for the length of a block."""
    with mock.patch.multiple(Driver, **attributes):
        yield


def install():
    # Triton's usual cache must never get these binaries, which are the PTX itself.
    os.environ["TRITON_CACHE_DIR"] = str(ptx.BUILD / "triton")
    CUDABackend.make_cubin = lambda self, code, *_: code.encode()
    triton.runtime.driver.set_active(Driver())
