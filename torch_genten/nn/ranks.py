"""The check of a module's rank."""

from typing import Any

import torch

from ..kernels.allocation import check_fits
from ..support import checks


def check_rank(rank: Any, entries: int, device: Any, dtype: torch.dtype | None) -> int:
    """Returns `rank` if it is valid, and that many components of `entries` fit in memory."""
    rank, like = checks.check_integer("rank", rank, 1), torch.empty(0, device=device, dtype=dtype)
    check_fits(f"rank {rank}", rank * entries * like.itemsize, like.device)
    return rank
