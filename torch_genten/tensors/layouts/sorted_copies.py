"""The packed layout on a GPU: the nonzeros in the order in which each mode reads them."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from ...kernels import sorting
from ...kernels.choice import triton_kernels
from ...support.memory import index_dtype
from ..base import ValueMap
from ..coo import Coo
from .base import Layout, without


@dataclass(frozen=True)
class SortedCopies(Layout):
    """Through a permutation, each coordinate and value of a nonzero costs a memory sector.

    So modes get sorted copies for as long as the whole stays within twice the COO tensor's bytes.
    `indices` and `values` are sorted along mode 0, and `copies` along modes 1, 2, …. The remaining
    modes reach the first copy through `perms`.
    """

    copies: tuple[tuple[Tensor, Tensor], ...]
    perms: tuple[Tensor, ...]

    @classmethod
    def of(cls, coo: Coo) -> Self:
        """`coo` is coalesced, and so sorted along mode 0."""
        order, value_bytes = len(coo.shape), coo.values.itemsize
        indices = coo.indices.to(index_dtype(max(coo.shape)), copy=True).contiguous()
        copy_bytes = order * indices.itemsize + value_bytes
        perm_bytes = index_dtype(coo.nnz).itemsize
        spare = 2 * (order * 8 + value_bytes) - copy_bytes - (order - 1) * perm_bytes
        copied = spare // (copy_bytes - perm_bytes)

        copies, perms = [], []
        for mode in range(1, order):
            perm = sorting.argsort(indices[mode], coo.shape[mode])
            if mode <= copied:
                copies.append((sorting.take_columns(indices, perm), sorting.take(coo.values, perm)))
            else:
                perms.append(perm)
        return cls(indices, coo.values.clone().contiguous(), tuple(copies), tuple(perms))

    def mttkrp(self, matrices: Sequence[Tensor], mode: int) -> None:
        copies = ((self.indices, self.values), *self.copies)
        perm = None if mode < len(copies) else self.perms[mode - len(copies)]
        nonzeros = copies[mode if perm is None else 0]
        triton_kernels().permuted(*nonzeros, without(matrices, mode), mode, perm, matrices[mode])

    def map_values(self, function: ValueMap) -> Self:
        copies = tuple((indices, function(values)) for indices, values in self.copies)
        return dataclasses.replace(self, values=function(self.values), copies=copies)

    def tensors(self) -> Iterator[Tensor]:
        yield from (*super().tensors(), *self.perms)
        for copy in self.copies:
            yield from copy
