"""The CPU's threads during a solver's run. Every block here leaves them as it found them."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import torch

from . import extension
from .choice import kernels_for
from .cpp import CppKernels

T = TypeVar("T")

# Work on fewer entries than this hardly ever uses a second thread. For such work this module does
# not touch OpenMP either, so that it keeps working in a forked child.
_MIN_PARALLEL_ENTRIES = 1 << 17
_FLUSH_EVERYTHING = b"\xff" * 8


@contextlib.contextmanager
def flushing_subnormals(device: torch.device, entries: int) -> Iterator[None]:
    """Makes torch's own operators take subnormal numbers for zero, as our C++ kernels always do.

    `entries` is the size of the work. The mode is set on all threads or on none, since one that
    started within the block would inherit it, and keep it for good.
    """
    if device.type != "cpu" or entries < _MIN_PARALLEL_ENTRIES or not extension.HAS_OPENMP:
        yield
        return
    before = extension.module.exchange_flush_bits(_FLUSH_EVERYTHING * torch.get_num_threads())
    try:
        yield
    finally:
        extension.module.exchange_flush_bits(before)


@dataclass(frozen=True)
class PersistentRegion:
    """Runs a function within one OpenMP region, if `threads` is above 1; see csrc/region.h.

    Within one region, our kernels are hardly slowed by another busy process. But torch's own
    operators run on one thread there, so it suits only work in which those are brief.
    """

    threads: int = 1

    @classmethod
    def for_work(cls, device: torch.device, entries: int) -> "PersistentRegion":
        """Returns a region of all threads if the C++ kernels would share out this much work."""
        threaded = entries >= _MIN_PARALLEL_ENTRIES and isinstance(kernels_for(device), CppKernels)
        # A persistent region must hold MKL to one thread; see csrc/serial_blas.h.
        safe = threaded and (
            extension.module.reaches_mkl() or not torch.backends.mkl.is_available()
        )
        return cls(torch.get_num_threads() if safe and extension.HAS_OPENMP else 1)

    def run(self, function: Callable[[], T]) -> T:
        """Returns `function()`."""
        if self.threads == 1:
            return function()
        return extension.module.call_in_region(function, self.threads)
