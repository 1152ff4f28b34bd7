"""The layouts of the paper's two algorithms, and what every layout offers."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ...kernels import sorting
from ...kernels.allocation import copy_of
from ...kernels.choice import kernels_for
from ...support.memory import index_dtype
from ..base import ValueMap
from ..coo import Coo


@dataclass(frozen=True)
class Layout(ABC):
    """Nonzeros, each coordinate once, in memory of their own."""

    indices: Tensor
    values: Tensor

    @abstractmethod
    def mttkrp(self, matrices: Sequence[Tensor], mode: int) -> None:
        """Overwrites `matrices[mode]`. All matrices are contiguous, and equally wide."""

    def bind(self, matrices: Sequence[Tensor]) -> Callable[[int], None]:
        """`mttkrp` under the terms of a `Sweep`."""
        return functools.partial(self.mttkrp, matrices)

    def coordinates(self) -> Tensor:
        """The (order, nnz) coordinates of `values`."""
        return self.indices

    def map_values(self, function: ValueMap) -> Self:
        return dataclasses.replace(self, values=function(self.values))

    def tensors(self) -> Iterator[Tensor]:
        """All that the layout holds."""
        yield from (self.indices, self.values)


def without(matrices: Sequence[Tensor], mode: int) -> list[Tensor]:
    return [*matrices[:mode], *matrices[mode + 1 :]]


@dataclass(frozen=True)
class Blocked(Layout):
    @classmethod
    def of(cls, coo: Coo) -> Self:
        return cls(copy_of(coo.indices, index_dtype(max(coo.shape))), copy_of(coo.values))

    def mttkrp(self, matrices: Sequence[Tensor], mode: int) -> None:
        kernels_for(self.values.device).blocked(
            self.indices, self.values, without(matrices, mode), mode, matrices[mode]
        )


@dataclass(frozen=True)
class Permuted(Layout):
    perms: tuple[Tensor, ...]

    @classmethod
    def of(cls, coo: Coo) -> Self:
        # Side by side, a nonzero's coordinates cost one cache miss in place of one each.
        indices = copy_of(coo.indices.T, index_dtype(max(coo.shape))).T
        perms = tuple(map(sorting.argsort, coo.indices, coo.shape))
        return cls(indices, copy_of(coo.values), perms)

    def mttkrp(self, matrices: Sequence[Tensor], mode: int) -> None:
        kernels_for(self.values.device).permuted(
            self.indices,
            self.values,
            without(matrices, mode),
            mode,
            self.perms[mode],
            matrices[mode],
        )

    def tensors(self) -> Iterator[Tensor]:
        yield from (*super().tensors(), *self.perms)
