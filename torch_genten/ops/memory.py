"""Allocates tensors in the forms that the kernels read fastest."""

import torch
from torch import Tensor

from .extension import native
from .machine import CACHE_LINE

_HUGE_PAGE_MINIMUM = 4 << 20


def empty(*size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.empty`, on huge pages if it is large."""
    tensor = torch.empty(size, dtype=dtype, device=device)
    if tensor.nbytes >= _HUGE_PAGE_MINIMUM and tensor.is_cpu:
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
