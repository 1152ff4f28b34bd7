"""Redistributes entries among processes in batches, so that all repeats of a cell meet."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..support import checks
from ..support.memory import index_dtype
from ..support.process_group import ProcessGroup
from ..tensors.base import Batches, Repeatable
from ..tensors.coo import Coo, RepeatedCoordinate
from ..tensors.disk.budget import Budget
from ..tensors.disk.building import Frame, Source
from ..tensors.disk.parts import CPU
from ..tensors.disk.spool import Spool
from ..tensors.disk.tensor import DiskTensor
from ..tensors.sharing.dealing import Dealer, box_dealer, redistribute
from .gathering import Gathered, gather_and_merge

Announce = Callable[[str], None]
# Turns the discovery of a repeated cell into an error for the user.
NameRepeat = Callable[[RepeatedCoordinate], Exception]


@dataclass
class Shard:
    """The entries that one process has been given. Their cells may be any, and may repeat.

    Attributes:
        batches: the entries, with indices from 0.
        dtype: the dtype of the values. An empty shard takes that of the other shards.
    """

    batches: Batches
    shape: tuple[int, ...]
    nnz: int
    dtype: torch.dtype

    @classmethod
    def of(cls, x: Coo | DiskTensor) -> Self:
        return cls([x[:2]] if isinstance(x, Coo) else x.batches(), x.shape, x.nnz, x.dtype)

    @classmethod
    def spooled(cls, source: Source, budget: Budget, group: ProcessGroup) -> Self:
        """Goes through a source, which can be done only once, and keeps its batches."""
        spool = Spool(budget)
        kept, nnz, dtypes = [], 0, set()
        with group.together():
            for indices, values in source:
                narrow = indices.to(index_dtype(int(indices.max()) + 1 if len(values) else 0))
                kept.append((spool.put(narrow), spool.put(values)))
                nnz += len(values)
                dtypes.add(checks.working_dtype(values.dtype))
        with group.together():
            if len(dtypes) > 1:
                raise TypeError("some values are in float32 and some in float64; cast them to one")
        base, shape = source.frame()
        batches = Repeatable(lambda: ((indices() - base, values()) for indices, values in kept))
        return cls(batches, shape, nnz, dtypes.pop() if dtypes else torch.float64)


class _Arrivals:
    """A source of the entries that are dealt to this process. It empties the shard."""

    def __init__(self, shard: Shard, budget: Budget, group: ProcessGroup) -> None:
        self._shard = shard
        self._group = group
        # The entries sent in one round are limited, since at worst every process sends all of them
        # here.
        self._size = max(2 * budget.batch_entries // group.size, 1)
        group.check_same({"the shape": shard.shape})
        kinds = group.gather((shard.nnz, checks.working_dtype(shard.dtype)))
        dtypes = {dtype for nnz, dtype in kinds if nnz} or {kinds[0][1]}
        if len(dtypes) > 1:
            raise TypeError(
                "some shards are in float32 and some in float64; cast them to one dtype"
            )
        self._dtype = dtypes.pop()
        total = sum(nnz for nnz, _ in kinds)
        self.expected = total // group.size
        self.dealer = box_dealer(shard.batches, shard.shape, total, group)

    def _departures(self) -> Iterator[Coo]:
        shape = self._shard.shape
        batches, self._shard.batches = self._shard.batches, ()
        for indices, values in batches:
            for rows, part in zip(
                indices.split(self._size, 1), values.split(self._size), strict=True
            ):
                yield Coo(rows.cpu(), part.to(CPU, self._dtype), shape)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        shape, group = self._shard.shape, self._group
        indices = torch.zeros(len(shape), 0, dtype=torch.int32, device=CPU)
        nothing = Coo(indices, indices.new_zeros(0, dtype=self._dtype), shape)
        departures = self._departures()
        for number in itertools.count():
            with group.together():
                leaving = next(departures, nothing)
            if not group.any(leaving is not nothing or number == 0)[0]:
                return
            yield redistribute(leaving, self.dealer, group)[:2]

    def frame(self) -> Frame:
        return Frame(0, self._shard.shape)


def deal_out(
    shard: Shard,
    budget: Budget,
    duplicates: str,
    announce: Announce,
    group: ProcessGroup,
    name_repeat: NameRepeat = lambda error: ValueError(str(error)),
) -> tuple[Gathered, Dealer]:
    """Returns this process's cells, merged, on the CPU or on disk, and the rule that dealt them."""
    arrivals = _Arrivals(shard, budget, group)
    with group.together():
        try:
            return gather_and_merge(arrivals, budget, None, duplicates, announce), arrivals.dealer
        except RepeatedCoordinate as error:
            raise name_repeat(error) from None


def own_cells(
    source: Source,
    budget: Budget,
    rank: int | None,
    duplicates: str,
    announce: Announce,
    group: ProcessGroup,
    name_repeat: NameRepeat,
) -> Gathered:
    """Reads and merges a source, in one process or in several.

    `name_repeat` gets a coordinate that counts from the same first index as the batches.
    """
    if group.size == 1:
        try:
            return gather_and_merge(source, budget, rank, duplicates, announce)
        except RepeatedCoordinate as error:
            raise name_repeat(error) from None
    shard = Shard.spooled(source, budget, group)
    base = source.frame().base
    return deal_out(
        shard, budget, duplicates, announce, group, lambda error: name_repeat(error.moved(base))
    )[0]
