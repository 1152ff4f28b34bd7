"""All that a solver knows of a tensor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ..kernels.allocation import empty
from ..support.team import ALONE, Team

# A function of each value alone: a cast or a scaling.
ValueMap = Callable[[Tensor], Tensor]


@dataclass
class Sweep:
    """Working copies of the factors, laid out for one tensor, and MTTKRP on them.

    `mttkrp(mode)` overwrites `factors[mode]` with its result, which the caller then turns into the
    new factor in place. The caller changes no other factor, so a tensor may carry partial products
    from one call to the next.

    `rows[mode]`, unless it is None, lists the only rows that `factors[mode]` holds. The tensor's
    other slices are empty, or belong to other processes.
    """

    factors: list[Tensor]
    rows: Sequence[Tensor | None]
    mttkrp: Callable[[int], object]


class SolverTensor(ABC):
    shape: tuple[int, ...]

    @property
    def team(self) -> Team:
        return ALONE

    @property
    @abstractmethod
    def values(self) -> Tensor:
        """Every value that this process stores, once, as a float32 or float64 vector."""

    @abstractmethod
    def coordinate(self, position: int) -> tuple[int, ...]:
        """Where `values[position]` is."""

    @abstractmethod
    def map_values(self, function: ValueMap) -> Self:
        """The same entries with other values. The coordinates are shared."""

    @abstractmethod
    def sweep(self, factors: Sequence[Tensor]) -> Sweep: ...

    @abstractmethod
    def unfolding_gram(self, mode: int) -> Callable[[Tensor], Tensor]:
        """The map Q -> X Xᵀ Q in float64, where X is the unfolding along `mode`."""


def expand_rows(matrix: Tensor, rows: Tensor | None, length: int) -> Tensor:
    """Puts the rows of a `Sweep`'s matrix back among the empty ones."""
    if rows is None:
        return matrix
    full = empty(length, matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    return full.zero_().index_copy_(0, rows, matrix)
