"""Sorts, gathers and numbers coordinates, with whichever kernels serve their device."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..support.memory import index_dtype
from .allocation import empty
from .choice import kernels_for
from .plain.coordinates import KEY_LIMIT as KEY_LIMIT
from .plain.coordinates import SortedEntries, TileGrid
from .plain.coordinates import steps_of as steps_of


def argsort(keys: Tensor, bound: int) -> Tensor:
    """Returns the stable permutation that sorts `keys`, which lie in [0, bound)."""
    perm = empty(len(keys), dtype=index_dtype(len(keys)), device=keys.device)
    kernels_for(keys.device).argsort(keys, bound, perm)
    return perm


def take(vector: Tensor, positions: Tensor, out: Tensor | None = None) -> Tensor:
    """Gathers `vector[positions]`."""
    if out is None:
        out = empty(len(positions), dtype=vector.dtype, device=vector.device)
    kernels_for(vector.device).take(vector, positions, out)
    return out


def take_columns(matrix: Tensor, positions: Tensor) -> Tensor:
    """Gathers `matrix[:, positions]` row by row, which is several times faster on a CPU."""
    out = empty(len(matrix), len(positions), dtype=matrix.dtype, device=matrix.device)
    for row, taken in zip(matrix, out, strict=True):
        take(row, positions, taken)
    return out


def sort_entries(
    indices: Tensor, values: Tensor, grid: TileGrid, tiles: int
) -> tuple[SortedEntries, bool]:
    """Runs `sort_into_tiles` into new memory, with the narrowest coordinates."""
    device = values.device
    out = SortedEntries(
        empty(len(values), len(indices), dtype=index_dtype(max(grid.shape)), device=device),
        empty(len(values), dtype=values.dtype, device=device),
        empty(tiles + 1, dtype=torch.int64, device=device),
    )
    return out, kernels_for(device).sort_into_tiles(indices, values, grid, out)


def sort_into_runs(
    indices: Tensor, shape: Sequence[int], modes: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Returns the permutation that sorts by `modes`, and flags for where those change."""
    kernels = kernels_for(indices.device)
    bound = math.prod(shape[mode] for mode in modes)
    if bound >= KEY_LIMIT:
        perm = kernels.lexsort(indices, shape, modes)
        return perm, run_starts(take(indices[mode], perm) for mode in modes)
    keys = empty(indices.shape[1], dtype=index_dtype(bound), device=indices.device)
    kernels.linearize(indices, steps_of(shape, modes), keys)
    perm = argsort(keys, bound)
    return perm, run_starts([take(keys, perm)])


def occurring(keys: Tensor, bound: int) -> Tensor:
    """Flags each of 0 to `bound` - 1 that is among `keys`."""
    flags = torch.zeros(bound, dtype=torch.bool, device=keys.device)
    kernels_for(keys.device).mark_present(keys, flags)
    return flags


def run_starts(sorted_indices: Iterable[Tensor]) -> Tensor:
    """Flags each column that differs from the one before it. It takes the rows one by one."""
    rows = iter(sorted_indices)
    first = next(rows)
    starts = torch.ones_like(first, dtype=torch.bool)
    starts[1:] = first[1:] != first[:-1]
    for row in rows:
        starts[1:] |= row[1:] != row[:-1]
    return starts
