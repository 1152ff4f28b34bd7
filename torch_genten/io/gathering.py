"""Takes in a source of batches: into memory if they fit there, and else to disk."""

import collections
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.allocation import empty, returnable_copy
from ..support import checks
from ..support.memory import describe_bytes, index_dtype
from ..tensors.coo import Coo, RepeatedCoordinate, merge_cells, sort_cells
from ..tensors.disk.budget import Budget
from ..tensors.disk.building import Plan, Source, build
from ..tensors.disk.parts import CPU, Store, store_in
from ..tensors.disk.scratch import Scratch, scratch_folder
from ..tensors.disk.tensor import DiskTensor

Batch = tuple[Tensor, Tensor]


class Gathered(NamedTuple):
    """A source's entries.

    Attributes:
        dtype: the dtype of the values as they were given.
        merged: how many repeats have been merged.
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
    """Goes through the source once. Entries that stay in memory are neither sorted nor merged.

    Args:
        destination: a folder for scratch files, and what stores the parts. With it, the entries go
            to disk however few they are.
        announce: is called with the scratch folder, if the entries go there for lack of memory.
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
        held.append((returnable_copy(indices), returnable_copy(values)))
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
    indices = values = torch.empty(0)  # drops these references to the last batch, to free it
    tensor, merged = build(
        all_batches(), source, working, order, Plan(budget, *destination, rank, duplicates)
    )
    return Gathered(tensor, batches.dtype or working, merged)


def _in_memory(held: collections.deque[Batch], source: Source, dtype: torch.dtype) -> Gathered:
    """Empties `held` as it goes, so that its memory is freed."""
    base, shape = source.frame()
    count = sum(len(values) for _, values in held)
    indices = empty(len(shape), count, dtype=index_dtype(max(shape) + base), device=CPU)
    values = empty(count, dtype=dtype, device=CPU)
    while held:
        place = slice(count - len(held[-1][1]), count)
        indices[:, place], values[place] = held.pop()
        count = place.start
    return Gathered(Coo(indices.sub_(base), values, shape), dtype, 0)


def gather_and_merge(
    source: Source,
    budget: Budget,
    rank: int | None,
    duplicates: str,
    announce: Callable[[str], None],
) -> Gathered:
    """Like `gather`, but entries that stay in memory are sorted, merged and given int64 indices.

    The coordinate in a `RepeatedCoordinate` counts from the same first index as the batches.
    """
    item, dtype, merged = gather(source, budget, rank, duplicates=duplicates, announce=announce)
    if isinstance(item, DiskTensor):
        if item.nnz > budget.entries_in_memory(len(item.shape)) // 2:
            return Gathered(item, dtype, merged)
        item = item.coo("a tensor of few cells")
    count = item.nnz
    # Each step rebinds `item`, so that the memory of the step before can be freed.
    item, has_repeats = sort_cells(item.widened()) if count else (item.widened(), False)
    try:
        item = merge_cells(item, has_repeats, duplicates)
    except RepeatedCoordinate as error:
        raise error.moved(source.frame().base) from None
    return Gathered(item.with_long_indices(), dtype, merged + count - item.nnz)


def describe_scratch(budget: Budget, folder: str) -> str:
    return (
        f"the tensor does not fit in {describe_bytes(budget.size)} of memory, so it goes to a "
        f"scratch file in {folder}"
    )
