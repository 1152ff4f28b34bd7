"""What every layout offers."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ...kernels import sorting
from ..base import Planner, ValueMap, in_one_pass
from ..coo import Coo, without


@dataclass(frozen=True)
class Layout(ABC):
    """Nonzeros in an order that suits a kernel, with whatever guides the kernel through them.

    `stored` has each coordinate once, in memory of its own.
    """

    stored: Coo

    @abstractmethod
    def mttkrp(self, others: Sequence[Tensor], mode: int, out: Tensor) -> None:
        """Overwrites `out`. It and the other modes' factors are contiguous, and equally wide."""

    def bind(self, matrices: Sequence[Tensor]) -> Planner:
        """Plans `mttkrp` on these factors, under the terms of a `Workspace`."""
        return in_one_pass(lambda mode, out: self.mttkrp(without(matrices, mode), mode, out))

    def coordinates(self, positions: Tensor | None = None) -> Tensor:
        """Returns the (order, n) coordinates of the stored values at these positions, or of all."""
        return (
            self.stored.indices
            if positions is None
            else sorting.take_columns(self.stored.indices, positions)
        )

    def map_values(self, function: ValueMap) -> Self:
        """Returns the same layout with other values."""
        stored = self.stored._replace(values=function(self.stored.values))
        return dataclasses.replace(self, stored=stored)

    def tensors(self) -> Iterator[Tensor]:
        """Yields all that the layout holds."""
        yield from (self.stored.indices, self.stored.values)
