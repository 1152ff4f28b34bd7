"""A sparse tensor in which some of the stored entries count as unknown.

Least squares fills those in with the model's values. They already have their places in the layout,
so an MTTKRP costs no more than without them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.sweep import Pass
from .base import Batches, Multiply, Workspace
from .disk.tensor import DiskTensor
from .incomplete import FillingWorkspace, IncompleteTensor
from .layouts.sorted_copies import SortedCopies
from .sparse import SparseTensor


@dataclass(frozen=True)
class MaskedTensor(IncompleteTensor):
    """A tensor whose stored entries at `positions` are unknown, and are read as zeros.

    `unknown` has the coordinates of those entries. `stored` itself keeps their true values, so that
    it need not be copied until it is used.
    """

    stored: SparseTensor | DiskTensor  # type: ignore[assignment]
    positions: Tensor
    keeps_precision = False

    def known(self) -> SparseTensor | DiskTensor:
        """Returns the tensor with zeros in the unknown entries. Its coordinates are shared."""
        return self.stored.with_values_at(self.positions, self.like.new_zeros(len(self.positions)))

    @property
    def values(self) -> Tensor:
        (values,) = self.value_parts()
        return values

    def value_parts(self) -> Iterator[Tensor]:
        return self.known().value_parts()

    def parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        return self.known().parts()

    def batches(self) -> Batches:
        return self.known().batches()

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        return self.known().unfolding_grams(dtype)

    def filled(self, guesses: Tensor) -> SparseTensor:
        assert isinstance(self.stored, SparseTensor)
        return self.stored.with_values_at(self.positions, guesses)

    def __post_init__(self) -> None:
        stored = self.stored
        vars(self).update(dtype=stored.dtype, device=stored.device, nnz=stored.nnz)
        vars(self).update(is_in_memory=stored.is_in_memory)

    @staticmethod
    def suits(x: SparseTensor) -> bool:
        """Says whether the layout holds each value only once, so that it can be changed."""
        return not isinstance(x.layout, SortedCopies)

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        return MaskedWorkspace(self, factors)


class MaskedWorkspace(FillingWorkspace):
    """A workspace that writes the guesses into a copy of the stored values.

    Attributes:
        filled: the copy of the tensor that has the guesses in its unknown entries.
    """

    def __init__(self, tensor: MaskedTensor, factors: Sequence[Tensor]) -> None:
        self.filled = tensor.known()
        self._positions = tensor.positions
        guesses = self.filled.in_held_rows(tensor.positions)
        super().__init__(self.filled.workspace(factors), guesses, 0.0)

    def _plan(self, mode: int, out: Tensor) -> Sequence[Pass]:
        return self._known._plan(mode, out)

    def _guess(self, values: Tensor) -> None:
        super()._guess(values)
        self.filled.write_values_at(self._positions, values)
        # Any partial product was computed from the old guesses, so it is dropped.
        self.phase = None
