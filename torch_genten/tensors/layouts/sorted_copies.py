"""The packed layout on a GPU: the nonzeros in the order in which each mode reads them."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ...kernels import kernels_for, sorting
from ...kernels.plain.fused import Elementwise
from ...support.memory import index_dtype
from ..base import ValueMap
from ..coo import Coo
from .base import Layout


@dataclass(frozen=True)
class SortedCopies(Layout):
    """Through a permutation, each coordinate and value of a nonzero costs a memory sector.

    So modes get sorted copies for as long as the whole stays within twice the COO tensor's bytes.
    `stored` is sorted along mode 0, and `copies` along modes 1, 2, …. The remaining
    modes reach the first copy through `perms`.
    """

    copies: tuple[Coo, ...]
    perms: tuple[Tensor, ...]

    @classmethod
    def of(cls, coo: Coo) -> Self:
        """Lays out entries that are coalesced, and so already sorted along mode 0."""
        order, value_bytes = len(coo.shape), coo.values.itemsize
        stored = coo.compact_copy()
        copy_bytes = order * stored.indices.itemsize + value_bytes
        perm_bytes = index_dtype(coo.nnz).itemsize
        spare = 2 * (order * 8 + value_bytes) - copy_bytes - (order - 1) * perm_bytes
        copied = spare // (copy_bytes - perm_bytes)

        copies, perms = [], []
        for mode in range(1, order):
            perm = sorting.argsort(stored.indices[mode], coo.shape[mode])
            if mode <= copied:
                copies.append(stored.select(perm))
            else:
                perms.append(perm)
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

    def fused(self, step: Elementwise, factors: Sequence[Tensor], mode: int, out: Tensor) -> None:
        """Overwrites `out` with the MTTKRP of what `step` makes of the data and the model."""
        (indices, values, _), perm = self._sorted_along(mode)
        kernels_for(out.device).fused_permuted(step, indices, values, factors, mode, perm, out)

    def map_values(self, function: ValueMap) -> Self:
        copies = tuple(copy._replace(values=function(copy.values)) for copy in self.copies)
        return dataclasses.replace(super().map_values(function), copies=copies)

    def tensors(self) -> Iterator[Tensor]:
        yield from (*super().tensors(), *self.perms)
        for copy in self.copies:
            yield from (copy.indices, copy.values)
