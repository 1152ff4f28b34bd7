"""The lengths of a factor's columns."""

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.precision import widest_dtype
from ...support.process_group import ONE_PROCESS, ProcessGroup

# Up to this rank, our kernel for a whole Gram matrix is faster than torch's norms of the columns.
_GRAM_RANK = 64
# That holds only for a factor with at least this many entries.
_GRAM_ENTRIES = 1 << 14


def column_lengths(factor: Tensor, group: ProcessGroup = ONE_PROCESS) -> Tensor:
    """Returns each column's length, in the widest dtype, over the rows of all the processes."""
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
    """Returns the multiples that give all of a component's columns the same length.

    `lengths` and the result are (modes, rank). The common length is the geometric mean, so the
    model does not change.
    """
    common = lengths.log().mean(0).exp()
    return torch.where(common > 0, common / lengths, 1)
