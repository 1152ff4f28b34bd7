"""How much memory a run takes, and whether there is that much."""

import math
from collections.abc import Sequence

from torch import Tensor

from ...kernels.allocation import check_fits
from ...support import checks
from ...tensors.base import SolverTensor
from ...tensors.coo import Coo


def _model_bytes(shape: Sequence[int], rank: int, itemsize: int) -> int:
    """Counts what a run holds beside the tensor: its start, factors and rank × rank work."""
    return 2 * sum(shape) * rank * itemsize + (len(shape) + 4) * rank * rank * 8


def run_bytes(x: Coo | Tensor, rank: int) -> int:
    """Estimates the memory of `cp_als`, with the input, its prepared copy and the model."""
    values = x if isinstance(x, Tensor) else x.values
    size = checks.working_dtype(values.dtype).itemsize
    if isinstance(x, Tensor):
        held = x.numel() * size + 4 * math.isqrt(x.numel()) * rank * size
    else:
        # Narrow indices are made once while laying out, and once to keep.
        held = x.nnz * (16 * len(x.shape) + 2 * size)
    return held + _model_bytes(x.shape, rank, size) * 3 // 2


def check_memory(tensor: SolverTensor | Coo, rank: int) -> None:
    """Refuses what is sure not to fit."""
    if 0 in tensor.shape:
        raise ValueError(f"x has shape {tensor.shape}, but every mode needs a length of at least 1")
    needed = _model_bytes(tensor.shape, rank, checks.working_dtype(tensor.values.dtype).itemsize)
    check_fits(f"rank {rank} on shape {tensor.shape}", needed, tensor.values.device)
