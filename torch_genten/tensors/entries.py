"""Observed entries: fixed coordinates, at which solvers work with ever new values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..kernels import cpu, sorting
from ..kernels.allocation import copy_of, new_empty
from ..kernels.choice import kernels_for, on_host
from ..ops.sparse import trusted_cp_values
from ..support.memory import index_dtype
from .coo import Coo
from .layouts.base import Blocked, without
from .sparse import SparseTensor


@dataclass(frozen=True)
class Entries:
    """The coordinates are in range, and the factors that the methods take are contiguous."""

    indices: Tensor
    values: Tensor
    shape: tuple[int, ...]

    @classmethod
    def of(cls, coo: Coo) -> Self:
        return cls(
            copy_of(coo.indices, index_dtype(max(coo.shape))), copy_of(coo.values), coo.shape
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def mostly_zeros(self) -> bool:
        return 10 * len(self) < math.prod(self.shape)

    def coordinate(self, position: int) -> tuple[int, ...]:
        return tuple(self.indices[:, position].tolist())

    def as_tensor(self) -> SparseTensor:
        """With zeros elsewhere. It shares this memory."""
        rows = (None,) * len(self.shape)
        return SparseTensor(self.shape, Blocked(self.indices, self.values), rows)

    def select(self, positions: Tensor) -> Self:
        indices = sorting.take_columns(self.indices, positions)
        return type(self)(indices, sorting.take(self.values, positions), self.shape)

    def observed_rows(self, mode: int) -> Tensor:
        """A flag for each row of the mode."""
        return sorting.occurring(self.indices[mode], self.shape[mode])

    def model(self, factors: Sequence[Tensor]) -> Tensor:
        return trusted_cp_values(self.indices, factors, None)

    def mttkrp(self, values: Tensor, factors: Sequence[Tensor], mode: int) -> Tensor:
        out, others = new_empty(values, *factors[mode].shape), without(factors, mode)
        if on_host(values.device):
            cpu.blocked(self.indices, values, others, mode, out, cpu.Atomics.NEVER)
        else:
            kernels_for(values.device).blocked(self.indices, values, others, mode, out)
        return out

    def row_sums(self, factors: Sequence[Tensor], mode: int) -> Tensor:
        return self.mttkrp(torch.ones_like(self.values), factors, mode)
