"""Checking, sorting and counting coordinates. `indices` is always (order, nnz)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...support.memory import index_dtype
from ..allocation import empty
from ..precision import float64_device

KEY_LIMIT = 2**63
# These are in the order of the enum `Merging` in csrc/merge_repeats.h.
MERGING_RULES = ("sum", "mean", "max")


class IndexFacts(NamedTuple):
    """What must hold before a kernel may follow some indices and their permutation."""

    in_range: bool
    is_permutation: bool = True
    sorts_the_mode: bool = True

    @classmethod
    def of(cls, summary: Sequence[int], shape: Sequence[int]) -> "IndexFacts":
        """Reads the numbers of `summarise_indices`."""
        order = len(shape)
        lowest, highest = summary[:order], summary[order : 2 * order]
        in_range = min(lowest) >= 0 and all(i < n for i, n in zip(highest, shape, strict=True))
        return cls(in_range, *map(bool, summary[2 * order :]))


class TileGrid(NamedTuple):
    """A nonzero's tile is Σ over m of (its index in mode m >> shifts[m]) · steps[m]."""

    shape: Sequence[int]
    shifts: Sequence[int]
    steps: Sequence[int]


class SortedEntries(NamedTuple):
    """Where `sort_into_tiles` writes.

    Attributes:
        coordinates: (nnz, order).
        tile_starts: the position of each tile's first nonzero, and then their number.
    """

    coordinates: Tensor
    values: Tensor
    tile_starts: Tensor


def steps_of(shape: Sequence[int], modes: Sequence[int]) -> list[int]:
    """Returns row-major strides over `modes`, the first one slowest, and 0 for the other modes."""
    steps, step = [0] * len(shape), 1
    for mode in reversed(modes):
        steps[mode] = step
        step *= shape[mode]
    return steps


def _perm_facts(perm: Tensor, rows: Tensor) -> Tensor:
    """Returns two flags: whether `perm` is a permutation, and whether it sorts `rows`."""
    safe = perm.clamp(0, len(perm) - 1).long()
    seen = torch.zeros_like(safe, dtype=torch.bool).index_fill_(0, safe, True)
    sorted_rows = rows.gather(0, safe)
    return torch.stack(
        [seen.all() & (safe == perm).all(), (sorted_rows[1:] >= sorted_rows[:-1]).all()]
    )


def summarise_indices(indices: Tensor, perm: Tensor | None, mode: int) -> Tensor:
    """Returns each mode's lowest index, then each one's highest, then two flags on any `perm`."""
    about_perm = [] if perm is None else [_perm_facts(perm, indices[mode])]
    return torch.cat([*indices.aminmax(dim=1), *about_perm])


