"""The lengths of a factor's columns."""

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.precision import widest_dtype
from ...support.process_group import ONE_PROCESS, ProcessGroup

# Up to this rank, and from this many entries on, our kernel for a whole Gram matrix is faster than
# torch's norms of the columns.
_GRAM_RANK, _GRAM_ENTRIES = 64, 1 << 14


def column_lengths(factor: Tensor, group: ProcessGroup = ONE_PROCESS) -> Tensor:
    """Returns the length of each column, in the widest dtype. Each member has some of the rows."""
    return group.hypot(_own_lengths(factor))


def _own_lengths(factor: Tensor) -> Tensor:
    kernels = kernels_for(factor.device)
    limits = torch.finfo(factor.dtype)
    if factor.shape[1] <= _GRAM_RANK and factor.numel() >= _GRAM_ENTRIES:
        squares = kernels.gram(factor).diagonal()
        if kernels.asynchronous:
            # A GPU sums in the widest dtype anyway, and testing the range would wait for it.
            return squares.sqrt()
        if ((squares < limits.max) & (squares > limits.tiny**0.5)).all():
            return squares.sqrt()
    return torch.linalg.vector_norm(factor, dim=0, dtype=widest_dtype(factor.device))


def balancing_multiples(lengths: Tensor) -> Tensor:
    """From (modes, rank) lengths, finds the multiples that make a component's columns as long."""
    common = lengths.log().mean(0).exp()
    return torch.where(common > 0, common / lengths, 1)
