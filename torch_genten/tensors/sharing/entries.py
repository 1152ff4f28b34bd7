"""Entries that several processes share, for the solvers that evaluate the model at each."""

import copy
from collections.abc import Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from ...kernels.plain.fused import Elementwise
from ..base import ValueMap
from ..coo import Coo
from ..disk.entries import DiskEntries
from ..disk.subsets import in_held_shape
from ..disk.tensor import DiskTensor
from ..entries import Entries, padded_matrix
from ..layouts.numbering import drop_empty_slices
from .ownership import SharedOwnership

# These steps do not use the factor of their own mode.
_WITHOUT_OWN_MODE = (Elementwise.ONES, Elementwise.SQUARES)


def in_touched_rows(part: Coo | DiskTensor) -> tuple[Coo | DiskTensor, list[Tensor]]:
    """Numbers only the rows that have entries, and lists those. On disk that has been done."""
    compact: Coo | DiskTensor
    if isinstance(part, DiskTensor):
        compact, rows = in_held_shape(part), part.rows
    else:
        compact, rows = drop_empty_slices(part, range(len(part.shape)))
    pairs = zip(rows, part.shape, strict=True)
    return compact, [torch.arange(n, device=part.device) if r is None else r for r, n in pairs]


class ShardedEntries:
    """Has the methods of `Entries`, for matrices of own rows. All members call each together.

    Attributes:
        local: this process's entries, from `in_touched_rows`.
        shape: the number of own rows in each mode.
        nnz: the number of all the processes' entries.
    """

    def __init__(
        self, local: Coo | DiskTensor, touched: list[Tensor], ownership: SharedOwnership, rank: int
    ) -> None:
        self._group = ownership.group
        self.local = local
        self.shape = ownership.lengths
        self.nnz = sum(self._group.gather(local.nnz))
        self._loans = [ownership.loans(mode, rows) for mode, rows in enumerate(touched)]
        self._entries: Entries | DiskEntries | None = None
        with self._group.together():
            if local.nnz:
                self._entries = (
                    Entries(local, rank) if isinstance(local, Coo) else DiskEntries(local)
                )
        if isinstance(self._entries, Entries):
            self.local = self._entries.coo
        # For some modes, a copy of the last own matrix, and the local one that was made of it.
        self._last: dict[int, tuple[Tensor, Tensor]] = {}

    @property
    def dtype(self) -> torch.dtype:
        return self.local.dtype

    @property
    def device(self) -> torch.device:
        return self.local.device

    def map_values(self, function: ValueMap) -> Self:
        twin = copy.copy(self)
        twin._last = {}
        twin._entries = self._entries and self._entries.map_values(function)
        if isinstance(twin._entries, Entries):
            twin.local = twin._entries.coo
        elif isinstance(self.local, Coo):
            twin.local = self.local._replace(values=function(self.local.values))
        else:
            twin.local = self.local.map_values(function)
        return twin

    def _blank(self, mode: int, like: Tensor) -> Tensor:
        return padded_matrix(like, self.local.shape[mode], like.shape[1])

    def borrowed(self, matrices: Sequence[Tensor], but: int | None = None) -> list[Tensor]:
        """Returns the rows that `batches` index, until the next call. Mode `but` gets any.

        Most passes differ from the last in one factor, so only those that have changed are sent.
        """
        changed = self._group.any(*(not self._is_last(m, own) for m, own in enumerate(matrices)))
        for mode, own in enumerate(matrices):
            if changed[mode] and mode != but:
                self._last.pop(mode, None)  # so that its memory can serve again
                self._last[mode] = (
                    own.clone(),
                    self._loans[mode].borrow(own, self._blank(mode, own)),
                )
        return [
            self._blank(mode, own) if changed[mode] and mode == but else self._last[mode][1]
            for mode, own in enumerate(matrices)
        ]

    def _is_last(self, mode: int, own: Tensor) -> bool:
        return mode in self._last and torch.equal(self._last[mode][0], own)

    def mttkrp(
        self, step: Elementwise, factors: Sequence[Tensor], mode: int, out: Tensor
    ) -> Tensor:
        local = self.borrowed(factors, but=mode if step in _WITHOUT_OWN_MODE else None)
        partial = self._blank(mode, out)
        if self._entries is not None:
            self._entries.mttkrp(step, local, mode, partial)
        return self._loans[mode].repay(partial, out)

    def evaluated(self, factors: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        local = self.borrowed(factors)
        return iter(()) if self._entries is None else self._entries.evaluated(local)

    def batches(self) -> Iterator[Coo]:
        return iter(()) if self._entries is None else self._entries.batches()
