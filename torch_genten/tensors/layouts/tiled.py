"""One copy of the nonzeros, stored tile by tile so that the rows in use stay in a core's cache."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.allocation import new_empty
from ...kernels.plain.coordinates import TileGrid
from ...kernels.plain.fused import Elementwise
from ...kernels.plain.products import Schedule
from ...kernels.sorting import sort_entries, steps_of
from ...kernels.sweep import BoundKernel
from ...support.machine import CACHE_LINE
from ..base import Planner
from ..coo import Coo, merge_repeats, without
from .base import Layout
from .tiling import Tiling, choose_tiling, worth_staging

# Where a tile keeps using the same rows, prefetching them again only costs a fifth of the time.
_MISSES_TO_PREFETCH = 0.1


def _schedule(
    starts: NDArray[np.int64], counts: NDArray[np.int64], axis: int
) -> tuple[NDArray[np.int64], ...]:
    """Orders the tiles for one mode, from each tile's start and count on the grid of tiles.

    Returns the vectors of a `Schedule`. They are short, so NumPy has less overhead than torch.
    """
    order = [axis, *(other for other in range(starts.ndim) if other != axis)]
    starts, counts = starts.transpose(order).ravel(), counts.transpose(order)
    slab_sizes = counts.reshape(len(counts), -1).sum(1)
    slab_positions = np.concatenate([[0], slab_sizes.cumsum()])
    counts = counts.ravel()
    occupied = counts > 0
    starts, counts = starts[occupied], counts[occupied]
    opens_span = np.ones(len(starts), dtype=bool)
    opens_span[1:] = starts[1:] != (starts + counts)[:-1]
    positions = (counts.cumsum() - counts)[opens_span]
    return np.concatenate([positions, slab_positions[-1:]]), starts[opens_span], slab_positions


@dataclass(frozen=True)
class Tiles:
    """Where the tiles of some sorted nonzeros lie.

    Attributes:
        axes: the modes in the order in which their tiles change, the slowest first.
        starts: the position of each tile's first nonzero, and then the number of nonzeros.
    """

    shape: tuple[int, ...]
    tiling: Tiling
    axes: tuple[int, ...]
    starts: Tensor

    def schedules(self, *, adds: bool = False) -> tuple[Schedule, ...]:
        """Orders the tiles for each mode."""
        grid = self.tiling.grid(self.shape)
        edges, lengths = np.array(self.starts.tolist(), np.int64), [grid[m] for m in self.axes]
        starts, counts = edges[:-1].reshape(lengths), np.diff(edges).reshape(lengths)
        schedules = []
        for mode, side in enumerate(self.tiling.sides(self.shape)):
            vectors = _schedule(starts, counts, self.axes.index(mode))
            positions, offsets, slabs = (
                torch.from_numpy(v).to(self.starts.device) for v in vectors
            )
            schedules.append(Schedule(positions, offsets, slabs, side, adds))
        return tuple(schedules)


def sort_into_tiles(coo: Coo, rank: int, duplicates: str = "sum") -> tuple[Coo, Tiles]:
    """Sorts entries in any order into tiles that suit this rank, and merges their repeats."""
    indices, values, shape = coo
    width = kernels_for(values.device).padded_rank(rank, values.dtype)
    tiling = choose_tiling(shape, coo.nnz, width * values.itemsize)
    grid = tiling.grid(shape)
    # The longest mode changes slowest, so that its factor is crossed the fewest times.
    axes = tuple(sorted(range(len(shape)), key=lambda m: -shape[m]))

    tiles = TileGrid(shape, tiling.shifts, steps_of(grid, axes))
    entries, has_repeats = sort_entries(indices, values, tiles, math.prod(grid))
    coordinates, values, starts = merge_repeats(entries, duplicates) if has_repeats else entries
    return Coo(coordinates.T, values, shape), Tiles(shape, tiling, axes, starts)


@dataclass(frozen=True)
class Tiled(Layout):
    """Each mode visits the one copy of the nonzeros in the order of its own schedule."""

    tiling: Tiling
    schedules: tuple[Schedule, ...]

    @classmethod
    def of(cls, coo: Coo, rank: int) -> Self:
        """Lays out entries in any order, and adds up their repeats."""
        stored, tiles = sort_into_tiles(coo, rank)
        return cls(stored, tiles.tiling, tiles.schedules())

    def scratch(self, like: Tensor) -> Tensor | None:
        """Allocates what repeated passes can use, for rows like those of this matrix."""
        slab_rows = max(schedule.slab_rows for schedule in self.schedules)
        return kernels_for(like.device).tiled_scratch(like, slab_rows)

    def bind(self, matrices: Sequence[Tensor]) -> Planner:
        scratch = self.scratch(matrices[0])

        @functools.cache
        def kernel(mode: int) -> BoundKernel:
            own, others = matrices[mode], without(matrices, mode)
            if self._panel_columns(own) < own.shape[1]:
                return functools.partial(self.mttkrp, others, mode, scratch=scratch)
            return self._bound(others, mode, own, scratch)

        return lambda mode, out: [(kernel(mode), out)]

    def _panel_columns(self, like: Tensor) -> int:
        """Returns how many columns of such matrices a pass should take at once."""
        if not worth_staging(self.stored.shape, self.stored.nnz):
            return like.shape[1]
        return max(self.tiling.panel_bytes, 2 * CACHE_LINE) // like.itemsize

    def mttkrp(
        self, others: Sequence[Tensor], mode: int, out: Tensor, scratch: Tensor | None = None
    ) -> None:
        panel = self._panel_columns(out)
        if out.shape[1] <= panel:
            return self._bound(others, mode, out, scratch)(out)
        # Read in place, a panel's rows would crowd into a few sets of the cache and many pages.
        matrices = [*others, out]
        buffers = [new_empty(out, len(matrix) * panel) for matrix in matrices]
        for parts in zip(*(matrix.split(panel, dim=1) for matrix in matrices), strict=True):
            staged = [b[: p.numel()].view(p.shape) for b, p in zip(buffers, parts, strict=True)]
            for target, source in zip(staged[:-1], parts[:-1], strict=True):
                target.copy_(source)
            if self.schedules[mode].adds:
                staged[-1].copy_(parts[-1])
            self._bound(staged[:-1], mode, staged[-1], scratch)(staged[-1])
            parts[-1].copy_(staged[-1])

    def _bound(
        self, others: Sequence[Tensor], mode: int, like_out: Tensor, scratch: Tensor | None
    ) -> BoundKernel:
        indices, values, _ = self.stored
        cached = self._cached(like_out)
        return kernels_for(like_out.device).bind_tiled(
            indices, values, others, mode, self.schedules[mode], cached, scratch, like_out
        )

    def fused(
        self,
        step: Elementwise,
        factors: Sequence[Tensor],
        mode: int,
        out: Tensor,
        scratch: Tensor | None,
        weights: Tensor | None = None,
    ) -> None:
        """Overwrites `out` with the MTTKRP of what `step` makes of the data and the model."""
        (indices, values, _), schedule = self.stored, self.schedules[mode]
        kernels_for(out.device).fused_tiled(
            step, indices, values, factors, mode, schedule, self._cached(out), scratch, out, weights
        )

    def _cached(self, out: Tensor) -> bool:
        row_bytes = out.shape[1] * out.itemsize
        return _rows_stay_cached(self.tiling.shifts, row_bytes, self.stored.shape, self.stored.nnz)

    def tensors(self) -> Iterator[Tensor]:
        yield from super().tensors()
        for schedule in self.schedules:
            yield from (schedule.span_positions, schedule.span_offsets, schedule.slab_positions)


@functools.lru_cache
def _rows_stay_cached(
    shifts: tuple[int, ...], row_bytes: int, shape: tuple[int, ...], nnz: int
) -> bool:
    return Tiling(shifts, row_bytes).misses(shape, nnz) <= _MISSES_TO_PREFETCH
