"""Sizes in memory: how wide an index should be, and how to name a number of bytes."""

import torch


def describe_bytes(count: int) -> str:
    """Writes a size in MB or GB, for a message."""
    if count < 10**9:
        return f"{-(-count // 10**6)} MB"
    return f"{count // 10**9:,}.{count // 10**8 % 10} GB"


def index_dtype(bound: int) -> torch.dtype:
    """Returns the narrowest dtype for indices below `bound`."""
    return torch.int32 if bound < 2**31 else torch.int64
