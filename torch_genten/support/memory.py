"""Sizes in memory: how wide an index or a row should be, and how to name a number of bytes."""

import torch

from .machine import CACHE_LINE


def describe_bytes(count: int) -> str:
    """Writes a size in MB or GB, for a message."""
    if count < 10**9:
        return f"{-(-count // 10**6)} MB"
    return f"{count // 10**9:,}.{count // 10**8 % 10} GB"


def index_dtype(bound: int) -> torch.dtype:
    """Returns the narrowest dtype for indices below `bound`."""
    return torch.int32 if bound < 2**31 else torch.int64


def padded_rank(rank: int, dtype: torch.dtype) -> int:
    """Returns the width at which no row of a factor straddles more cache lines than it must."""
    line = CACHE_LINE // dtype.itemsize
    return 1 << (rank - 1).bit_length() if rank <= line else -(-rank // line) * line
