"""What TensorLy's solvers get in place of a sparse tensor, for the length of one call."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels.bounds import check_bounds
from ..ops.torch_private import stored_entries
from ..solvers.data import check_finite
from ..solvers.memory import check_memory
from ..support import checks
from ..tensors import PreparedTensor, prepare_in_memory
from ..tensors.coo import Coo, checked_coo, coalesce


def is_sparse(x: Any) -> bool:
    return x.layout != torch.strided if isinstance(x, Tensor) else isinstance(x, PreparedTensor)


def summed_values(x: Tensor | PreparedTensor) -> Tensor:
    """Returns the value of each stored cell, with repeats added up."""
    if isinstance(x, PreparedTensor):
        return x._in_memory("TensorLy").values
    if x.requires_grad:
        checks.check_sparse(x)
        checks.check_real("x", x.dtype)
        check_bounds(stored_entries(x)[0], x.shape)
        return x.coalesce().values()
    return coalesce(checked_coo(x, least_order=1).widened()).values


class Operand:
    """A sparse tensor in disguise, with a shape, a dtype, a device and an MTTKRP.

    It has no arithmetic, so TensorLy's code cannot make it dense by accident.
    """

    def __init__(self, x: Tensor | PreparedTensor | Coo, rank: int) -> None:
        # Without `no_grad`, preparing would warn of a lost gradient. `_tracked` keeps it.
        with torch.no_grad():
            self.prepared = x if isinstance(x, PreparedTensor) else prepare_in_memory(x, rank=rank)
        self.tensor = self.prepared._in_memory("TensorLy", rank)
        check_memory(self.tensor, rank)
        check_finite(self.tensor)
        like = self.tensor.values
        self.shape, self.dtype, self.device = self.tensor.shape, like.dtype, like.device
        # A prepared tensor passes no gradient back to its values.
        self._tracked = x if isinstance(x, Tensor) and x.requires_grad else None
        self.values = like if self._tracked is None else summed_values(self._tracked)

    def mttkrp(self, factors: Sequence[Tensor], mode: int, weights: Tensor | None) -> Tensor:
        if self._tracked is not None:
            return torch.ops.genten.mttkrp(self._tracked, factors, mode, weights)
        return self.prepared._mttkrp_as(self.dtype, factors, mode, weights)


class Unfolding(NamedTuple):
    """A placeholder that `tensorly.unfold` returns for an operand, and that `SparseSvd` takes."""

    operand: Operand
    mode: int

    @property
    def dtype(self) -> torch.dtype:
        return self.operand.dtype
