"""Chooses the size of a tile and the width of a panel, by an estimate of cache misses."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...support.machine import CACHE_LINE, core_cache_bytes

# Below this mean, starting a tile costs more than its locality saves.
_MIN_TILE_NONZEROS = 2048
# A panel of one line would waste the neighbouring line that CPUs fetch along with it.
_PANEL_LINES = (2, 4, 8)
# Costs in cache misses: of reading a nonzero, and of copying one line of a row into a panel.
_NONZERO_COST = 0.6
_STAGING_COST = 3.0


class Tiling(NamedTuple):
    """A tile spans 2**shifts[m] rows of mode m. A pass over them takes `panel_bytes` of each."""

    shifts: tuple[int, ...]
    panel_bytes: int

    def grid(self, shape: Sequence[int]) -> list[int]:
        return [((n - 1) >> shift) + 1 for n, shift in zip(shape, self.shifts, strict=True)]

    def sides(self, shape: Sequence[int]) -> list[int]:
        return [min(n, 1 << shift) for n, shift in zip(shape, self.shifts, strict=True)]

    def misses(self, shape: Sequence[int], nnz: int) -> float:
        """Estimates the rows fetched from beyond the core's cache for each nonzero."""
        sides = self.sides(shape)
        # From one tile to the next, one mode's rows change.
        visits = nnz / math.prod(self.grid(shape)) / max(sides)
        fresh = -math.expm1(-visits) / visits
        room = core_cache_bytes() / self.panel_bytes / len(shape)
        return fresh + sum(max(0.0, 1 - room / side) for side in sides)


def worth_staging(shape: Sequence[int], nnz: int) -> bool:
    """Says whether copying the factors out panel by panel is cheap beside the work on them."""
    return _STAGING_COST * sum(shape) < 0.25 * nnz


def choose_tiling(shape: Sequence[int], nnz: int, row_bytes: int) -> Tiling:
    def cost_per_line(tiling: Tiling) -> float:
        staging = _STAGING_COST * sum(shape) / nnz if tiling.panel_bytes < row_bytes else 0.0
        passes = math.ceil(row_bytes / tiling.panel_bytes)
        reading = _NONZERO_COST * passes * CACHE_LINE / row_bytes
        return reading + tiling.misses(shape, nnz) + staging

    widths = [max(row_bytes, CACHE_LINE)]
    if worth_staging(shape, nnz):
        widths += [lines * CACHE_LINE for lines in _PANEL_LINES if lines * CACHE_LINE < row_bytes]
    return min((_fit_cache(shape, nnz, width) for width in widths), key=cost_per_line)


def _fit_cache(shape: Sequence[int], nnz: int, panel_bytes: int) -> Tiling:
    """Halves the tile's longest side until its rows fit the cache, or its nonzeros get too few."""
    tiling = Tiling(tuple((length - 1).bit_length() for length in shape), panel_bytes)
    room = 0.75 * core_cache_bytes()  # the nonzeros stream through the rest
    while sum(tiling.sides(shape)) * panel_bytes > room and any(tiling.shifts):
        _, _, mode = max(zip(tiling.shifts, shape, range(len(shape)), strict=True))
        halved = Tiling(tuple(s - (m == mode) for m, s in enumerate(tiling.shifts)), panel_bytes)
        if math.prod(halved.grid(shape)) * _MIN_TILE_NONZEROS > nnz:
            break
        tiling = halved
    return tiling
