"""One copy of the nonzeros, stored tile by tile so that the rows in use stay in a core's cache."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...kernels.allocation import empty, new_empty
from ...kernels.cpu import worth_prefetching
from ...kernels.extension import capability, native
from ...kernels.sorting import steps_of
from ...support.machine import CACHE_LINE
from ...support.memory import index_dtype, padded_rank
from ..coo import Coo
from .base import Layout, without
from .tiling import Tiling, choose_tiling, worth_staging

# Where a tile keeps using the same rows, prefetching them again only costs a fifth of the time.
_MISSES_TO_PREFETCH = 0.1


class Schedule(NamedTuple):
    """The order in which one mode visits the nonzeros; see `Schedule` in csrc/tiled.h."""

    span_positions: Tensor
    span_offsets: Tensor
    slab_positions: Tensor


def _schedule(starts: Tensor, counts: Tensor, axis: int) -> Schedule:
    """`starts` and `counts` have one entry for each tile, on the grid of tiles."""
    starts, counts = starts.movedim(axis, 0).flatten(), counts.movedim(axis, 0).flatten(1)
    slab_positions = torch.nn.functional.pad(counts.sum(1).cumsum(0), (1, 0))
    counts = counts.flatten()
    occupied = counts > 0
    starts, counts = starts[occupied], counts[occupied]
    opens_span = torch.ones_like(starts, dtype=torch.bool)
    opens_span[1:] = starts[1:] != (starts + counts)[:-1]
    positions = (counts.cumsum(0) - counts)[opens_span]
    return Schedule(torch.cat([positions, slab_positions[-1:]]), starts[opens_span], slab_positions)


@dataclass(frozen=True)
class Tiled(Layout):
    shape: tuple[int, ...]
    tiling: Tiling
    schedules: tuple[Schedule, ...]

    @classmethod
    def of(cls, coo: Coo, rank: int) -> Self:
        indices, values, shape = coo
        tiling = choose_tiling(shape, coo.nnz, padded_rank(rank, values.dtype) * values.itemsize)
        grid = tiling.grid(shape)
        # The longest mode changes slowest, so that its factor is crossed the fewest times.
        axes = sorted(range(len(shape)), key=lambda m: -shape[m])

        coordinates = empty(
            coo.nnz, len(shape), dtype=index_dtype(max(shape)), device=values.device
        )
        sorted_values = empty(coo.nnz, dtype=values.dtype, device=values.device)
        bounds = empty(math.prod(grid) + 1, dtype=torch.int64, device=values.device)
        native.sort_into_tiles(
            indices, values.contiguous(), tiling.shifts, steps_of(grid, axes),
            coordinates, sorted_values, bounds,
        )  # fmt: skip
        starts, counts = (t.view([grid[m] for m in axes]) for t in (bounds[:-1], bounds.diff()))
        schedules = tuple(_schedule(starts, counts, axes.index(m)) for m in range(len(shape)))
        return cls(coordinates.T, sorted_values, shape, tiling, schedules)

    def mttkrp(self, matrices: Sequence[Tensor], mode: int) -> None:
        shape, width = self.shape, matrices[0].shape[1]
        panel = max(self.tiling.panel_bytes, 2 * CACHE_LINE) // self.values.itemsize
        if width <= panel or not worth_staging(shape, len(self.values)):
            return self._run(matrices, mode)
        # Read in place, a panel's rows would crowd into a few sets of the cache and many pages.
        buffers = [new_empty(self.values, length * panel) for length in shape]
        for parts in zip(*(matrix.split(panel, dim=1) for matrix in matrices), strict=True):
            staged = [b[: p.numel()].view(p.shape) for b, p in zip(buffers, parts, strict=True)]
            for target, source in zip(without(staged, mode), without(parts, mode), strict=True):
                target.copy_(source)
            self._run(staged, mode)
            parts[mode].copy_(staged[mode])

    def _run(self, matrices: Sequence[Tensor], mode: int) -> None:
        out = matrices[mode]
        tiling = self.tiling._replace(panel_bytes=out.shape[1] * out.itemsize)
        misses = tiling.misses(self.shape, len(self.values))
        native.tiled.default(
            self.indices,
            self.values,
            without(matrices, mode),
            mode,
            *self.schedules[mode],
            min(1 << self.tiling.shifts[mode], self.shape[mode]),
            worth_prefetching(matrices) and misses > _MISSES_TO_PREFETCH,
            capability(),
            out,
        )

    def tensors(self) -> Iterator[Tensor]:
        yield from super().tensors()
        for schedule in self.schedules:
            yield from schedule