class CoordinateKernels:
    """The kernels on coordinates alone.

    Indices and keys are int32 or int64, with any strides.
    """

    def index_facts(
        self, indices: Tensor, shape: Sequence[int], perm: Tensor | None, mode: int
    ) -> IndexFacts:
        """Checks the indices, of which there must be some. It waits for the device only once."""
        return IndexFacts.of(summarise_indices(indices, perm, mode).tolist(), shape)

    def strictly_ascending(self, indices: Tensor) -> bool:
        """Says whether the coordinates are in lexicographic order, with none repeated."""
        less = torch.zeros_like(indices[0, 1:], dtype=torch.bool)
        for row in reversed(indices.unbind()):
            less = (row[:-1] < row[1:]) | ((row[:-1] == row[1:]) & less)
        return bool(less.all())

    def mark_present(self, keys: Tensor, flags: Tensor) -> None:
        """Sets `flags[key]` for every key."""
        flags.index_fill_(0, keys.long(), True)

    def take(self, vector: Tensor, positions: Tensor, out: Tensor) -> None:
        """Gathers `vector[positions]`."""
        torch.index_select(vector, 0, positions, out=out)

    def linearize(self, indices: Tensor, steps: Sequence[int], keys: Tensor) -> None:
        """Computes keys[p] = Σ over m of indices[m, p] · steps[m]."""
        keys.zero_()
        for row, step in zip(indices, steps, strict=True):
            if step:
                keys.add_(row.to(keys.dtype), alpha=step)

    def count_distinct(self, indices: Tensor, steps: Sequence[int]) -> float:
        """Counts the different keys that `linearize` would give. A few percent off will do."""
        keys = indices.new_empty(indices.shape[1], dtype=torch.int64)
        self.linearize(indices, steps, keys)
        return float(len(keys.unique()))

    def number_distinct(self, indices: Tensor, steps: Sequence[int], numbers: Tensor) -> Tensor:
        """Returns the distinct keys of `linearize`, sorted. `numbers` gets each one's place.

        That is, `numbers[p]` is the position of nonzero p's key in the result.
        """
        keys = indices.new_empty(indices.shape[1], dtype=torch.int64)
        self.linearize(indices, steps, keys)
        distinct, places = keys.unique(return_inverse=True)
        numbers.copy_(places)
        return distinct

    def argsort(self, keys: Tensor, bound: int, perm: Tensor) -> None:
        """Fills `perm` with the stable permutation that sorts `keys`, which are in [0, bound)."""
        perm.copy_(keys.argsort(stable=True))

    def lexsort(self, indices: Tensor, shape: Sequence[int], modes: Sequence[int]) -> Tensor:
        """Returns the stable permutation that sorts by `modes`, the first one slowest."""
        # A shape may have more cells than one key can count, so sort by as many modes as fit.
        words: list[list[int]] = [[]]
        for mode in reversed(modes):
            if math.prod(shape[m] for m in words[-1]) * shape[mode] >= KEY_LIMIT:
                words.append([])
            words[-1].insert(0, mode)
        count, perm = indices.shape[1], None
        for word in words:
            bound = math.prod(shape[mode] for mode in word)
            keys = empty(count, dtype=index_dtype(bound), device=indices.device)
            self.linearize(indices, steps_of(shape, word), keys)
            step = empty(count, dtype=index_dtype(count), device=indices.device)
            self.argsort(keys if perm is None else keys.index_select(0, perm), bound, step)
            perm = step if perm is None else perm.index_select(0, step)
        assert perm is not None
        return perm

    def sort_into_tiles(
        self, indices: Tensor, values: Tensor, grid: TileGrid, out: SortedEntries
    ) -> bool:
        """Sorts the nonzeros stably by tile, and then by their coordinates.

        Says whether any coordinate is repeated.
        """
        perm = self.lexsort(indices, grid.shape, range(len(indices)))
        count = len(out.tile_starts) - 1
        tiles = indices.new_zeros(len(values), dtype=torch.int64)
        if count > 1:
            for row, shift, step in zip(indices, grid.shifts, grid.steps, strict=True):
                tiles.add_(row.long() >> shift, alpha=step)
            tiles, by_tile = tiles[perm].sort(stable=True)
            perm = perm[by_tile]
        for column, row in zip(out.coordinates.T, indices, strict=True):
            column.copy_(row[perm])
        out.values.copy_(values[perm])
        out.tile_starts.copy_(torch.searchsorted(tiles, torch.arange(count + 1).to(tiles.device)))
        return bool((out.coordinates[1:] == out.coordinates[:-1]).all(1).any())

    def merge_repeats(self, entries: SortedEntries, rule: str) -> SortedEntries:
        """Makes each run of equal coordinates one nonzero. It may overwrite `entries`."""
        coordinates, values, tile_starts = entries
        bounds = torch.ones(len(values) + 1, dtype=torch.bool, device=values.device)
        bounds[1:-1] = (coordinates[1:] != coordinates[:-1]).any(1)
        offsets = bounds.nonzero().squeeze(1)
        # Unlike `index_add_`, this adds in a fixed order on every device.
        place = float64_device(values.device)
        wide = values.to(place).double()
        merged = torch.segment_reduce(wide, rule, offsets=offsets.to(place), unsafe=True)
        kept = offsets[:-1]
        return SortedEntries(
            coordinates.index_select(0, kept),
            merged.to(values.dtype).to(values.device),
            torch.searchsorted(kept, tile_starts),
        )
