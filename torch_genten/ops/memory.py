"""Allocates tensors in the forms that the kernels read fastest, and refuses what cannot fit."""

import math

import torch
from torch import Tensor

from .extension import native
from .machine import CACHE_LINE, memory_bytes

_HUGE_PAGE_MINIMUM = 4 << 20


def describe_bytes(count: int) -> str:
    if count < 10**9:
        return f"{-(-count // 10**6)} MB"
    return f"{count // 10**9:,}.{count // 10**8 % 10} GB"


def check_fits(what: str, needed: int, device: torch.device) -> None:
    """The system may grant more than it has, and kill the process later. A GPU just refuses."""
    if device.type == "cpu" and needed > memory_bytes():
        raise MemoryError(
            f"{what} needs at least {describe_bytes(needed)} of memory, "
            f"but there are {describe_bytes(memory_bytes())}"
        )


def empty(*size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, on huge pages if it is large."""
    needed = math.prod(size) * dtype.itemsize
    if needed < _HUGE_PAGE_MINIMUM or device.type != "cpu":
        return torch.empty(size, dtype=dtype, device=device)
    check_fits(f"an array of shape {size}", needed, device)
    tensor = torch.empty(size, dtype=dtype, device=device)
    native.advise_huge_pages(tensor)
    return tensor


def copy_of(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A contiguous copy."""
    return empty(*tensor.shape, dtype=dtype or tensor.dtype, device=tensor.device).copy_(tensor)


def index_dtype(bound: int) -> torch.dtype:
    """The narrowest dtype for indices below `bound`."""
    return torch.int32 if bound < 2**31 else torch.int64


def padded_rank(rank: int, dtype: torch.dtype) -> int:
    """The width at which no row of a factor straddles more cache lines than it must."""
    line = CACHE_LINE // dtype.itemsize
    return 1 << (rank - 1).bit_length() if rank <= line else -(-rank // line) * line


def new_empty(like: Tensor, *size: int) -> Tensor:
    return empty(*size, dtype=like.dtype, device=like.device)
