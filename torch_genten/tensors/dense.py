"""A dense tensor, as the solvers use it."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from ..kernels.allocation import copy_of
from ..kernels.precision import float64_device, in_working_dtype
from ..ops import dense
from ..support import checks
from .base import SolverTensor, ValueMap, Workspace


@dataclass(frozen=True)
class DenseTensor(SolverTensor):
    shape: tuple[int, ...]
    entries: Tensor

    @classmethod
    def of(cls, x: Tensor) -> Self:
        checks.check_order("x", x.dim())
        checks.check_real("x", x.dtype)
        return cls(tuple(x.shape), in_working_dtype(x.detach()).contiguous())

    @property
    def values(self) -> Tensor:
        return self.entries.view(-1)

    def coordinate(self, position: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(position, self.shape)))

    def map_values(self, function: ValueMap) -> Self:
        return dataclasses.replace(self, entries=function(self.entries))

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        factors = [copy_of(factor) for factor in factors]
        split = dense.balanced_split(self.shape)
        partials: dict[bool, Tensor] = {}
        ready: bool | None = None

        def mttkrp(mode: int, out: Tensor) -> None:
            nonlocal ready
            left = mode < split
            # A side's partial result holds until a factor of the other side changes.
            if ready != left:
                partials[left] = dense.contract_other_side(
                    self.entries, factors, split, left, partials.get(left)
                )
                ready = left
            side, position = dense.side_of(mode, split)
            out.copy_(dense.contract_within_side(partials[left], factors[side], position))

        return Workspace(factors, factors[0].shape[1], [None] * len(factors), mttkrp)

    def unfolding_gram(self, mode: int) -> Callable[[Tensor], Tensor]:
        unfolding = self.entries.to(float64_device(self.entries.device))
        unfolding = unfolding.movedim(mode, 0).flatten(1).double()
        if len(unfolding) > unfolding.shape[1]:
            return lambda vectors: unfolding @ (unfolding.T @ vectors)
        return (unfolding @ unfolding.T).matmul
