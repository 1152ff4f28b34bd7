"""A sparse tensor in which some of the stored entries count as unknown.

Least squares fills those in with the model's values. They already have their places in the layout,
so an MTTKRP costs no more than without them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ..kernels.allocation import copy_of
from ..kernels.sweep import Pass
from .base import Workspace
from .incomplete import FillingWorkspace, IncompleteTensor
from .layouts.folded import FoldedPlanner
from .layouts.sorted_copies import SortedCopies
from .sparse import SparseTensor


@dataclass(frozen=True)
class MaskedTensor(IncompleteTensor):
    """`stored` has zeros at `positions`, whose coordinates are `unknown`."""

    stored: SparseTensor
    positions: Tensor

    @classmethod
    def at(cls, x: SparseTensor, positions: Tensor, unknown: Tensor) -> Self:
        """Forgets the values at these positions, and shares all else with `x`."""
        stored = x.map_values(copy_of)
        stored.values.index_fill_(0, positions, 0)
        return cls(x.shape, stored, unknown, positions)

    @staticmethod
    def suits(x: SparseTensor) -> bool:
        """Says whether the layout holds each value only once, so that it can be changed."""
        return not isinstance(x.layout, SortedCopies)

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        return MaskedWorkspace(self, factors)


class MaskedWorkspace(FillingWorkspace):
    """Keeps the guesses among the stored values.

    Attributes:
        filled: the tensor that has them.
    """

    def __init__(self, tensor: MaskedTensor, factors: Sequence[Tensor]) -> None:
        self.filled = tensor.stored.map_values(copy_of)
        self._positions = tensor.positions
        guesses = self.filled.in_held_rows(tensor.positions)
        known = self.filled.workspace(factors)
        self._planner = known.planner
        super().__init__(known, guesses, 0.0)

    def _plan(self, mode: int, out: Tensor) -> Sequence[Pass]:
        return self._planner(mode, out)

    def _guess(self, values: Tensor) -> None:
        super()._guess(values)
        self.filled.values.index_copy_(0, self._positions, values)
        if isinstance(self._planner, FoldedPlanner):
            self._planner.forget()
