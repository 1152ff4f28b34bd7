"""A sparse tensor in any layout, as the solvers and `PreparedTensor` use it."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..kernels.allocation import copy_of, new_empty
from ..support.memory import padded_rank
from .base import SolverTensor, ValueMap, Workspace, expand_rows
from .coo import Coo
from .layouts.base import Layout
from .layouts.unpacked import Blocked
from .unfolding import SparseUnfolding

# Copying a row costs about as much as this many nonzeros save by reading it aligned.
_NONZEROS_TO_PAD_A_ROW = 8


@dataclass(frozen=True)
class SparseTensor(SolverTensor):
    """The layout numbers only `rows[mode]` in each mode, or all its rows if that is None."""

    shape: tuple[int, ...]
    layout: Layout
    rows: tuple[Tensor | None, ...]

    @classmethod
    def unpacked(cls, coo: Coo) -> Self:
        """Views contiguous entries, each coordinate once, as a tensor with zeros elsewhere."""
        return cls(coo.shape, Blocked(coo), (None,) * len(coo.shape))

    @property
    def values(self) -> Tensor:
        return self.layout.stored.values

    @property
    def nbytes(self) -> int:
        return sum(t.nbytes for t in (*self.layout.tensors(), *self.rows) if t is not None)

    def coo(self) -> Coo:
        """Returns the nonzeros in the layout's order. Only the indices are a copy."""
        indices = torch.stack(
            [
                index.long() if rows is None else rows[index]
                for index, rows in zip(self.layout.coordinates(), self.rows, strict=True)
            ]
        )
        return Coo(indices, self.values, self.shape)

    def coordinate(self, position: int) -> tuple[int, ...]:
        places = zip(self.layout.coordinates()[:, position], self.rows, strict=True)
        return tuple(int(index if rows is None else rows[index]) for index, rows in places)

    def map_values(self, function: ValueMap) -> Self:
        return dataclasses.replace(self, layout=self.layout.map_values(function))

    def workspace(self, factors: Sequence[Tensor]) -> Workspace:
        rank = factors[0].shape[1]
        width = padded_rank(rank, self.values.dtype)
        matrices = [self._copy(factor, mode, width) for mode, factor in enumerate(factors)]
        return Workspace(matrices, rank, self.rows, self.layout.bind(matrices))

    def mttkrp(self, factors: Sequence[Tensor], mode: int) -> Tensor:
        """Computes one MTTKRP into a new matrix, with factors in the dtype of `values`."""
        rank = factors[0].shape[1]
        if rank == 0 or len(self.values) == 0:
            return self.values.new_zeros(self.shape[mode], rank)
        pad = len(self.values) >= _NONZEROS_TO_PAD_A_ROW * sum(self.shape)
        width = padded_rank(rank, self.values.dtype) if pad else rank

        def matrix(m: int, factor: Tensor) -> Tensor:
            if self.rows[m] is None and width == rank:
                return factor.contiguous()
            return self._copy(factor, m, width)

        out = self._allocate(mode, width)
        self.layout.mttkrp([matrix(m, f) for m, f in enumerate(factors) if m != mode], mode, out)
        result = out if width == rank else copy_of(out[:, :rank])
        return expand_rows(result, self.rows[mode], self.shape[mode])

    def unfolding_gram(self, mode: int) -> Callable[[Tensor], Tensor]:
        return SparseUnfolding(self.coo(), mode).gram

    def _allocate(self, mode: int, width: int) -> Tensor:
        rows = self.rows[mode]
        return new_empty(self.values, self.shape[mode] if rows is None else len(rows), width)

    def _copy(self, factor: Tensor, mode: int, width: int) -> Tensor:
        matrix, rows, rank = self._allocate(mode, width), self.rows[mode], factor.shape[1]
        if rows is None:
            matrix[:, :rank] = factor
        else:
            torch.index_select(factor, 0, rows, out=matrix[:, :rank])
        matrix[:, rank:] = 0
        return matrix
