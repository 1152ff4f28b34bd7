"""The packed layout on a GPU: the nonzeros in the order in which each mode reads them."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...kernels import kernels_for, sorting
from ...kernels.allocation import new_empty
from ...kernels.plain.fused import Elementwise
from ...support.memory import index_dtype
from ..base import ValueMap
from ..coo import Coo
from .base import Layout

# So many int32 indices fill the 32 bytes that a GPU reads at once.
_SECTOR = 8


def _for_walking(coo: Coo, sorted_positions: Tensor) -> Coo:
    """Copies out entries for `permuted`, with each mode's indices beginning at a sector."""
    positions = kernels_for(coo.values.device).in_walking_order(sorted_positions)
    indices = new_empty(coo.indices, len(coo.shape), -(-coo.nnz // _SECTOR) * _SECTOR)[:, : coo.nnz]
    for row, taken in zip(coo.indices, indices, strict=True):
        sorting.take(row, positions, taken)
    return Coo(indices, sorting.take(coo.values, positions), coo.shape)


@dataclass(frozen=True)
class SortedCopies(Layout):
    """Through a permutation, each coordinate and value of a nonzero costs a memory sector.

    So modes get sorted copies for as long as the whole stays within twice the COO tensor's bytes.
    `stored` is sorted along mode 0, and `copies` along modes 1, 2, …, each then put in the order
    in which the kernel walks it. The remaining modes reach the first copy through `perms`.
    """

    copies: tuple[Coo, ...]
    perms: tuple[Tensor, ...]

    @classmethod
    def of(cls, coo: Coo) -> Self:
        """Lays out entries that are coalesced, and so already sorted along mode 0."""
        order, value_bytes, compact = len(coo.shape), coo.values.itemsize, coo.compact_copy()
        copy_bytes = order * compact.indices.itemsize + value_bytes
        perm_dtype = index_dtype(coo.nnz)
        spare = 2 * (order * 8 + value_bytes) - copy_bytes - (order - 1) * perm_dtype.itemsize
        last_copied = min(spare // (copy_bytes - perm_dtype.itemsize), order - 1)

        def sorter(entries: Coo, mode: int) -> Tensor:
            return sorting.argsort(entries.indices[mode], coo.shape[mode])

        stored = _for_walking(compact, torch.arange(coo.nnz, dtype=perm_dtype, device=coo.device))
        copies = (_for_walking(compact, sorter(compact, m)) for m in range(1, last_copied + 1))
        perms = (sorter(stored, mode) for mode in range(last_copied + 1, order))
        return cls(stored, tuple(copies), tuple(perms))

    def _sorted_along(self, mode: int) -> tuple[Coo, Tensor | None]:
        """Returns the mode's own copy, or else the first one and the permutation that sorts it."""
        copies = (self.stored, *self.copies)
        if mode < len(copies):
            return copies[mode], None
        return self.stored, self.perms[mode - len(copies)]

    def mttkrp(self, others: Sequence[Tensor], mode: int, out: Tensor) -> None:
        (indices, values, _), perm = self._sorted_along(mode)
        kernels_for(out.device).permuted(indices, values, others, mode, perm, out)

    def fused(
        self,
        step: Elementwise,
        factors: Sequence[Tensor],
        mode: int,
        out: Tensor,
        of_weights: Self | None = None,
    ) -> None:
        """Overwrites `out` with the MTTKRP of what `step` makes of the data and the model.

        `of_weights` is the same layout, with the entries' weights as its values.
        """
        (indices, values, _), perm = self._sorted_along(mode)
        weights = None if of_weights is None else of_weights._sorted_along(mode)[0].values
        kernels_for(out.device).fused_permuted(
            step, indices, values, factors, mode, perm, out, weights
        )

    def map_values(self, function: ValueMap) -> Self:
        copies = tuple(copy._replace(values=function(copy.values)) for copy in self.copies)
        return dataclasses.replace(super().map_values(function), copies=copies)

    def tensors(self) -> Iterator[Tensor]:
        yield from (*super().tensors(), *self.perms)
        for copy in self.copies:
            yield from (copy.indices, copy.values)
