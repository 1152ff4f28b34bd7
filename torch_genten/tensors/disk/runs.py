"""The first half of a sort on disk: batches in any order become a few long, sorted runs."""

import bisect
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.allocation import check_fits, empty
from ..coo import Coo, RepeatedCoordinate, merge_cells, sort_cells
from .budget import Budget
from .parts import CPU, narrowest
from .scratch import Scratch, StoredArray

Cell = tuple[int, ...]
# Indices on disk are int32, and may be counted from 1.
LENGTH_LIMIT = 2**31 - 1
# The parts' sizes are then within a quarter of the limit.
_SAMPLES_FOR_A_PART = 4
# So many cells of each run stay in memory. To sample it later would read much of it from the disk.
_SAMPLES_FOR_A_RUN = 1 << 14


class Run(NamedTuple):
    """Entries in lexicographic order, each cell once.

    Attributes:
        counts: for a mean, the repeats of each.
        samples: the cells at even distances.
    """

    coordinates: StoredArray
    values: StoredArray
    counts: StoredArray | None
    samples: Tensor

    @property
    def nnz(self) -> int:
        return self.values.shape[0]


class Unmerged(NamedTuple):
    """Some entries of every run, in no order."""

    indices: Tensor
    values: Tensor
    counts: Tensor | None


def check_lengths(shape: tuple[int, ...], rank: int, dtype: torch.dtype) -> None:
    """Refuses a shape whose factors could not be held, since only the nonzeros go to disk."""
    what = f"only the nonzeros go to disk, and a model of rank {rank} on shape {shape}"
    check_fits(what, 2 * sum(shape) * rank * dtype.itemsize, CPU)
    if max(shape) >= LENGTH_LIMIT:
        raise ValueError(f"the shape is {shape}, but on disk each length must be below 2**31 - 1")


