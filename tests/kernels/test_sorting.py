"""Sorting nonzeros into tiles, against Python's own `sorted`."""

import math

import pytest
import torch
from reference import random_coo

from torch_genten.kernels.cpp import CppKernels
from torch_genten.kernels.plain import Kernels
from torch_genten.kernels.plain.coordinates import SortedEntries, TileGrid, steps_of

GRIDS = {
    "one tile": ((50, 7, 300), (6, 3, 9)),
    "many tiles": ((300, 50, 7), (4, 3, 3)),
    "a tile for each cell": ((5, 7), (0, 0)),
    "places of two words": ((2**31 - 1, 2**20, 2**30), (31, 19, 30)),
    "places of five words": ((2**62,) * 4, (62, 62, 61, 62)),
}


def run(kernels, indices, values, shape, shifts):
    grid = [((length - 1) >> shift) + 1 for length, shift in zip(shape, shifts, strict=True)]
    steps = steps_of(grid, range(len(grid))[::-1])
    starts = torch.empty(math.prod(grid) + 1, dtype=torch.int64)
    out = SortedEntries(indices.new_empty(indices.T.shape), torch.empty_like(values), starts)
    repeats = kernels.sort_into_tiles(indices, values, TileGrid(shape, shifts, steps), out)

    def tile_of(coordinate):
        return sum((i >> s) * step for i, s, step in zip(coordinate, shifts, steps, strict=True))

    entries = zip(indices.T.tolist(), values.tolist(), strict=True)
    expected = sorted(entries, key=lambda entry: (tile_of(entry[0]), entry[0]))
    assert list(zip(out.coordinates.tolist(), out.values.tolist(), strict=True)) == expected
    tiles = torch.tensor([tile_of(coordinate) for coordinate, _ in expected], dtype=torch.int64)
    assert starts.tolist() == [0, *tiles.bincount(minlength=len(starts) - 1).cumsum(0).tolist()]
    return repeats


@pytest.mark.parametrize("kernels", [CppKernels(False), Kernels(False)], ids=["cpp", "plain"])
@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize(("nnz", "threads"), [(1, 1), (40, 2), (20_000, 5)])
def test_tiles_are_sorted_and_repeats_keep_their_order(kernels, name, nnz, threads):
    torch.set_num_threads(threads)
    shape = GRIDS[name][0]
    # Few different indices in each mode, so that every word of a place has ties to break.
    indices = torch.stack([torch.randint(n, (60,))[torch.randint(60, (nnz,))] for n in shape])
    values, distinct = torch.arange(nnz, dtype=torch.float64), indices.unique(dim=1)
    assert run(kernels, indices, values, *GRIDS[name]) == (distinct.shape[1] < nnz)
    for ordered in (distinct, distinct.flip(1)):
        assert not run(kernels, ordered, values[: distinct.shape[1]].float(), *GRIDS[name])


@pytest.mark.parametrize("dtype", [torch.int64, torch.int32, torch.float16, torch.bool])
def test_values_of_any_dtype_are_moved_unchanged(dtype):
    indices, _ = random_coo(GRIDS["many tiles"][0], 500)
    # As floats, small integers are subnormal numbers, and negative ones are NaN.
    values = torch.randint(-9, 9, (500,)).to(dtype)
    run(CppKernels(False), indices.int(), values, *GRIDS["many tiles"])
