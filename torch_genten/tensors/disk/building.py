"""Makes a tensor on disk from batches in any order, without ever holding them all."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...kernels import sorting
from ...support.progress import Bar
from ..coo import Coo, RepeatedCoordinate
from ..layouts.tiled import sort_into_tiles
from .budget import Budget
from .parts import Box, Part, Store, in_own_box, packed
from .runs import Runs, Unmerged, check_lengths
from .scratch import check_free_disk
from .tensor import USUAL_RANK, DiskTensor

# A part takes at least this share of what its entries took in the runs.
_LEAST_PART_SHARE = 0.25


class Frame(NamedTuple):
    """The number of a mode's first row in the batches, and the tensor's shape."""

    base: int
    shape: tuple[int, ...]


class Source(Protocol):
    """Batches of (indices, values) on the CPU, which can be gone through once.

    The indices are not negative, and all the values have one working dtype.

    Attributes:
        expected: about how many entries there are, or 0 if that is not known.
    """

    expected: int

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]: ...

    def frame(self) -> Frame:
        """Once the batches have all come, checks them as a whole, and returns their frame."""


class Plan(NamedTuple):
    """How a tensor is to go to disk. `folder` takes the scratch files, and `store` the parts."""

    budget: Budget
    folder: str
    store: Store
    rank: int | None
    duplicates: str


def build(
    batches: Iterable[tuple[Tensor, Tensor]],
    source: Source,
    dtype: torch.dtype,
    order: int,
    plan: Plan,
) -> tuple[DiskTensor, int]:
    """Sorts a source's `batches` into parts. Also returns the number of repeats that it merged."""
    runs = Runs(order, dtype, plan.budget, plan.folder, plan.duplicates, plan.rank or 1)
    check_free_disk(plan.folder, int(source.expected * (4 * order + 1) * (1 + _LEAST_PART_SHARE)))
    for indices, values in Bar(None).by_size(batches, "reading", source.expected, _size):
        runs.add(indices, values)
    runs.finish()
    base, shape = source.frame()
    check_lengths(shape, plan.rank or 1, dtype)
    check_free_disk(plan.folder, int(runs.scratch.size * _LEAST_PART_SHARE))

    # A mode keeps only its slices that have entries, which are numbered anew.
    written = [flags.nonzero().squeeze(1) for flags in runs.occupied]
    pieces = runs.between(runs.splitters(plan.budget.part_entries(order, sum(shape))))
    numbers = list(map(_numbering, runs.occupied, written))
    total = sum(run.nnz for run in runs.runs)
    parts = [
        _write(piece, written, numbers, plan)
        for piece in Bar(None).by_size(pieces, "sorting", total, _size)
    ]
    rows = tuple(
        None if len(kept) == length else kept - base
        for kept, length in zip(written, shape, strict=True)
    )
    tensor = DiskTensor(shape, dtype, rows, tuple(parts), plan.budget, plan.folder)
    return tensor, runs.taken - tensor.nnz


def _size(batch: tuple[Tensor, Tensor] | Unmerged) -> int:
    return len(batch[1])


def _numbering(flags: Tensor, written: Tensor) -> Tensor | int:
    """Returns a table of each index's number, or the first index if they leave no gaps."""
    if len(written) and int(written[-1] - written[0]) == len(written) - 1:
        return int(written[0])
    return flags.cumsum(0, dtype=torch.int32).sub_(1)


def _write(
    piece: Unmerged, written: Sequence[Tensor], numbers: Sequence[Tensor | int], plan: Plan
) -> Part:
    for row, numbering in zip(piece.indices, numbers, strict=True):
        if isinstance(numbering, Tensor):
            row.copy_(sorting.take(numbering, row))
        elif numbering:
            row -= numbering
    origin, coo = in_own_box(Coo(piece.indices, piece.values, ()))
    rank = plan.rank or USUAL_RANK
    try:
        stored, tiles = sort_into_tiles(
            coo, rank, "sum" if piece.counts is not None else plan.duplicates
        )
    except RepeatedCoordinate as error:
        modes = zip(written, origin, error.coordinate, strict=True)
        cell = tuple(int(indices[first + index]) for indices, first, index in modes)
        raise RepeatedCoordinate(cell, error.repeats) from None
    if piece.counts is not None:
        counts, _ = sort_into_tiles(coo._replace(values=piece.counts), rank)
        stored.values.div_(counts.values)
    return plan.store(Box(origin, tiles), packed(stored, tiles))