class Runs:
    """Takes batches whose indices are not negative. Their shape need not be known.

    Attributes:
        modes: the order in which a run has the modes. The longest in the first run leads, so that
            each part touches only some rows of a long factor.
        occupied: for each mode, flags for the indices that have occurred.
        taken: the number of entries so far, repeats included.
    """

    def __init__(
        self,
        order: int,
        dtype: torch.dtype,
        budget: Budget,
        folder: str,
        duplicates: str,
        rank: int,
    ) -> None:
        self.order = order
        self.dtype = dtype
        self.scratch = Scratch(folder)
        self.modes: list[int] = []
        self.occupied = [torch.zeros(0, dtype=torch.bool, device=CPU) for _ in range(order)]
        self.taken = 0
        self.runs: list[Run] = []
        self._duplicates = duplicates
        self._rank = rank
        self._capacity = budget.run_entries(order)
        self._spacing = max(self._capacity // _SAMPLES_FOR_A_RUN, 1)
        self._buffers: tuple[Tensor, Tensor] | None = None
        self._waiting = 0

    def add(self, indices: Tensor, values: Tensor) -> None:
        if not len(values):
            return
        self._mark(indices)
        while len(values):
            if self._buffers is None:
                self._buffers = (
                    empty(self.order, self._capacity, dtype=torch.int32, device=CPU),
                    empty(self._capacity, dtype=self.dtype, device=CPU),
                )
            count = min(len(values), self._capacity - self._waiting)
            place = slice(self._waiting, self._waiting + count)
            self._buffers[0][:, place] = indices[:, :count]
            self._buffers[1][place] = values[:count]
            indices, values = indices[:, count:], values[count:]
            self._waiting += count
            self.taken += count
            if self._waiting == self._capacity:
                self._write_run()

    def finish(self) -> None:
        if self._waiting:
            self._write_run()
        self._buffers = None

    def _mark(self, indices: Tensor) -> None:
        lengths = (indices.amax(1).long() + 1).tolist()
        for mode, length in enumerate(lengths):
            flags = self.occupied[mode]
            if length > len(flags):
                check_lengths(tuple(lengths), self._rank, self.dtype)
                self.occupied[mode] = flags.new_zeros(length + length // 8)
                self.occupied[mode][: len(flags)] = flags
            kernels_for(CPU).mark_present(indices[mode], self.occupied[mode])

    def _write_run(self) -> None:
        assert self._buffers is not None
        indices, values = self._buffers[0][:, : self._waiting], self._buffers[1][: self._waiting]
        self._waiting = 0
        if not self.modes:
            longest = max(range(self.order), key=lambda mode: len(self.occupied[mode]))
            self.modes = list(range(self.order))
            self.modes[0], self.modes[longest] = longest, 0
        leader = self.modes[0]
        if leader:
            first = indices[0].clone()
            indices[0] = indices[leader]
            indices[leader] = first
            del first
        shape = tuple(min(len(self.occupied[mode]), LENGTH_LIMIT) for mode in self.modes)
        run, repeats = sort_cells(Coo(indices, values, shape))
        is_mean = self._duplicates == "mean"
        counts = torch.ones_like(run.values) if is_mean else None
        if repeats:
            if counts is not None:
                counts = merge_cells(Coo(run.indices.clone(), counts, shape), True).values
            run = self._merged(run, "sum" if is_mean else self._duplicates)
        put = self.scratch.put
        stored_counts = None if counts is None else put(narrowest(counts))
        cells = run.indices.T
        samples = cells[self._spacing - 1 :: self._spacing].clone()
        self.runs.append(Run(put(cells), put(narrowest(run.values)), stored_counts, samples))

    def _merged(self, run: Coo, duplicates: str) -> Coo:
        try:
            return merge_cells(run, True, duplicates)
        except RepeatedCoordinate as error:
            # The order of the modes is one swap, which undoes itself.
            cell = tuple(error.coordinate[mode] for mode in self.modes)
            raise RepeatedCoordinate(cell, error.repeats) from None

    def splitters(self, most: int) -> list[Cell]:
        """Returns cells that cut the runs into parts of up to about `most` entries in all."""
        stride = max(most // (_SAMPLES_FOR_A_PART * max(len(self.runs), 1) * self._spacing), 1)
        step = stride * self._spacing
        # Each sample is the last of `step` entries, and each run may hide `step` - 1 more.
        samples_for_a_part = max((most - len(self.runs) * (step - 1)) // step, 1)
        parts = [run.samples[stride - 1 :: stride] for run in self.runs]
        samples = torch.cat(parts) if parts else torch.zeros(0, self.order, device=CPU)
        if len(samples) <= samples_for_a_part:
            return []
        shape = [LENGTH_LIMIT] * self.order
        in_order = kernels_for(CPU).lexsort(samples.T, shape, range(self.order))
        chosen = samples[in_order[samples_for_a_part::samples_for_a_part]]
        return list(dict.fromkeys(map(tuple, chosen.tolist())))

    def between(self, splitters: list[Cell]) -> Iterator[Unmerged]:
        """Yields the entries before each splitter, and then the rest, with the modes in order."""
        ranges = [(run, 0, 0) for run in self.runs]
        for splitter in [*splitters, None]:
            # The system fetches the next ranges while the last ones are being sorted.
            following = [(run, end, self._position(run, splitter)) for run, _, end in ranges]
            for run, begin, end in following:
                run.coordinates.read_ahead(begin, end)
                run.values.read_ahead(begin, end)
            yield from self._gathered(ranges)
            ranges = following
        yield from self._gathered(ranges)

    def _position(self, run: Run, cell: Cell | None) -> int:
        """Finds where a cell would lie in a run. None lies after all."""
        if cell is None:
            return run.nnz
        first = bisect.bisect_left(run.samples.numpy(), cell, key=tuple) * self._spacing
        if first == run.nnz:
            return first
        near = run.coordinates.rows(first, min(first + self._spacing, run.nnz))
        return first + bisect.bisect_left(near.numpy(), cell, key=tuple)

    def _gathered(self, ranges: list[tuple[Run, int, int]]) -> Iterator[Unmerged]:
        """Yields the entries in these ranges as one piece, if there are any."""
        ranges = [(run, begin, end) for run, begin, end in ranges if end > begin]
        total = sum(end - begin for _, begin, end in ranges)
        if not total:
            return
        indices = empty(self.order, total, dtype=torch.int32, device=CPU)
        values = empty(total, dtype=self.dtype, device=CPU)
        counts = torch.empty_like(values) if self._duplicates == "mean" else None
        filled = 0
        for run, begin, end in ranges:
            place = slice(filled, filled + end - begin)
            for mode, column in zip(self.modes, run.coordinates.rows(begin, end).T, strict=True):
                indices[mode, place] = column
            values[place] = run.values.rows(begin, end)
            if counts is not None and run.counts is not None:
                counts[place] = run.counts.rows(begin, end)
            filled = place.stop
        yield Unmerged(indices, values, counts)
