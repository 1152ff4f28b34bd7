"""How much memory a run takes, and whether there is that much."""

from collections.abc import Sequence

from torch import Tensor

from ..kernels.allocation import check_fits
from ..support import checks
from ..tensors.base import SolverTensor
from ..tensors.coo import Coo
from ..tensors.dimension_tree import room_entries
from ..tensors.disk.tensor import DiskTensor

# The code that a first run loads, its buffers, and what the allocator keeps of small arrays.
_FIXED_BYTES = 64 << 20
# The allocator may keep the memory of freed factors, up to about this much.
_MOST_KEPT_BYTES = 192 << 20


def model_bytes(shape: Sequence[int], rank: int, itemsize: int) -> int:
    """Counts what a run holds beside the tensor: its start, factors and rank × rank work."""
    return 2 * sum(shape) * rank * itemsize + (len(shape) + 4) * rank * rank * 8


def run_bytes(x: Coo | DiskTensor | Tensor, rank: int) -> int:
    """Estimates the peak of `cp_als` from above, with the input, its layout and the model."""
    size = checks.working_dtype(x.dtype).itemsize
    if isinstance(x, Tensor):
        partial = min(room_entries(x.shape, rank, size), x.numel() * rank / max(*x.shape, 1))
        # A file is mapped into memory while it is copied.
        held = (2 * x.numel() + int(partial)) * size
    else:
        # The input has 8-byte indices, and the prepared copy 4-byte ones.
        held = x.nnz * (12 * len(x.shape) + 2 * size)
        held += held // 4  # for folded modes and the working set
    if isinstance(x, DiskTensor):
        held = min(held, x.budget.size // 2)
    model = model_bytes(x.shape, rank, size) * 3 // 2
    return _FIXED_BYTES + held + model + min(model, _MOST_KEPT_BYTES)


def check_lengths_are_positive(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise ValueError(f"x has shape {shape}, but every mode needs a length of at least 1")


def check_memory(tensor: SolverTensor | Coo, rank: int) -> None:
    """Refuses a run whose factors are sure not to fit in memory."""
    check_lengths_are_positive(tensor.shape)
    lengths = tensor.shape if isinstance(tensor, Coo) else tensor.ownership.lengths
    needed = model_bytes(lengths, rank, checks.working_dtype(tensor.dtype).itemsize)
    check_fits(f"rank {rank} on shape {tensor.shape}", needed, tensor.device)
