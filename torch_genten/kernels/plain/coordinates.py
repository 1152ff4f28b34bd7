"""Checking, sorting and counting coordinates. `indices` is always (order, nnz)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class IndexFacts(NamedTuple):
    """What must hold before a kernel may follow some indices and their permutation."""

    in_range: bool
    is_permutation: bool = True
    sorts_the_mode: bool = True


def _perm_facts(perm: Tensor, rows: Tensor) -> Tensor:
    """Returns two flags: whether `perm` is a permutation, and whether it sorts `rows`."""
    safe = perm.clamp(0, len(perm) - 1).long()
    seen = torch.zeros_like(safe, dtype=torch.bool).index_fill_(0, safe, True)
    sorted_rows = rows.gather(0, safe)
    return torch.stack(
        [seen.all() & (safe == perm).all(), (sorted_rows[1:] >= sorted_rows[:-1]).all()]
    )


class CoordinateKernels:
    """The kernels on coordinates alone.

    Indices and keys are int32 or int64, with any strides.
    """

    def index_facts(
        self, indices: Tensor, shape: Sequence[int], perm: Tensor | None, mode: int
    ) -> IndexFacts:
        """Examines at least one coordinate, and waits for the device only once."""
        order = len(shape)
        about_perm = [] if perm is None else [_perm_facts(perm, indices[mode])]
        found = torch.cat([*indices.aminmax(dim=1), *about_perm]).tolist()
        lowest, highest = found[:order], found[order : 2 * order]
        in_range = min(lowest) >= 0 and all(i < n for i, n in zip(highest, shape, strict=True))
        return IndexFacts(in_range, *map(bool, found[2 * order :]))

    def strictly_ascending(self, indices: Tensor) -> bool:
        """Says whether the coordinates are in lexicographic order, with none repeated."""
        less = torch.zeros_like(indices[0, 1:], dtype=torch.bool)
        for row in reversed(indices.unbind()):
            less = (row[:-1] < row[1:]) | ((row[:-1] == row[1:]) & less)
        return bool(less.all())

    def mark_present(self, keys: Tensor, flags: Tensor) -> None:
        """Sets `flags[key]` for every key."""
        flags.index_fill_(0, keys.long(), True)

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

    def argsort(self, keys: Tensor, bound: int, perm: Tensor) -> None:
        """Fills `perm` with the stable permutation that sorts `keys`, which are in [0, bound)."""
        perm.copy_(keys.argsort(stable=True))

    def sort_into_tiles(
        self,
        indices: Tensor,
        values: Tensor,
        shifts: Sequence[int],
        steps: Sequence[int],
        out_coordinates: Tensor,
        out_values: Tensor,
        tile_starts: Tensor,
    ) -> None:
        """Sorts the nonzeros stably by tile, Σ over m of (indices[m] >> shifts[m]) · steps[m].

        `out_coordinates` is (nnz, order). `tile_starts` gets the position of each tile's first
        nonzero, and then their number.
        """
        tiles = indices.new_zeros(len(values), dtype=torch.int64)
        for row, shift, step in zip(indices, shifts, steps, strict=True):
            tiles.add_(row.long() >> shift, alpha=step)
        tiles, perm = tiles.sort(stable=True)
        for column, row in zip(out_coordinates.T, indices, strict=True):
            column.copy_(row[perm])
        out_values.copy_(values[perm])
        numbers = torch.arange(len(tile_starts), device=tiles.device)
        tile_starts.copy_(torch.searchsorted(tiles, numbers))
