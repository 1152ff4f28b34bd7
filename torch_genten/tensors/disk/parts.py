"""One part of a tensor on disk: the nonzeros of a box, in tiles, with their coordinates packed."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import kernels_for
from ...kernels.allocation import copy_of, empty
from ...kernels.plain.keys import KEY_PADDING, key_bytes
from ...kernels.plain.products import Schedule
from ...kernels.sorting import steps_of
from ..coo import Coo
from ..layouts.tiled import Tiles, sort_into_tiles
from .scratch import Scratch

CPU = torch.device("cpu")
# Values are stored in the first of these that changes none of them.
VALUE_DTYPES = (torch.uint8, torch.int16, torch.float32, torch.float64)
# So many values are compared at once, within the cache.
_COMPARED_VALUES = 1 << 17


class Arrays(NamedTuple):
    """What a part has on disk for each of its nonzeros."""

    keys: Tensor
    values: Tensor


@dataclass(frozen=True)
class Box:
    """All that is known of a part without reading it.

    Attributes:
        origin: the box's first row in each mode. Its tiles count their rows from there.
    """

    origin: tuple[int, ...]
    tiles: Tiles

    @functools.cached_property
    def nnz(self) -> int:
        return int(self.tiles.starts[-1])

    @functools.cached_property
    def schedules(self) -> tuple[Schedule, ...]:
        return self.tiles.schedules(adds=True)

    @functools.cached_property
    def _corners(self) -> Tensor:
        tiling = self.tiles.tiling
        grid = tiling.grid(self.tiles.shape)
        numbers = torch.arange(len(self.tiles.starts) - 1, device=CPU)
        modes = zip(steps_of(grid, self.tiles.axes), grid, tiling.shifts, strict=True)
        columns = [numbers // step % length << shift for step, length, shift in modes]
        return torch.stack(columns, 1).int()

    def rows_of(self, matrices: Sequence[Tensor]) -> list[Tensor]:
        """Views the box's rows of a matrix for each mode."""
        modes = zip(matrices, self.origin, self.tiles.shape, strict=True)
        return [matrix[first : first + length] for matrix, first, length in modes]

    def unpack(self, keys: Tensor, coordinates: Tensor, *, from_origin: bool) -> bool:
        """Writes (nnz, order) coordinates, and says whether all lie within the box.

        They count the rows from the box's origin, or else as the tensor holds them.
        """
        corners, ends = self._corners, self.tiles.shape
        if not from_origin:
            corners = corners + corners.new_tensor(self.origin)
            ends = tuple(map(operator.add, self.origin, ends))
        shifts = self.tiles.tiling.shifts
        return kernels_for(CPU).unpack_keys(
            keys, shifts, self.tiles.starts, corners, ends, coordinates
        )


class Part(NamedTuple):
    """A box, a function that maps its arrays into memory, and where those are, for messages."""

    box: Box
    read: Callable[[], Arrays]
    place: str


# Writes a part to disk.
Store = Callable[[Box, Arrays], Part]


def narrowest(values: Tensor) -> Tensor:
    """Casts floating values to the narrowest dtype that holds them all exactly."""
    for dtype in VALUE_DTYPES[: VALUE_DTYPES.index(values.dtype)]:
        parts = values.split(_COMPARED_VALUES)
        if all(torch.equal(part.to(dtype).to(part.dtype), part) for part in parts):
            return copy_of(values, dtype)
    return values


def in_own_box(coo: Coo) -> tuple[tuple[int, ...], Coo]:
    """Returns the origin of the least box around some entries, and those counted from there.

    It changes their indices in place.
    """
    extents = [(int(low), int(high)) for low, high in map(torch.aminmax, coo.indices)]
    for row, (low, _) in zip(coo.indices, extents, strict=True):
        if low:
            row -= low
    shape = tuple(high + 1 - low for low, high in extents)
    return tuple(low for low, _ in extents), coo._replace(shape=shape)


def packed(stored: Coo, tiles: Tiles) -> Arrays:
    """Packs what `sort_into_tiles` gave."""
    shifts = tiles.tiling.shifts
    keys = empty(stored.nnz * key_bytes(shifts) + KEY_PADDING, dtype=torch.uint8, device=CPU)
    keys[-KEY_PADDING:] = 0
    kernels_for(CPU).pack_keys(stored.indices.T, shifts, keys)
    return Arrays(keys, narrowest(stored.values))


def write_part(coo: Coo, rank: int, store: Store) -> Part:
    """Stores CPU entries in any order, each cell once. It changes their indices."""
    origin, coo = in_own_box(coo)
    stored, tiles = sort_into_tiles(coo, rank)
    return store(Box(origin, tiles), packed(stored, tiles))


def store_in(scratch: Scratch) -> Store:
    def store(box: Box, arrays: Arrays) -> Part:
        keys, values = map(scratch.put, arrays)
        place = f"the scratch file in {scratch.folder}"
        return Part(box, lambda: Arrays(keys.rows(), values.rows()), place)

    return store
