"""A sparse tensor in any layout, as the solvers and `PreparedTensor` use it."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..kernels import kernels_for, sorting
from ..kernels.allocation import copy_of, empty, new_empty
from ..support.memory import index_dtype
from .base import (
    PART_ENTRIES,
    Batches,
    Multiply,
    PlannedWorkspace,
    StoredTensor,
    ValueMap,
    expand_rows,
)
from .coo import Coo
from .layouts.base import Layout
from .layouts.unpacked import Blocked
from .unfolding import SparseUnfolding

# A single MTTKRP pads the factors only if there are at least this many nonzeros for each row.
# Copying a row costs about as much as this many nonzeros save by reading it aligned.
_NONZEROS_TO_PAD_A_ROW = 8
# Rows that need a cast or padding are gathered this many at a time, to keep the temporary small.
_CAST_ROWS = 1 << 14


def held_shape(shape: Sequence[int], rows: Sequence[Tensor | None]) -> tuple[int, ...]:
    """Counts the rows that each mode holds."""
    return tuple(n if kept is None else len(kept) for n, kept in zip(shape, rows, strict=True))


def held_matrix(factor: Tensor, rows: Tensor | None, width: int, like: Tensor) -> Tensor:
    """Copies these rows of a factor, or all, and pads them with zeros to `width` columns.

    The copy has the dtype and the device of `like`.
    """
    matrix = new_empty(like, len(factor if rows is None else rows), width)
    rank = factor.shape[1]
    if rows is None:
        matrix[:, :rank] = factor
    elif factor.dtype == matrix.dtype and width == rank:
        torch.index_select(factor, 0, rows, out=matrix)
    else:
        for part, its_rows in zip(matrix.split(_CAST_ROWS), rows.split(_CAST_ROWS), strict=True):
            part[:, :rank] = factor.index_select(0, its_rows)
    if width > rank:
        matrix[:, rank:] = 0
    return matrix


@dataclass(frozen=True)
class SparseTensor(StoredTensor):
    """A sparse tensor in memory, whose layout may leave out the empty slices.

    In each mode, the layout's indices are positions in `rows[mode]`. If that is None, they are the
    tensor's own indices.
    """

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
        return Coo(self._in_full_rows(self.layout.coordinates()), self.values, self.shape)

    def coordinates(self, positions: Tensor) -> Tensor:
        return self._in_full_rows(self.layout.coordinates(positions))

    def in_held_rows(self, positions: Tensor | None = None) -> Coo:
        """Returns the entries at these positions, or all, with rows numbered as in a workspace."""
        values = self.values if positions is None else sorting.take(self.values, positions)
        return Coo(self.layout.coordinates(positions), values, held_shape(self.shape, self.rows))

    def parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        # Get all the coordinates once. A folded layout would compute them all for each part.
        indices = self.layout.coordinates().split(PART_ENTRIES, 1)
        return zip(map(self._in_full_rows, indices), self.values.split(PART_ENTRIES), strict=True)

    def batches(self) -> Batches:
        return [self._narrow_coo()[:2]]

    def _narrow_coo(self) -> Coo:
        """Returns what `coo` does, with the narrowest indices, and if possible without a copy."""
        indices = self.layout.coordinates()
        if all(rows is None for rows in self.rows):
            return Coo(indices, self.values, self.shape)
        full = empty(*indices.shape, dtype=index_dtype(max(self.shape)), device=self.device)
        for index, rows, out in zip(indices, self.rows, full, strict=True):
            if rows is None:
                out.copy_(index)
            else:
                sorting.take(rows.to(out.dtype), index, out)
        return Coo(full, self.values, self.shape)

    def _in_full_rows(self, indices: Tensor) -> Tensor:
        modes = zip(indices, self.rows, strict=True)
        return torch.stack([index.long() if rows is None else rows[index] for index, rows in modes])

    def map_values(self, function: ValueMap) -> Self:
        return dataclasses.replace(self, layout=self.layout.map_values(function))

    def with_values_at(self, positions: Tensor, values: Tensor) -> Self:
        """Returns a copy with new values at these positions. The coordinates are shared.

        The layout must store each value only once.
        """
        changed = self.map_values(copy_of)
        changed.write_values_at(positions, values)
        return changed

    def write_values_at(self, positions: Tensor, values: Tensor) -> None:
        self.values.index_copy_(0, positions, values)

    def workspace(self, factors: Sequence[Tensor]) -> PlannedWorkspace:
        rank = factors[0].shape[1]
        width = self._padded(rank)
        matrices = [self._copy(factor, mode, width) for mode, factor in enumerate(factors)]
        return PlannedWorkspace(matrices, rank, self.rows, self.layout.bind(matrices))

    def mttkrp(self, factors: Sequence[Tensor], mode: int) -> Tensor:
        """Computes one MTTKRP into a new matrix, with factors in the dtype of `values`."""
        rank = factors[0].shape[1]
        if rank == 0 or self.nnz == 0:
            return self.values.new_zeros(self.shape[mode], rank)
        pad = self.nnz >= _NONZEROS_TO_PAD_A_ROW * sum(self.shape)
        width = self._padded(rank) if pad else rank

        def matrix(m: int, factor: Tensor) -> Tensor:
            if self.rows[m] is None and width == rank:
                return factor.contiguous()
            return self._copy(factor, m, width)

        out = self._allocate(mode, width)
        self.layout.mttkrp([matrix(m, f) for m, f in enumerate(factors) if m != mode], mode, out)
        result = out if width == rank else copy_of(out[:, :rank])
        return expand_rows(result, self.rows[mode], self.shape[mode])

    def unfolding_grams(self, dtype: torch.dtype) -> Iterator[Multiply]:
        return (unfolding.gram for unfolding in self.unfoldings(dtype))

    def unfoldings(self, dtype: torch.dtype) -> Iterator[SparseUnfolding]:
        """Yields the unfolding along each mode, with values in `dtype`."""
        coo = self._narrow_coo()
        return (SparseUnfolding(coo, mode, dtype) for mode in range(len(self.shape)))

    def _padded(self, rank: int) -> int:
        return kernels_for(self.device).padded_rank(rank, self.dtype)

    def _allocate(self, mode: int, width: int) -> Tensor:
        rows = self.rows[mode]
        return new_empty(self.values, self.shape[mode] if rows is None else len(rows), width)

    def _copy(self, factor: Tensor, mode: int, width: int) -> Tensor:
        return held_matrix(factor, self.rows[mode], width, self.values)
