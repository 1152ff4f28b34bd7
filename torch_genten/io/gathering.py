"""Takes in a source of batches: into memory if they fit there, and else to disk."""

import collections
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.allocation import copy_of
from ..support import checks
from ..tensors.coo import Coo
from ..tensors.disk.budget import Budget
from ..tensors.disk.building import Plan, Source, build
from ..tensors.disk.parts import Store, store_in
from ..tensors.disk.scratch import Scratch, scratch_folder
from ..tensors.disk.tensor import DiskTensor

Batch = tuple[Tensor, Tensor]


class Gathered(NamedTuple):
    """A source's entries. Those in memory are neither sorted nor merged.

    Attributes:
        dtype: that of the values as they were given.
    """

    item: Coo | DiskTensor
    dtype: torch.dtype
    merged: int


class _OneDtype:
    """Passes batches on, as long as their values are all summed in one dtype."""

    def __init__(self, source: Source) -> None:
        self.dtype: torch.dtype | None = None
        self._batches = iter(source)

    def __iter__(self) -> Iterator[Batch]:
        return self

    def __next__(self) -> Batch:
        indices, values = next(self._batches)
        if self.dtype not in (None, values.dtype):
            if checks.working_dtype(self.dtype) != checks.working_dtype(values.dtype):
                raise TypeError(
                    f"some values are {self.dtype} and some {values.dtype}; cast them to one dtype"
                )
            self.dtype = checks.working_dtype(values.dtype)
        self.dtype = self.dtype or values.dtype
        return indices, values


def gather(
    source: Source,
    budget: Budget,
    rank: int | None,
    *,
    duplicates: str = "sum",
    destination: tuple[str, Store] | None = None,
    announce: Callable[[str], None] = lambda folder: None,
) -> Gathered:
    """Goes through the source once.

    Args:
        destination: a folder for scratch files, and what stores the parts. With it, the entries go
            to disk however few they are.
        announce: is told the folder, if they go to scratch files for want of memory.
    """
    batches = _OneDtype(source)
    held: collections.deque[Batch] = collections.deque()
    count = 0
    for indices, values in batches:
        count += len(values)
        if destination or max(count, source.expected) > budget.entries_in_memory(len(indices)):
            held.append((indices, values))
            break
        # The source may use the same memory for its next batch.
        held.append((copy_of(indices), copy_of(values)))
    else:
        if destination is None:
            return _in_memory(held, source, batches.dtype or torch.float64)
    if destination is None:
        folder = scratch_folder()
        announce(folder)
        destination = folder, store_in(Scratch(folder))

    def all_batches() -> Iterator[Batch]:
        while held:
            yield held.popleft()
        yield from batches

    order = len(held[0][0]) if held else len(source.frame().shape)
    working = checks.working_dtype(batches.dtype or torch.float64)
    indices = values = torch.empty(0)  # or else these names would keep a batch for good
    tensor, merged = build(
        all_batches(), source, working, order, Plan(budget, *destination, rank, duplicates)
    )
    return Gathered(tensor, batches.dtype or working, merged)


def _in_memory(held: collections.deque[Batch], source: Source, dtype: torch.dtype) -> Gathered:
    base, shape = source.frame()
    none = torch.zeros(len(shape), 0, dtype=torch.int32, device="cpu")
    indices = torch.cat([none, *(batch[0] for batch in held)], 1).sub_(base)
    values = torch.cat([none.new_zeros(0, dtype=dtype), *(batch[1].to(dtype) for batch in held)])
    return Gathered(Coo(indices, values, shape), dtype, 0)
