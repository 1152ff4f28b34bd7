"""TensorLy's `mask` on a sparse tensor: the unknown cells are listed, and the model fills them."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..tensors import PreparedTensor
from ..tensors.coo import Coo, checked_coo, coalesce
from ..tensors.incomplete import outside
from .numpy_habits import as_tensor
from .operand import Operand, is_sparse

# A mask may always leave this many cells unknown.
_MOST_UNKNOWN = 1 << 24
# On a large tensor it may leave more: up to this many for each stored entry.
_MOST_PER_ENTRY = 10


class Mask:
    """A placeholder for `mask` and `1 - mask` in TensorLy's code.

    It holds no data, since the `MaskedOperand` lists the unknown cells.
    """

    def __rsub__(self, one: int) -> Self:
        return self


class Filling(NamedTuple):
    """What `cp_to_tensor` gives under a `Mask`: the model, not yet evaluated."""

    weights: Tensor | None
    factors: Sequence[Tensor]


class MaskedOperand(Operand):
    """The known entries, with guesses in the unknown cells that begin as zeros."""

    def __init__(self, x: Tensor | PreparedTensor, mask: Any, rank: int) -> None:
        if isinstance(x, Tensor) and x.requires_grad:
            raise ValueError("mask on a sparse tensor passes no gradient back; pass x.detach()")
        entries = _entries_of(x)
        most = max(_MOST_UNKNOWN, _MOST_PER_ENTRY * entries.nnz)
        unknown = _unknown_cells(mask, entries.shape, most).to(x.device)
        super().__init__(outside(entries, unknown), rank)
        self.unknown = unknown
        self._guesses = Coo(unknown, self.values.new_zeros(unknown.shape[1]), self.shape)

    def mttkrp(self, factors: Sequence[Tensor], mode: int, weights: Tensor | None) -> Tensor:
        indices, guesses, _ = self._guesses
        filled = torch.ops.genten.mttkrp(indices, guesses, list(factors), mode, weights)
        return super().mttkrp(factors, mode, weights) + filled

    # TensorLy fills in by `tensor * mask + cp_to_tensor(model, mask=1 - mask)`.
    def __mul__(self, mask: Mask) -> Self:
        return self

    def __add__(self, model: Filling) -> Self:
        guesses = torch.ops.genten.cp_values(self._guesses.indices, model.factors, model.weights)
        filled = copy.copy(self)
        filled._guesses = self._guesses._replace(values=guesses)
        filled.values = torch.cat([self.tensor.values, guesses])
        return filled


def _entries_of(x: Tensor | PreparedTensor) -> Coo:
    return (
        x._entries("TensorLy")
        if isinstance(x, PreparedTensor)
        else coalesce(checked_coo(x).widened())
    )


def _unknown_cells(mask: Any, shape: tuple[int, ...], most: int) -> Tensor:
    """Returns the coordinates at which a mask, dense or sparse, is 0."""
    mask = as_tensor(mask)
    if not isinstance(mask, Tensor | PreparedTensor):
        raise TypeError(f"mask must be a tensor, but it is a {type(mask).__name__}")
    if tuple(mask.shape) != shape:
        raise ValueError(f"mask has shape {tuple(mask.shape)}, but the tensor has {shape}")
    stored = _entries_of(mask) if is_sparse(mask) else None
    flags = mask if stored is None else stored.values
    assert isinstance(flags, Tensor)
    known = flags == 1
    if not (known | (flags == 0)).all():
        raise ValueError("mask must hold only 0 and 1 on a sparse tensor, which takes no weights")
    count = math.prod(shape) - int(known.count_nonzero())
    if count > most:
        raise ValueError(
            f"mask leaves {count:,} cells unknown, and at most {most:,} can be listed. If only the "
            "stored entries are known, use torch_genten.cp_complete."
        )
    if stored is None:
        return (~known).nonzero().T.contiguous()
    # A dense array is affordable here: each of its cells is either stored in the mask or unknown,
    # and the number of unknown cells has just been checked.
    unknown = known.new_ones(shape).index_put_(tuple(stored.indices.long()), ~known)
    return unknown.nonzero().T.contiguous()
