"""Allocates tensors in the forms that the kernels read fastest, and refuses what cannot fit."""

import math
import mmap

import torch
from torch import Tensor

from ..support.machine import memory_bytes
from ..support.memory import describe_bytes
from . import extension

_HUGE_PAGE_MINIMUM = 4 << 20
_MAPPED_MINIMUM = 1 << 14


def check_fits(what: str, needed: int, device: torch.device) -> None:
    """Raises `MemoryError` if `needed` bytes exceed the machine's memory.

    The operating system might grant such an allocation, and kill the process later. Only the CPU is
    checked, since a GPU's allocator fails at once.
    """
    if device.type == "cpu" and needed > memory_bytes():
        raise MemoryError(
            f"{what} needs at least {describe_bytes(needed)} of memory, "
            f"but there are {describe_bytes(memory_bytes())}"
        )


def empty(*size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Allocates as `torch.empty` does, but on huge pages if the tensor is large."""
    needed = math.prod(size) * dtype.itemsize
    if needed < _HUGE_PAGE_MINIMUM or device.type != "cpu":
        return torch.empty(size, dtype=dtype, device=device)
    check_fits(f"an array of shape {size}", needed, device)
    tensor = torch.empty(size, dtype=dtype, device=device)
    if not extension.LACK:
        extension.native.advise_huge_pages.default(tensor)
    return tensor


def copy_of(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Makes a contiguous copy."""
    return empty(*tensor.shape, dtype=dtype or tensor.dtype, device=tensor.device).copy_(tensor)


def returnable_memory(size: int) -> "mmap.mmap | bytearray":
    """Allocates bytes that go back to the system when they are freed, unlike the heap's."""
    return (
        mmap.mmap(-1, size, access=mmap.ACCESS_COPY) if size >= _MAPPED_MINIMUM else bytearray(size)
    )


def returnable_copy(tensor: Tensor) -> Tensor:
    """Copies a CPU tensor into `returnable_memory`, as one of many that are joined later."""
    if tensor.nbytes < _MAPPED_MINIMUM:
        return copy_of(tensor)
    flat = torch.frombuffer(returnable_memory(tensor.nbytes), dtype=tensor.dtype)
    return flat.view(tensor.shape).copy_(tensor)


def new_empty(like: Tensor, *size: int) -> Tensor:
    return empty(*size, dtype=like.dtype, device=like.device)
