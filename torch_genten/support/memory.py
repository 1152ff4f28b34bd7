"""Memory: how wide an index should be, how to name a size, and how to tell that it has run out."""

import contextlib
import errno
import re
from pathlib import Path

import torch

from .machine import memory_bytes

# Phrases by which a `RuntimeError` reports a failed allocation. They come from torch, C++, Python's
# threads and NVIDIA's libraries.
_NO_MEMORY = re.compile(
    "allocate memory|not enough memory|bad_alloc|can't start new thread|ALLOC(ATION)?_FAILED"
)


def is_out_of_memory(error: BaseException) -> bool:
    """Says whether an error of any class comes from an allocation that has failed."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))


def describe_lack(error: BaseException) -> str:
    """Describes an out-of-memory error in one line."""
    text = str(error).partition("\n")[0]
    if isinstance(error, MemoryError | torch.OutOfMemoryError) and "memory" in text:
        return text
    asked = re.search(r"allocate (\d+) bytes", text)
    more = f" when {describe_bytes(int(asked[1]))} more were needed" if asked else ""
    return f"out of memory{more}; this process may have {describe_bytes(memory_bytes())} in all"


def peak_bytes() -> int:
    """Returns the most memory that this process has held, or 0 if the system does not say."""
    with contextlib.suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes()):
            return int(found[1]) << 10
    return 0


def describe_bytes(count: int) -> str:
    """Writes a size in MB or GB, for a message."""
    if count < 10**9:
        return f"{-(-count // 10**6)} MB"
    return f"{count // 10**9:,}.{count // 10**8 % 10} GB"


def index_dtype(bound: int) -> torch.dtype:
    """Returns the narrowest dtype for indices below `bound`."""
    return torch.int32 if bound < 2**31 else torch.int64
